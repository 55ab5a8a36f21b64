"""Each layout says who is at risk, and all three say the same."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyroverma as pv
from tests.cohort.cohorts import draw

LAYOUTS = ("long", "dated", "wide")
_ = np.nan


def counts(cohort):
    """By visit: at risk, events, competing events, lost."""
    return cohort.at_risk().to_numpy().tolist()


@pytest.mark.filterwarnings("ignore:.*which status never is")
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**31),
    n=st.integers(1, 40),
    visits=st.integers(2, 11),
    hazard=st.sampled_from([0, 0.05, 0.3]),
    blanks=st.sampled_from([0, 0.3]),
    text_ids=st.booleans(),
)
def test_any_layout_in_any_order_is_one_cohort(seed, **design):
    drawn = draw(seed, **design)
    expected = drawn.rows.sort_values(["id", "visit"])
    for layout in LAYOUTS:
        cohort = drawn.cohort(layout, shuffle=seed)
        assert counts(cohort) == drawn.at_risk().tolist()
        assert cohort == drawn.cohort("long")
        found = cohort.to_frame()
        for column in ("id", "visit", "age", "sex", "bp", "lab", "drug"):
            np.testing.assert_array_equal(found[column], expected[column])


def test_cohorts_that_differ_in_one_cell_are_not_equal():
    table, arguments = draw(0, 20).long()
    last = (table.visit == 4) & (table.id == table.id[0])
    for column in ("bp", "death", "lost"):
        changed = table.assign(**{column: table[column] + last})
        assert pv.Cohort(changed, **arguments) != pv.Cohort(table, **arguments)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_first_visits_do_not_depend_on_the_rest(layout):
    drawn = draw(1, 100, 5)
    rows = drawn.rows[drawn.rows.visit <= 2]
    early = type(drawn)(
        rows.assign(ending=rows.ending.mask(rows.visit.eq(2) & rows.ending.eq("left"), "")), 2
    )
    assert drawn.cohort(layout, visits=2) == early.cohort("long")


def test_what_a_cohort_writes_is_the_same_cohort():
    cohort = draw(2).cohort("long")
    marks = {"event": "death", "competing": "other", "lost": "lost"}
    assert pv.Cohort(cohort.to_frame(), "id", "visit", **marks) == cohort
    assert pv.Cohort(cohort.to_wide(), "id", **{k: f"{v}[t]" for k, v in marks.items()}) == cohort


def test_a_subset_is_the_cohort_of_those_people():
    table, arguments = draw(3).long()
    cohort = pv.Cohort(table, **arguments)
    assert cohort.subset(cohort.people.sex == "f") == pv.Cohort(
        table[table.sex == "f"], **arguments
    )


@pytest.mark.parametrize(
    ("labels", "options", "visits", "numbers"),
    [
        ([0, 1, 2], {}, (0, 1, 2), (0, 1, 2)),
        ([2001.0, 2003.0, 2005.0], {}, (2001, 2003, 2005), (2001, 2003, 2005)),
        ([-100, 0, 100], {}, (-100, 0, 100), (1, 2, 3)),
        (["Week 2", "Week 6", "Week 12"], {}, None, (1, 2, 3)),
        (["2020-11-01", "2020-12-01", "2021-01-01"], {}, None, (1, 2, 3)),
        (["start", "middle", "end"], {"visits": ["start", "middle", "end"]}, None, (1, 2, 3)),
        (pd.Categorical(list("cab"), list("cab"), ordered=True), {}, None, (1, 2, 3)),
    ],
)
def test_visits_keep_their_numbers_or_labels(labels, options, visits, numbers):
    table = pd.DataFrame({"id": 1, "exam": labels, "bp": [10, 20, 30]})[::-1]
    cohort = pv.Cohort(table, "id", "exam", **options)
    assert (cohort.visits, cohort.numbers) == (visits or tuple(labels), numbers)
    assert list(cohort.rows.bp) == [10, 20, 30]


@pytest.mark.parametrize(
    "marks", [[0, 1, 0], [0, 1, 1], [0, 1, _], ["No", "yes", None], [False, True, True]]
)
def test_nothing_after_an_event_is_read(marks):
    table = {"id": [1] * 3 + [2] * 3, "t": [1, 2, 3] * 2, "y": marks + marks[:1] * 3}
    cohort = pv.Cohort(table | {"bp": [1, 2, 99, 4, 5, 6]}, "id", "t", event="y")
    assert counts(cohort) == [[2, 0, 0, 0], [2, 1, 0, 0], [1, 0, 0, 0]]
    assert list(cohort.rows.bp) == [1, 4, 2, 5, 6]
    assert "Rows go on after an event or a loss: id 1 at t 2" in cohort.notes[0]


def test_a_loss_hides_its_outcome_but_rows_that_stop_do_not():
    table = {"id": [1, 2, 3, 3], "t": [1, 1, 1, 2], "gone": [1, 0, 0, 0], "y": [0, 0, 0, 1]}
    cohort = pv.Cohort(table, "id", "t", event="y", lost="gone")
    np.testing.assert_array_equal(cohort.per_visit("y"), [_, 0, 0, 1])
    assert counts(cohort) == [[3, 0, 0, 2], [1, 1, 0, 0]]
    table["gone"] = [0, 1, 1, 1]
    assert pv.Cohort(table, "id", "t", event="y", followed="gone") == cohort


def test_visits_counted_from_entry():
    table = {"id": [1, 1, 2, 2], "year": [2001, 2002, 2005, 2006], "y": [0, 0, 0, 1]}
    cohort = pv.Cohort(table, "id", "year", event="y", origin="entry")
    assert cohort.visits == (1, 2) and counts(cohort) == [[2, 0, 0, 0], [2, 1, 0, 0]]


def test_a_measurement_is_the_last_by_the_start_of_its_interval():
    table = {"id": 1, "day": [-5, 0, 10, 11, 19, 25], "bp": [1, 2, 3, 4, _, 6], "end": 35}
    cohort = pv.Cohort(pd.DataFrame(table), "id", time="day", every=10, until="end")
    assert list(cohort.rows.bp) == [2, 3, 4, 6]
    assert list(cohort.elapsed) == [1, 1, 1, 0.5]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_event_on_a_boundary_ends_the_interval_before(dtype):
    table = {"end": np.array([0.1 * 3, 0.31, 0.3, 0.5], dtype), "died": [1, 1, 0, 0]}
    cohort = pv.Cohort(table, every=0.1, until="end", status="died", event=1)
    assert counts(cohort)[2:] == [[4, 1, 0, 1], [2, 1, 0, 0], [1, 0, 0, 0]]


def test_months_are_those_of_the_calendar():
    table = {"in": ["2020-01-31"] * 3, "out": ["2020-02-29", "2020-03-01", "2020-03-31"]}
    options = {"every": "1 month", "until": "out", "origin": "in", "status": "s", "event": "DEAD"}
    assert counts(pv.Cohort(table | {"s": ["dead"] * 3}, **options)) == [[3, 1, 0, 0], [2, 2, 0, 0]]


def test_rows_with_a_start_and_a_stop():
    table = {"id": [1, 1, 2], "start": [0, 15, 0], "stop": [15, 28, 30], "died": [0, 1, 0]}
    options = {"time": "start", "until": "stop", "every": 10, "status": "died", "event": 1}
    cohort = pv.Cohort(table | {"drug": [0, 1, 0]}, "id", **options)
    assert counts(cohort)[-1] == [2, 1, 0, 0] and list(cohort.rows.drug) == [0, 0, 0, 0, 1, 0]
    assert cohort.variable("died") == cohort.event


def test_wide_columns_go_by_their_place_and_their_numbers():
    table = {"C.0": [1, 1, 0], "Y.1": [0, 1, _], "C.1": [0, 1, 0], "Y.2": [_, 1, _]}
    by_template = pv.Cohort(table, event="Y.[t]", followed="C.[t]")
    assert counts(by_template) == [[3, 1, 0, 1], [1, 0, 0, 1]]
    assert pv.Cohort(table, event=["Y.1", "Y.2"], followed=["C.0", "C.1"]) == by_template
    assert by_template.variable("Y") == by_template.event
    tenth = {f"Y{t}": [1 * (t == 10)] for t in sorted(range(1, 11), key=str)}
    assert list(pv.Cohort(tenth, event="Y[t]").at_risk().events) == [0] * 9 + [1]


def test_wide_columns_with_names_of_their_own():
    table = {"ya": [0, 0], "yb": [0, 1], "before": [1, 2], "after": [3, 4]}
    cohort = pv.Cohort(table, event=["ya", "yb"], varying={"bp": ["before", "after"]})
    assert list(cohort.per_visit("bp")) == [1, 2, 3, 4]


def test_a_code_for_missing_spares_the_identifiers():
    table = {"id": [99, 99], "t": [1, 2], "bp": [120, 99]}
    cohort = pv.Cohort(table, "id", "t", missing_values=[99])
    assert list(cohort.people.id) == [99] and list(cohort.rows.bp.isna()) == [False, True]


@pytest.mark.filterwarnings("ignore::pyroverma.PositivityWarning")
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), visits=st.integers(2, 4), direct=st.booleans())
def test_any_layout_in_any_order_gives_one_estimate(seed, visits, direct):
    drawn, found = draw(seed, 400, visits), []
    options = {"covariates": ["age", "sex", "bp[t]", "lab[t]"], "missing": "carry"}
    for i, layout in enumerate(LAYOUTS):
        cohort, effect = drawn.cohort(layout, shuffle=i), "direct" if direct else "total"
        risks = pv.estimate(data=cohort, treatment="drug[t]", effect=effect, **options)
        found.append([(risks.at(t).estimate, risks.at(t).se) for t in cohort.visits])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)
