"""Bad input is named by person, visit and column."""

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from tests.cohort.cohorts import draw

_ = np.nan
LONG = {"who": list("aaabbb"), "exam": [1, 2, 3] * 2, "died": [0] * 5 + [1], "age": [50] * 6}
DATED = {"who": list("aabb"), "day": [0, 9] * 2, "end": [30, 30, 20, 20], "status": [0, 0, 1, 1]}
WIDE = {"who": list("ab"), "Y1": [0, 0], "Y2": [0, 0], "Y3": [0, 1]}


def long(options=None, drop=(), **columns):
    table = pd.DataFrame(LONG | columns).drop(index=list(drop))
    return pv.Cohort(table, "who", "exam", **{"event": "died"} | (options or {}))


def dated(options=None, **columns):
    usual = {"time": "day", "every": 10, "until": "end", "status": "status", "event": 1}
    return pv.Cohort(DATED | columns, "who", **usual | (options or {}))


def wide(options=None, **columns):
    return pv.Cohort(WIDE | columns, "who", **{"event": "Y[t]"} | (options or {}))


DAYS = ["2020-01-01", "2020-01-20", "2020-02-15", "2020-02-25"]
REFUSED = {
    "enter late.* who b at exam 2.*origin='entry'": lambda: long(drop=[3]),
    "enter late.* who b at day 3.*origin='entry'": lambda: dated(day=[0, 9, 3, 9]),
    "enter late.* who b at day 2020-02-15": lambda: dated(day=DAYS, end=["2020-03-30"] * 4),
    "repeated: who b at exam 2": lambda: long(exam=[1, 2, 3, 1, 2, 2]),
    "repeated: who a at day 0": lambda: dated(day=[0, 0, 0, 9]),
    "several rows: who a": lambda: wide(who=["a", "a"]),
    "who b misses exam 2.*skipped='lost'": lambda: long(drop=[4]),
    "blank, though a later.*died for who b at exam 2": lambda: long(died=[0, 0, 0, 0, _, 1]),
    "blank, though a later.*Y2 for who b at visit 2": lambda: wide(Y2=[0, _]),
    "order of the visits in exam": lambda: long(exam=["start", "middle", "end"] * 2),
    "order of the visits": lambda: long(exam=pd.Categorical(["Base", "Week 2", "Week 12"] * 2)),
    "exam has 3, not in visits=": lambda: long({"visits": [1, 2]}),
    "0 or 1.*died for who a at exam 2": lambda: long(died=[0, 2, 0, 0, 0, 1]),
    "0 or 1.*Y2 for who b": lambda: wide(Y2=["no", "perhaps"]),
    r"exam is missing.*row 5 \(who b\)": lambda: long(exam=[1, 2, 3, 1, _, 3]),
    "who is missing.*row 2": lambda: long(who=["a", "", "a", "b", "b", "b"]),
    "end is missing.*who b": lambda: dated(end=[30, 30, _, _]),
    "status is missing.*who a": lambda: dated(status=[_, _, 1, 1]),
    "end changes.*who a at day 9 has end 40": lambda: dated(end=[30, 40, 20, 20]),
    "status changes.*who b at day 9": lambda: dated(status=[0, 0, 1, 0]),
    "ends before it starts: who b.* end -1": lambda: dated(end=[30, 30, -1, -1]),
    "end must hold numbers or dates.*'open'": lambda: dated(end=[30, 30, "open", "open"]),
    "day holds dates and end holds numbers": lambda: dated(day=DAYS),
    "needs dates, and end holds plain numbers": lambda: dated({"every": "1 month"}),
    "names 'dead', which status never is.*0, 1": lambda: dated({"event": "dead"}),
    "30,000,000,000 intervals, and the limit is 1,000": lambda: dated({"every": 1e-9}),
    "share a value": lambda: dated({"competing": 1}),
    "event= has 3.*lost= has 2": lambda: wide({"lost": "C[t]"}, C1=[0, 0], C2=[0, 0]),
    "in order of time: Y1, Y2, Y3": lambda: wide({"event": ["Y2", "Y1", "Y3"]}),
    "matches none": lambda: wide({"event": "death[t]"}),
    "no column 'dead'. Did you mean 'died'": lambda: long({"event": "dead"}),
    "takes no until=": lambda: long({"until": "age"}),
    "also needs every=": lambda: dated({"every": None}),
    "end gives the cohort its times": lambda: dated().per_person("end"),
    "event says how follow-up ends": lambda: dated().per_person("status"),
    "stand for never: who a.* end 9999-12-31": lambda: dated(
        {"origin": "entry", "visits": 3}, day=DAYS, end=["9999-12-31"] * 2 + ["2020-03-30"] * 2
    ),
    "no rows": lambda: long(drop=range(6)),
    "age is used as a baseline.*who b has 50 at exam 1 and 51 at exam 3": lambda: long(
        age=[50] * 5 + [51]
    ).per_person("age"),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refused(words):
    with pytest.raises(pv.DataError, match=words):
        REFUSED[words]()


# Each with those at risk by visit, and the number of events.
WARNED = {
    "after a loss: died for who b at exam 3, who is lost at exam 2": (
        lambda: long({"lost": "gone"}, gone=[0, 0, 0, 0, 1, 0]),
        ([2, 2, 1], 0),
    ),
    "after a loss: Y3 for who b": (
        lambda: wide({"lost": "C[t]"}, C1=[0, 0], C2=[0, 0], C3=[0, 1]),
        ([2, 2, 2], 0),
    ),
    "together with a competing event: died for who b at exam 3": (
        lambda: long({"competing": "other"}, other=LONG["died"]),
        ([2, 2, 2], 0),
    ),
    "after the end of follow-up: who b at day 25 has end 20": (
        lambda: dated(day=[0, 9, 0, 25]),
        ([2, 2, 1], 1),
    ),
    "who b misses exam 2. They count as lost": (
        lambda: long({"skipped": "lost"}, drop=[4]),
        ([2, 1, 1], 0),
    ),
    "who b misses exam 2. Its columns are empty": (
        lambda: long({"skipped": "blank"}, drop=[4]),
        ([2, 2, 2], 1),
    ),
    "died is the same on all of each person's rows. A 1 counts at their last": (
        lambda: long(died=[0, 0, 0, 1, 1, 1], drop=[5]),
        ([2, 2, 1], 1),
    ),
    "column lost is not read": (lambda: long(lost=[0, 1, 0, 0, 0, 0]), ([2, 2, 2], 1)),
    "competing= names 2, which status never is": (lambda: dated({"competing": 2}), ([2, 2, 1], 1)),
}


@pytest.mark.parametrize("words", WARNED)
def test_warned(words):
    make, expected = WARNED[words]
    with pytest.warns(pv.PyrovermaWarning, match=words):
        cohort = make()
    table = cohort.at_risk()
    assert (list(table.at_risk), table.events.sum()) == expected
    assert any(words in note for note in cohort.notes)


def test_a_fault_past_the_visits_that_are_kept_does_not_matter():
    assert long({"visits": 1}, drop=[4]).n == long({"visits": 2}, died=[0, 0, 7, 0, 0, 1]).n == 2


def test_many_faults_are_counted():
    table = {"who": range(1000), "exam": [1] + [2] * 999}
    with pytest.raises(pv.DataError, match="who 3 at exam 2; and 996 more"):
        pv.Cohort(table, "who", "exam")


def test_a_baseline_value_may_be_written_once():
    assert list(long(age=[50, _, _, 60, _, _]).per_person("age")) == [50, 60]


def test_a_later_measurement_is_not_silently_a_baseline_value():
    """Only those who lived until then have one, so even its blanks would foretell the outcome."""
    with pytest.warns(
        pv.PyrovermaWarning, match="hdl is used as a baseline.*who a has 1.2 at exam 3"
    ):
        long(hdl=[_, _, 1.2, _, _, _]).per_person("hdl")


@pytest.mark.parametrize("filler", ["blank", "zero", "carried"])
def test_a_wide_tables_later_column_is_not_silently_a_baseline_value(filler):
    table, arguments = draw(0).wide()
    table["bp2"] = table.bp2.fillna({"blank": _, "zero": 0, "carried": table.bp1}[filler])
    cohort = pv.Cohort(table.assign(W1=table.age, W2=table.sex), **arguments)
    with pytest.warns(pv.PyrovermaWarning, match=r"bp2 is used as a baseline.*bp\[t\]"):
        cohort.per_person("bp2")
    assert cohort.per_person("bp1").equals(table.bp1)
    assert list(cohort.per_person("W2")) == list(table.sex)  # known for those who are gone


def test_deaths_that_no_argument_names_are_not_silently_losses():
    table = draw(0).long()[0].drop(columns="lost")
    with pytest.warns(pv.PyrovermaWarning, match="death is 1 only on the last rows.*event="):
        pv.Cohort(table.drop(columns="other"), "id", "visit")
    (note,) = pv.Cohort(table, "id", "visit", event="death").notes
    assert note.startswith("other is 1 only") and "competing=" in note
