"""Public cohorts as they come, against their published or refereed answers."""

import os
from pathlib import Path

import pandas as pd
import pytest

import pyroverma as pv

DATA = Path(os.environ.get("PYROVERMA_DATA", ""))
pytestmark = [
    pytest.mark.skipif(not (DATA / "pbcseq.csv").exists(), reason="PYROVERMA_DATA is not set"),
    pytest.mark.filterwarnings("ignore::pyroverma.errors.PositivityWarning"),
]
BASIC = {"treatment": "A[t]", "covariates": ["L1[t]", "L2[t]", "L3"]}
BOTH_ARMS = {"always": 1, "never": 0}


def holds(e, value):
    low, high = e.ci()
    return low <= value <= high


@pytest.mark.parametrize(("a_year", "most_se"), [(1, 0.075), (12, 0.085)])
def test_the_trial_in_cirrhosis_shows_no_effect(a_year, most_se):
    marks = {"until": "futime", "status": "status", "event": 2, "competing": 1}
    cohort = pv.Cohort(DATA / "pbcseq.csv", id="id", time="day", every=365.25 / a_year, **marks)
    found = pv.estimate(
        data=cohort, treatment="trt", covariates=["age", "sex", "bili[t]", "albumin[t]"]
    )
    five, ten = found.at(5 * a_year), found.at(10 * a_year)
    assert five.estimate == pytest.approx(-0.016, abs=five.se / 2) and five.se < 0.052
    assert ten.estimate == pytest.approx(-0.010, abs=ten.se) and ten.se < most_se


def test_quitting_smoking_over_120_months():
    people = pd.read_csv(DATA / "nhefs_survival.csv")
    people["month"] = ((people.yrdth - 83) * 12 + people.modth).fillna(120)
    cohort = pv.Cohort(people, until="month", every=1, status="death", event=1)
    covariates = "sex race age education smokeintensity smokeyrs exercise active wt71"
    found = pv.estimate(None, cohort, "qsmk", covariates=covariates.split()).at(120)
    assert list(found.arms.adjusted) == pytest.approx([0.193, 0.195], abs=0.01)


def test_a_policy_that_no_one_follows_to_the_end():
    cohort = pv.Cohort(DATA / "basicdata_nocomp.csv", id="id", visit="t0", event="Y")
    with pytest.warns(pv.PositivityWarning, match="No one follows .*0” from visit 5"):
        found = pv.estimate(data=cohort, **BASIC).at(6)
    assert found.estimate == pytest.approx(-0.5, abs=2 * found.se) and found.se < 0.045
    assert holds(pv.estimate(data=cohort).at(6), 0.505)


@pytest.mark.parametrize(
    ("effect", "risks"), [("total", (0.214, 0.589)), ("direct", (0.25, 0.772))]
)
def test_both_effects(effect, risks):
    cohort = pv.Cohort(DATA / "basicdata.csv", id="id", visit="t0", event="Y", competing="D")
    found = pv.estimate(data=cohort, **BASIC, policies=BOTH_ARMS, effect=effect).at(6)
    for e, risk in zip(found.values(), risks):
        assert e.estimate == pytest.approx(risk, abs=2 * e.se)


def test_antiretrovirals_over_38_intervals():
    cohort = pv.Cohort(DATA / "haartdat.csv", id="patient", visit="tstart", event="event")
    covariates = ["sex", "age", "cd4.sqrt[t]"]
    found = pv.estimate(None, cohort, "haartind[t]", covariates=covariates, policies=BOTH_ARMS)
    assert len(found) == 2 * 38
    assert all(map(holds, found.at(1900).values(), (0.023, 0.052)))


def test_wide_tables():
    cohort = pv.Cohort(DATA / "sim_point_surv.csv", event="Y.[t]", followed="C.[t]")
    found = pv.estimate(None, cohort, "trt", covariates=["W1", "W2"], policies=BOTH_ARMS).at(6)
    assert all(map(holds, found.values(), (0.816, 0.667)))
    lower = pv.Rule("A_[t]", lambda d: d["A_[t]"] - (d["A_[t]"] >= 2))
    found = pv.estimate(None, DATA / "sim_t4.csv", "A_[t]", "Y", covariates="L_[t]", levels=lower)
    assert holds(found, 0.305) and found.se < 0.03


def test_schedules_of_monitoring_gain_on_the_g_formula():
    path = DATA / "stremr_monitoring.csv.gz"
    cohort = pv.Cohort(path, id="ID", visit="t", event="Y.tplus1", lost="C")
    graph = """
        H[t] [latent];  {CVD, H[t-1], TI[t-1]} -> H[t];  {H[t], CVD, TI[t]} -> Y.tplus1[t]
        {H[t], N[t-1], highA1c[t-1]} -> highA1c[t]
        {CVD, highA1c[<=t], TI[<t], N[<t]} -> {TI[t], N[t]};  TI[t] -> N[t]
    """
    start = pv.start_when(pv.Rule("highA1c[t]", lambda d: d["highA1c[t]"] == 1))
    policies = {k: {"TI[t]": start, "N[t]": pv.every(k)} for k in (3, 4)}
    for e in pv.estimate(graph, cohort, policies=policies).at(15).values():
        assert e.g_formula.se > 2.5 * e.se and e.efficiency > 2.5**2
