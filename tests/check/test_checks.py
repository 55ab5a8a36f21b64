import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyroverma as pv
from benchmarks.continuous_models import two_mediators
from tests.referees import BOUNDS, CASES, case_frame


@pytest.mark.parametrize("case", BOUNDS, ids=lambda c: c["name"])
def test_an_exact_law_passes_on_as_many_degrees_as_the_codimension(case):
    law = case_frame(case)
    found = pv.check_constraints(case["graph"], law.assign(p=law.p * 1e7), counts="p")
    assert found.statistic < 1e-6
    assert found.df == len(law) - 1 - case["dimension"]
    assert list(found.to_frame().constraint) == list(
        map(str, pv.ADMG.parse(case["graph"]).constraints())
    )
    assert found.complete


def test_an_ordinary_independence_is_tested_by_pearsons_chi_square():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (900, 3)), columns=["A", "M", "Y"])
    expected = sum(
        stats.chi2_contingency(pd.crosstab(d.A, d.Y)).statistic for _, d in data.groupby("M")
    )
    found = pv.check_constraints("A -> M -> Y", data)
    assert (found.statistic, found.df) == pytest.approx((expected, 12))


def test_p_values_are_uniform_under_the_graph():
    case, rng = CASES["random3"], np.random.default_rng(0)
    law = case_frame(case)
    samples = (law.assign(p=rng.multinomial(20_000, law.p)) for _ in range(150))
    found = [pv.check_constraints(case["graph"], d, counts="p").p_value for d in samples]
    assert stats.kstest(found, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "verdict"), [("frontdoor", "still be identified"), ("napkin", "not be identified")]
)
def test_a_direct_effect_is_rejected_and_the_estimator_is_kept(load, name, verdict):
    data = load(name).sample(4000, seed=0).eval("Y = Y + 0.5 * Z")
    with pytest.warns(
        pv.ConstraintWarning, match=f"Adding Z -> Y would remove it, [a-z ]* {verdict}"
    ):
        found = pv.estimate(load(name), data, "A", "Y")
    assert found.method == "verma"
    assert "REJECTED" in found.summary()
    assert pv.check_constraints(load(name), data).p_value < 1e-6


def test_only_the_constraints_relied_on_are_checked(load):
    model = load("verma_ordinary")
    data = model.sample(8000, seed=0)
    wrong = data.drop(data.query("Z == 1 and M == 1").index[::2])
    with pytest.warns(pv.ConstraintWarning) as caught:
        pv.estimate(model, wrong, "A", "Y")
    assert any("Z ⫫ M | A" in str(w.message) for w in caught)
    checked = pv.estimate(model, data, "A", "Y", constraints="verma").checks
    assert "Z ⫫ M | A" not in list(checked.to_frame().constraint)


def test_indexed_differences_are_checked_when_no_constraint_is_chosen(napkin):
    data = napkin.sample(4000, seed=0).eval("Y = Y + Z * A")
    with pytest.warns(pv.ConstraintWarning):
        pv.estimate(napkin, data, "A", "Y", constraints=[])


def test_continuous_vertices():
    model = pv.CausalModel(two_mediators)
    data = model.sample(2000, seed=0)
    assert pv.check_constraints(model, data, covariates="X").p_value > 0.001
    missing_edge = pv.ADMG(
        model.admg.vertices, model.admg.directed - {("M1", "M2")}, model.admg.bidirected
    )
    found = pv.check_constraints(missing_edge, data, covariates="X")
    assert [str(c.constraint) for c in found.rejected] == ["M1 ⫫ M2 | Z, A"]


def test_an_untestable_constraint_makes_the_list_incomplete(napkin):
    found = pv.check_constraints(napkin, napkin.sample(1000, seed=0).query("W == Z"))
    assert not found.complete
    assert found.to_frame().p_value.isna().all()
