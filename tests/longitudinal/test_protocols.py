"""Policies over visits and the quantities of a result, against intervening."""

import json
import pickle
import warnings

import numpy as np
import pytest

import pyroverma as pv
from tests.longitudinal import designs
from tests.longitudinal.designs import BOTH, cohort_of, protocol
from tests.reference.cohorts import CLINIC

ARGUMENTS = {
    "fixed": {"least": 2},
    "grace": {"least": 2, "grace": 2, "threshold": 0.5},
    "window": {"least": 2, "most": 3},
    "always": {"least": 1},
}


@pytest.fixture(scope="module")
def found():
    policies = {name: protocol(**arguments) for name, arguments in ARGUMENTS.items()}
    cohort = cohort_of(designs.clinic(20_000, 4, 0))
    with warnings.catch_warnings(action="ignore", category=pv.PositivityWarning):
        return pv.estimate(CLINIC, cohort, BOTH, policies=policies)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_risks_lifetimes_and_counts_are_those_of_intervening(found, name):
    risks, tests = designs.clinic(400_000, 4, 1, **ARGUMENTS[name])
    for e, truth in (
        (found.at(4)[name], risks[3]),
        (found.restricted_mean(3)[name], (1 - risks[:3]).sum()),
        (found.uses("test[t]")[name], tests[3]),
        (found[name].at(2).uses("test[t]"), tests[1]),
    ):
        assert e.estimate == pytest.approx(truth, abs=3.3 * e.se + 1e-3)
        assert e.se < 0.12 * truth


def test_a_contrast_uses_the_covariance(found):
    last = found.at(4)
    contrast, covariance = last.contrast("fixed", "window"), last.covariance
    variance = (
        last["fixed"].se ** 2 + last["window"].se ** 2 - 2 * covariance.loc["fixed", "window"]
    )
    assert contrast.estimate == pytest.approx(last["fixed"].estimate - last["window"].estimate)
    assert contrast.se == pytest.approx(variance**0.5, rel=0.05)
    assert covariance.loc["fixed", "window"] > 0
    assert found.contrast("fixed", "window").at(4).se == contrast.se


def test_costs_decide_the_best(found):
    dear = found.best(4, costs={"test[t]": 0.05})
    sums = found.at(4).to_frame().estimate + 0.05 * found.uses("test[t]").to_frame().estimate
    assert dear.name == sums.idxmin()
    assert "always" not in dear.contenders
    paid = found.best(4, costs={"test[t]": -0.05})
    own = paid.to_frame().loc["always"]
    assert paid.contenders == ("always",)
    assert paid.estimate == pytest.approx(own.estimate, abs=0.01 * paid.se)
    assert paid.ci() == pytest.approx((own.ci_low, own.ci_high), abs=0.1 * paid.se)
    assert json.loads(json.dumps(dear.to_dict()))["name"] == dear.name


@pytest.mark.parametrize("lowest", [True, False])
def test_a_close_winner_is_not_flattered(found, lowest):
    best = found.best(4, lowest=lowest)
    own, sign = found.at(4)[best.name], 1 if lowest else -1
    assert len(best.contenders) > 1
    assert sign * (best.estimate - own.estimate) > 0
    assert np.ptp(best.ci()) > np.ptp(own.ci())
    assert best.estimate.ci() == best.ci()


def test_a_doubt_keeps_the_allowance_for_choosing():
    cohort = cohort_of(designs.clinic(3000, 2, 0, effect=0.0))
    policies = {k: protocol(least=1, threshold=k) for k in (0.5, 1.0, 1.5)}
    plain, doubted = (
        pv.estimate(CLINIC, cohort, BOTH, policies=policies, doubt={"test[t] -> death[t]": size})
        for size in (0, 1e-9)
    )
    naive, shift = plain.at(2)[plain.best().name].estimate, plain.best().estimate
    assert doubted.best().estimate - naive == pytest.approx(shift - naive, rel=0.1)
    assert shift > naive


def test_a_fixed_count_has_no_error(found):
    assert found.uses("test[t]", 1)["always"].se == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.at(9), "visits are 1, 2, 3, 4"),
        (lambda f: f.uses("tests[t]"), "Did you mean 'test'"),
        (lambda f: f.best(4, costs={"test[t]": "dear"}), "must be a number"),
        (lambda f: f.contrast("fixed", "window").best(), "among the policies"),
    ],
)
def test_a_wrong_question_is_named(found, call, words):
    with pytest.raises(pv.DataError, match=words):
        call(found)


def test_a_continuous_dose_is_shifted():
    cohort = pv.Cohort(designs.doses(3000, 3, 0), id="id", visit="visit")
    call = {"treatment": "dose[t]", "outcome": "score", "covariates": "state[t]"}
    lower = pv.Rule("dose[t]", lambda d: d["dose[t]"] - 0.3)
    found = pv.estimate(data=cohort, **call, levels=lower)
    assert found.estimate == pytest.approx(designs.doses(10**6, 3, 1, -0.3), abs=3 * found.se)
    assert found.estimate - cohort.people.score.mean() > 6 * found.se
    wide = pv.estimate(data=cohort.to_wide().filter(regex="dose|state|score"), **call, levels=lower)
    assert wide.estimate == pytest.approx(found.estimate)
    with pytest.warns(pv.PositivityWarning) as caught:
        pv.estimate(data=cohort, **call, levels=pv.Rule("dose[t]", lambda d: d["dose[t]"] + 3))
    assert any("out of the data's range at dose1" in str(w.message) for w in caught)
    with pytest.raises(pv.DataError, match=r"continuous|distinct"):
        pv.estimate(data=cohort, **call, levels=1)


def test_a_plain_table_takes_a_shift_too():
    table = designs.doses(3000, 1, 0).drop(columns=["id", "visit"])
    lower = pv.Rule("dose", lambda d: d.dose - 0.3)
    found = pv.estimate(
        "state -> {dose, score}; dose -> score", table, "dose", "score", levels=lower
    )
    assert found.estimate == pytest.approx(designs.doses(10**6, 1, 1, -0.3), abs=3 * found.se)
    with pytest.raises(pv.PyrovermaError, match=r"unmeasured|identif"):
        pv.estimate("dose -> score; dose <-> score", table, "dose", "score", levels=lower)


def test_a_result_can_be_pickled():
    cohort = cohort_of(designs.registry(500, 2, 0))
    found = pv.estimate(data=cohort, treatment="drug[t]", covariates="bp[t]")
    again = pickle.loads(pickle.dumps(found))
    assert again.at(2).ci() == found.at(2).ci()
    assert again.uses("drug[t]").estimate == found.uses("drug[t]").estimate


def test_a_rule_reads_the_visit_in_the_users_numbers():
    table = designs.registry(1000, 3, 0)
    cohort = cohort_of(table.assign(visit=100 * table.visit - 200))
    policies = {
        "rule": pv.Rule("t", lambda d: 1 * (d.t >= 0)),
        "listed": {"drug[t]": 1, "drug1": 0},
    }
    found = pv.estimate(None, cohort, "drug[t]", covariates="bp[t]", policies=policies).at(100)
    assert found["rule"].estimate == pytest.approx(found["listed"].estimate, abs=0.002)
    assert list(found["rule"].visits().following) == list(found["listed"].visits().following)
