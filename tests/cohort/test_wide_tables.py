"""`widen` and `censoring=`, which state who is at risk for a plain table."""

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from tests.cohort.cohorts import draw

_ = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::pyroverma.PositivityWarning")


def each(name, visits):
    return [f"{name}{t}" for t in range(1, visits + 1)]


def trial(hazards, n=400):
    """`hazards` has a pair for each visit: untreated, treated."""
    rng, a = np.random.default_rng(0), np.arange(n) % 2
    ended = np.maximum.accumulate([1 * (rng.random(n) < np.array(pair)[a]) for pair in hazards])
    return pd.DataFrame({"A": a, **dict(zip(each("Y", len(hazards)), ended))})


def curve(table, visits, **options):
    graph = pv.ADMG.parse("A -> Y[t]", visits=visits)
    return pv.estimate(graph, table, "A", each("Y", visits), **options)


@pytest.mark.parametrize("later", [0, 1, _])
def test_widen_reads_no_row_after_the_event(later):
    table = {"id": [1] * 3 + [2] * 3, "t": [1, 2, 3] * 2, "y": [0, 1, later, 0, 0, 0]}
    wide = pv.widen(table | {"x": range(6)}, "id", "t", lost="C", event="y")
    np.testing.assert_array_equal(wide[[*each("y", 3), "x3"]], [[0, 1, 1, _], [0, 0, 0, 5]])


def test_widen_takes_a_blank_outcome_for_a_loss():
    table = {"id": [1, 1, 2, 2], "t": [1, 2, 1, 2], "y": [0, 0, 0, _]}
    np.testing.assert_array_equal(
        pv.widen(table, "id", "t", lost="C", event="y")[["C2", "y2"]], [[0, 0], [1, _]]
    )


def test_widen_never_orders_labels_by_the_alphabet():
    table = pd.DataFrame({"id": 1, "t": ["Week 2", "Week 6", "Week 12"], "x": [1, 2, 3]})
    assert pv.widen(table.astype({"t": "category"}), "id", "t")[each("x", 3)].values.tolist() == [
        [1, 2, 3]
    ]
    with pytest.raises(pv.DataError, match="order"):
        pv.widen(table.assign(t=pd.Categorical(["Baseline", "Week 2", "Week 12"])), "id", "t")


@pytest.mark.parametrize("skipped", ["warn", "lost", "raise"])
def test_widen_names_late_entry(skipped):
    told = pytest.raises(pv.DataError) if skipped == "raise" else pytest.warns(pv.PyrovermaWarning)
    with told as said:
        pv.widen({"id": [1, 1, 2], "t": [1, 2, 2]}, "id", "t", skipped=skipped)
    assert "enter late: id 2" in str(said.value if skipped == "raise" else said[0].message)


def test_a_visit_zero_that_the_graph_leaves_out_is_named():
    table = trial([(0.2, 0.1)]).assign(A0=0, A1=lambda d: d.A)
    with pytest.warns(pv.PyrovermaWarning, match="A0.*visit 0"):
        pv.estimate("A1 -> Y1", table, "A1", "Y1")


@pytest.mark.parametrize("filler", [_, 0, "carried", "some carried"])
def test_what_is_written_after_a_loss_changes_nothing(filler):
    rng, n = np.random.default_rng(0), 600
    a, y1, lost = rng.binomial(1, 0.5, n), rng.normal(size=n), rng.binomial(1, 0.35, n)
    y2 = 3 * a + y1 + rng.normal(size=n)
    written = {"carried": y1, "some carried": np.where(y1 > 0, y1, _)}.get(filler, filler)

    def effect(value):
        table = {"A": a, "Y1": y1, "lost": lost, "Y2": np.where(lost, value, y2)}
        graph = "{A, Y1} -> {lost, Y2}"
        return pv.estimate(graph, table, "A", "Y2", censoring=["lost"], nuisance="glm").estimate

    assert effect(written) == pytest.approx(effect(y2)) and abs(effect(written) - 3) < 0.3


def test_a_zero_at_the_visit_of_a_loss_is_no_outcome():
    table = trial([(0.3, 0.3)] * 2).assign(C1=[0, 0, 0, 0, 1, 1] * 66 + [0] * 4, C2=0)
    table.loc[table.C1 == 1, ["Y1", "Y2"]] = 0
    graph = pv.ADMG.parse("A -> {C[t], Y[t]}", visits=2)
    found = pv.estimate(graph, table, "A", ["Y1", "Y2"], levels=1, censoring=["C1", "C2"])
    assert found["Y1"].estimate == pytest.approx(
        table.query("A == 1 and C1 == 0").Y1.mean(), abs=0.005
    )


def test_an_order_that_only_the_blanks_show_is_stated():
    table = trial([(0.3, 0.3)]).assign(C=[0, 0, 0, 0, 0, 0, 1, 1] * 50, M=[0, 0, 1, 1] * 100)
    table = table.assign(M=table.M.mask(table.C == 1))
    for edge, said in (("", True), ("C -> M", False)):
        found = pv.estimate(f"A -> {{C, M}}; M -> Y1; {edge}", table, "A", "Y1", censoring=["C"])
        assert any("M after C" in note for note in found.notes) == said


def test_an_arm_with_no_events_yet():
    table = trial([(0.1, 0), (0.1, 0.1)])
    risks = curve(table, 2).curves().query("outcome == 'Y1'")
    assert 1 / 200 < risks.ci_high.min() < 6 / 200  # the exact limit is 3.7 / 200
    crude = table.groupby("A").Y2.mean()
    assert curve(table, 2, scale="ratio")["Y2"].estimate == pytest.approx(crude[1] / crude[0], 0.02)


def test_rows_of_no_weight_may_be_blank():
    table = trial([(0.2, 0.1)] * 2).assign(w=np.linspace(1, 3, 400))
    more = pd.concat([table, pd.DataFrame({"A": [0, 1], "w": 0.0})], ignore_index=True)
    with_them, without = (curve(t, 2, weights="w")["Y2"].estimate for t in (more, table))
    assert with_them == pytest.approx(without, abs=0.002)


def widened(seed, visits, blanks=0.0):
    rows = draw(seed, 500, visits, blanks=blanks).long()[0]
    return pv.widen(
        rows[["id", "visit", "bp", "lab", "drug", "death"]], "id", "visit", lost="C", event="death"
    )


def risks(table, visits, **options):
    graph = pv.ADMG.parse(
        "bp[t] -> drug[t]; {bp[t], lab[t], drug[t]} -> {C[t], death[t]}", visits=visits
    )
    names = each("drug", visits), each("death", visits)
    return pv.estimate(graph, table, *names, levels=0, censoring=each("C", visits), **options)


def test_later_visits_leave_an_early_one_alone():
    table = widened(0, 3)
    assert risks(table, 3)["death2"].estimate == pytest.approx(risks(table, 2)["death2"].estimate)


def test_dropping_people_for_a_later_blank_is_said_to_select_on_survival():
    with pytest.warns(pv.PyrovermaWarning, match="lab2, so dropping them selects on survival"):
        risks(widened(1, 2, blanks=0.2), 2, missing="drop", nuisance="glm")


def test_a_policy_that_only_the_dead_kept_to():
    table = widened(2, 2)
    table["drug2"] = table.drug2.mask((table.drug1 == 0) & table.drug2.notna(), 1)
    with pytest.warns(pv.PositivityWarning, match="No one follows.*death2"):
        risks(table, 2, nuisance="glm", unsupported="extrapolate")
