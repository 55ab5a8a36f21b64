"""Crude risks, against statsmodels' Kaplan-Meier and Aalen-Johansen."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import pyroverma as pv
from pyroverma.cohort.crude import crude_risks, seen
from tests.cohort.cohorts import draw
from tests.referees import shared


def referee(time, status, at, direct, weight=None):
    """The risk of status 2, with which 1 competes."""
    time, status = np.asarray(time, float), np.asarray(status, int)
    if direct or not (status == 1).any():
        found = SurvfuncRight(time, status == 2, freq_weights=weight)
        times, risks = found.surv_times, 1 - found.surv_prob
    else:
        with np.errstate(all="ignore"):  # in its standard errors
            found = CumIncidenceRight(time, status, freq_weights=weight)
        times, risks = found.times, found.cinc[1]
    return np.append(0, risks)[np.searchsorted(times, np.asarray(at) + 1e-9)]


def timed(seed, n=400):
    rng = np.random.default_rng(seed)
    times = rng.exponential([9, 14, 7], (n, 3))
    table = pd.DataFrame({"end": times.min(1), "status": times.argmin(1)})
    return table, {"until": "end", "status": "status", "event": 2, "competing": 1}


@pytest.mark.parametrize("every", [0.25, 1, 4])
@pytest.mark.parametrize("direct", [False, True])
def test_the_length_of_the_interval_does_not_matter(every, direct):
    table, arguments = timed(0)
    cohort = pv.Cohort(table, every=every, visits=int(8 / every), **arguments)
    weight = np.random.default_rng(1).integers(0, 4, len(table))
    kept, at = table[weight > 0], every * np.array(cohort.visits)
    expected = referee(kept.end, kept.status, at, direct, weight[weight > 0])
    np.testing.assert_allclose(crude_risks(cohort, weight[cohort.person], direct), expected)


def test_a_loss_at_the_time_of_an_event_was_still_at_risk_of_it():
    table, arguments = timed(2)
    table["end"] = np.ceil(table.end)
    cohort = pv.Cohort(table, every=2, visits=4, **arguments)
    expected = referee(table.end, table.status, [2, 4, 6, 8], False)
    np.testing.assert_allclose(crude_risks(cohort), expected)


@pytest.mark.parametrize("direct", [False, True])
def test_the_rows_weights_make_each_visits_mean_the_hazard(direct):
    table, arguments = timed(3)
    cohort = pv.Cohort(table, every=2, visits=4, **arguments)
    weight = seen(cohort, direct=direct)
    event, other = (
        np.bincount(cohort.step, weight * cohort.per_visit(name).fillna(0))
        / np.bincount(cohort.step, weight)
        for name in (cohort.event, cohort.competing)
    )
    risks = np.cumsum(event * np.cumprod([1, *(1 - event - other)[:-1]]))
    np.testing.assert_allclose(risks, referee(table.end, table.status, [2, 4, 6, 8], direct))


@pytest.mark.parametrize("direct", [False, True])
def test_within_a_visit_come_loss_then_competing_event_then_event(direct):
    drawn = draw(4, 500)
    last = drawn.rows.groupby("id").last()
    time = last.visit - last.ending.map({"lost": 0.5, "other": 0.25}).fillna(0)
    status = last.ending.map({"death": 2, "other": 1}).fillna(0)
    expected = referee(time, status, [1, 2, 3, 4], direct)
    np.testing.assert_allclose(crude_risks(drawn.cohort("long"), direct=direct), expected)


def test_there_is_no_risk_where_no_one_is_seen():
    cohort = pv.Cohort(
        {"Y1": [1, 0], "C1": [0, 0], "Y2": [1, 0], "C2": [0, 1]}, event="Y[t]", lost="C[t]"
    )
    np.testing.assert_array_equal(crude_risks(cohort), [0.5, np.nan])


@pytest.mark.parametrize("per_year", [12, 2, 1])
@pytest.mark.parametrize("study", ["pbcseq", "nhefs_survival"])
def test_public_cohorts_at_five_and_ten_years(study, per_year):
    table = pv.read_table(shared(f"{study}.csv"))
    if study == "pbcseq":
        year, arguments = 365.25, {"id": "id", "time": "day", "competing": 1}
    else:
        month = ((table.yrdth - 83) * 12 + table.modth).fillna(120)
        table = table.assign(id=table.seqn, futime=month, status=2 * table.death, trt=table.qsmk)
        year, arguments = 12, {"id": "id"}
    every = year / per_year
    cohort = pv.Cohort(table, every=every, until="futime", status="status", event=2, **arguments)
    for arm, people in table.groupby("id").first().groupby("trt"):
        for direct in (False, True):
            found = crude_risks(cohort, cohort.per_visit("trt") == arm, direct)
            expected = referee(people.futime, people.status, [5 * year, 10 * year], direct)
            assert found[[5 * per_year - 1, 10 * per_year - 1]] == pytest.approx(expected, abs=1e-4)
