"""Both gains, against estimators written by hand for each design, and against intervening."""

import numpy as np
import pytest

import pyroverma as pv
from tests.longitudinal import designs
from tests.longitudinal.designs import BOTH, REGISTRY_POLICIES, STATE, cohort_of, protocol
from tests.reference import cohorts as reference

EDGE = "test[t] -> death[t]"


@pytest.fixture(scope="module")
def table():
    return reference.registry(5000, 12, 0)


@pytest.fixture(scope="module")
def registry(table):
    return pv.estimate(reference.REGISTRY, cohort_of(table), "drug[t]", policies=REGISTRY_POLICIES)


@pytest.fixture(scope="module")
def tested():
    return reference.clinic(10_000, 6, 0)


@pytest.fixture(scope="module")
def clinic(tested):
    return pv.estimate(reference.CLINIC, cohort_of(tested), BOTH, levels=protocol())


@pytest.mark.parametrize("name", REGISTRY_POLICIES)
def test_weights_forget_what_the_state_screens_off(table, registry, name):
    risks, se = reference.registry_estimate(table, reference.REGISTRY_POLICIES[name])
    found = registry[name].to_frame()
    assert (abs(found.estimate - risks) < se).all()
    assert (found.se < 1.3 * se).all()
    assert registry.at(12)[name].efficiency > 5


def test_memory_gives_the_gain_with_no_graph(table, registry):
    options = {"covariates": STATE, "memory": 1, "policies": REGISTRY_POLICIES}
    found = pv.estimate(data=cohort_of(table), treatment="drug[t]", **options).at(12)
    assert found.to_frame().values[:, :4] == pytest.approx(registry.at(12).to_frame().values[:, :4])
    assert any("80% chance" in note for note in found["never"].notes)


def test_too_short_a_memory_is_warned_of():
    cohort = cohort_of(designs.registry(5000, 6, 0, echo=0.3))
    options = {"data": cohort, "treatment": "drug[t]", "covariates": STATE, "levels": 0}
    with pytest.warns(pv.ConstraintWarning, match=r"bp\[t\] ⊥ drug\[t-2\].*memory=2"):
        pv.estimate(**options, memory=1)
    assert not pv.check_constraints(**options, memory=2).rejected


def test_a_test_that_acts_through_treatment_is_left_to_happen(tested, clinic):
    risks, se = reference.clinic_estimate(tested, 3)
    found = clinic.to_frame()
    assert (abs(found.estimate - risks) < se).all()
    assert (found.se < 1.3 * se).all()
    assert clinic.at(6).g_formula.se > 2.5 * clinic.at(6).se


def test_a_test_that_acts_by_itself_gives_no_gain(tested):
    graph = f"{reference.CLINIC}; {EDGE}"
    found = pv.estimate(graph, cohort_of(tested, visits=3), BOTH, levels=protocol()).at(3)
    risks, se = reference.clinic_estimate(tested[tested.visit <= 3], 3, free=False)
    assert found.efficiency == 1
    assert found.estimate == pytest.approx(risks[-1], abs=se[-1])


def test_compare_and_method_give_the_same_g_formula(tested):
    call = reference.CLINIC, cohort_of(tested, visits=3), BOTH
    both = pv.compare(*call, levels=protocol()).at(3)
    alone = pv.estimate(*call, levels=protocol(), method="g-formula").at(3)
    assert list(both) == ["g-formula", "verma"]
    assert (alone.estimate, alone.se) == pytest.approx(
        (both["g-formula"].estimate, both["g-formula"].se)
    )
    assert both["verma"].efficiency == pytest.approx((alone.se / both["verma"].se) ** 2, rel=0.01)


@pytest.mark.parametrize("visits", [1, 4])
def test_late_visits_never_move_early_ones(table, registry, tested, clinic, visits):
    few = cohort_of(table, visits=visits), cohort_of(tested, visits=visits)
    early = pv.estimate(reference.REGISTRY, few[0], "drug[t]", levels=0).at(visits)
    assert early.ci() == pytest.approx(registry.at(visits)["never"].ci(), abs=1e-9)
    early = pv.estimate(reference.CLINIC, few[1], BOTH, levels=protocol()).at(visits)
    assert early.ci() == pytest.approx(clinic.at(visits).ci(), abs=1e-9)


def test_where_the_data_run_out_the_interval_is_wide():
    call = {
        "data": cohort_of(reference.registry(4000, 24, 0)),
        "treatment": "drug[t]",
        "covariates": STATE,
    }
    with pytest.warns(pv.PositivityWarning, match=r"“if high” from visit \d+"):
        found = pv.estimate(**call, policies={"if high": REGISTRY_POLICIES["if high"]})["if high"]
    truth = reference.registry(200_000, 24, 1, reference.REGISTRY_POLICIES["if high"])
    low, high = found.at(24).ci()
    assert low < truth[-1] < high and high - low > 0.15
    assert np.ptp(found.at(2).ci()) < 0.04
    with pytest.raises(pv.DataError, match="from visit"):
        pv.estimate(**call, levels=REGISTRY_POLICIES["if high"], unsupported="raise")


def test_a_doubt_removes_the_bias_of_a_direct_effect():
    cohort, truth = (
        cohort_of(designs.clinic(20_000, 4, 0, harm=0.02)),
        designs.clinic(10**6, 4, 1, 3, harm=0.02),
    )
    with pytest.warns(pv.ConstraintWarning, match="no edge test"):
        plain = pv.estimate(reference.CLINIC, cohort, BOTH, levels=protocol()).at(4)
    free = plain.sensitivity(EDGE).at(np.inf)
    assert plain.estimate - truth[0][-1] > 3 * plain.se
    assert free.estimate == pytest.approx(truth[0][-1], abs=3 * free.se)
    assert free.se < 0.6 * plain.g_formula.se
    effect = plain.to_dict()["at_stake"]["effects"][EDGE]
    assert effect["estimate"] == pytest.approx(0.02, abs=3 * effect["se"])


def test_no_doubt_is_the_plain_result(tested, clinic):
    call = reference.CLINIC, cohort_of(tested), BOTH
    found = pv.estimate(*call, levels=protocol(), doubt={EDGE: 0})
    assert found.at(6).ci() == pytest.approx(clinic.at(6).ci())
    assert np.ptp(found.sensitivity(EDGE).at(0.002).ci()) > np.ptp(found.at(6).ci())


@pytest.mark.parametrize(
    ("edge", "words"),
    [
        ("drug[t] -> death[t]", "has the edge"),
        ("tset[t] -> death[t]", "tset"),
        ("test[t] -> drug[t]", "Only an edge"),
    ],
)
def test_a_doubt_that_makes_no_sense_is_refused(clinic, edge, words):
    with pytest.raises(pv.GraphError, match=words):
        clinic.sensitivity(edge)


def test_a_carried_result_keeps_the_gain_of_a_blank_one(tested, clinic):
    carried = tested.assign(marker=tested.groupby("id").marker.ffill().fillna(0))
    graph = f"{reference.CLINIC}; marker[t-1] -> marker[t]"
    found = pv.estimate(graph, cohort_of(carried), BOTH, levels=protocol()).at(6)
    assert found.estimate == pytest.approx(clinic.at(6).estimate, abs=found.se)
    assert found.se < 1.3 * clinic.at(6).se


def test_a_doubt_with_no_limit_is_never_worse_than_the_g_formula(clinic):
    plain, free = (
        clinic.at(4).g_formula,
        clinic.at(4).sensitivity("test[t-1] -> death[t]").at(np.inf),
    )
    assert free.max_bias == 0
    assert free.se == pytest.approx(plain.se, rel=0.1)
    assert free.estimate == pytest.approx(plain.estimate, abs=0.1 * plain.se)
