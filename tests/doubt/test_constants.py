"""Doubts about directed edges, against the shortest possible intervals and laws with such edges."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks import policies as design
from tests.doubt.laws import CURVE, add_effect, away_from_the_edge, random_case, two_visits_of
from tests.plan.test_natural_values import ROUTES, as_rule, intervened, take_route
from tests.referees import FRONT_DOOR, HERE

CASES = json.loads((HERE / "reference/doubt.json").read_text())
TESTS, SIZE = "T[t] -> Y", 0.004  # small enough that the bias is linear in it


def never(data, visits=2, tests=(), **options):
    call = design.design(visits)["graph"], data, design.treatments(visits), "Y"
    return pv.estimate(*call, levels=design.policy(visits, list(tests)), **options)


def half_width(e):
    return np.diff(e.ci())[0] / 2


def as_policy(tables):
    return {a: as_rule(r, table) if r else int(table.argmax()) for a, (r, table) in tables.items()}


@ROUTES
@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['visits']} visits, {c['tests']}")
def test_the_interval_is_the_shortest_possible(case, regressions, monkeypatch):
    take_route(monkeypatch, regressions)
    law = design.law(case["visits"]).eval(f"p = p * {case['n']}")
    found = never(law, case["visits"], case["tests"], counts="p", doubt={TESTS: math.inf})
    curve = found.sensitivity(TESTS, map(float, case["half_widths"])).to_frame()
    ratios = (curve.ci_high - curve.ci_low) / 2 / list(case["half_widths"].values())
    ratios = [*ratios, found.se / (case["variance_with_free_effects"] / case["n"]) ** 0.5]
    assert min(ratios) > 0.999 and max(ratios) < (1.15 if regressions else 1.001)


@ROUTES
def test_on_random_graphs_the_bias_is_within_the_worst_bias(regressions, monkeypatch):
    take_route(monkeypatch, regressions)
    rng, biased = np.random.default_rng(0), 0
    for _ in range(25):
        graph, law, tail, tables = random_case(rng)
        add_effect(law, tail, "V4", SIZE)
        call = graph, law.frame().eval("p = p * 1e5"), list(tables), "V4"
        try:
            plain = pv.estimate(*call, levels=as_policy(tables), counts="p", inference="wald")
        except pv.NotIdentifiedError:
            continue
        truth = float(intervened(law, tables, "V4"))
        biased += abs(plain.estimate - truth) > 0.1 * SIZE
        for found in map(plain.sensitivity(f"{tail} -> V4").at, (SIZE, math.inf)):
            assert abs(found.estimate - truth) <= found.max_bias + 0.03 * SIZE, (graph, tail)
    assert biased > 3


@pytest.mark.parametrize("policy", [0, {"A1": 1, "A2": 1}], ids=["never", "tests left alone"])
def test_free_effects_on_the_hazards_leave_no_bias(policy):
    graph = pv.ADMG.parse(CURVE, visits=2)
    law = away_from_the_edge(graph, np.random.default_rng(0))
    add_effect(law, "T1", "Y1", SIZE)
    add_effect(law, "T2", "Y2", -SIZE / 2)
    levels = policy or dict.fromkeys(["T1", "A1", "T2", "A2"], 0)
    tables = {a: ([], np.eye(2)[level]) for a, level in levels.items()}
    first, second = intervened(law, tables, "Y1"), intervened(law, tables, "Y2", among={"Y1": 0})
    call = graph, two_visits_of(law), list(levels), "Y[t]"
    options = {"levels": levels, "censoring": "lost[t]", "counts": "p", "inference": "wald"}
    plain = pv.estimate(*call, **options)
    free = pv.estimate(*call, **options, doubt={"T[t] -> Y[t]": math.inf})
    for y, risk in (("Y1", float(first)), ("Y2", float(first + (1 - first) * second))):
        assert free[y].estimate == pytest.approx(risk, abs=0.01 * SIZE)
        assert abs(plain[y].estimate - risk) > 0.05 * SIZE
    assert plain["Y2"].to_dict()["at_stake"]["edges"] == ["T[t] -> Y[t]"]


@pytest.fixture(scope="module")
def data():
    return design.sample(design.law(2), 5000, 0)


def test_no_doubt_gives_the_plain_result(data):
    plain, found = never(data), never(data, doubt={TESTS: 0, "R1 -> Y": 0})
    assert (found.estimate, found.se, found.ci()) == (plain.estimate, plain.se, plain.ci())
    assert found.max_bias == 0 and found.summary() == plain.summary()


def test_a_plain_result_says_what_is_at_stake(data):
    shifted = data.assign(Y=data.Y + 0.2 * (data.T1 + data.T2))
    with pytest.warns(pv.ConstraintWarning):
        found = never(shifted, continuous="Y")
    stake, truth = found.to_dict()["at_stake"], design.design(2)["policies"][0]["value"]
    effect = stake["effects"][TESTS]
    assert effect["ci_low"] < 0.2 < effect["ci_high"] < 0.25
    assert stake["free"]["ci_low"] < truth < stake["free"]["ci_high"] < found.ci()[0]
    assert f"no edge {TESTS}" in " ".join(found.summary().split())


def test_the_g_formula_comes_to_no_harm(data):
    found = never(data, doubt={TESTS: 0.05})
    assert found.g_formula.ci() == never(data).g_formula.ci()
    assert "would do no harm" in found.g_formula.sensitivity(TESTS).sentence()
    assert half_width(found) < 0.6 * half_width(found.g_formula)
    assert "constant effect of up to 0.05" in found.methods()


def test_an_effect_that_the_data_cannot_show_adds_its_whole_bias():
    text = "A -> M -> Y; A <-> Y"
    law = away_from_the_edge(pv.ADMG.parse(text), np.random.default_rng(0))
    plain = pv.estimate(text, law.frame().eval("p = p * 1e5"), "A", "Y", counts="p")
    curve = plain.sensitivity("A -> Y")
    found = curve.at(0.05)
    assert (found.estimate, found.max_bias) == pytest.approx((plain.estimate, 0.05))
    assert half_width(found) == pytest.approx(0.05 + 1.645 * plain.se, rel=1e-3)
    assert curve.at(math.inf).ci() == (-math.inf, math.inf)
    assert "Nothing in the data limits" in curve.sentence()


def test_a_continuous_cause_is_freed_or_found_harmless():
    z, hidden, *noise = np.random.default_rng(0).normal(size=(5, 3000))
    a = (z + hidden + noise[0] > 0).astype(int)
    rows = pd.DataFrame({"Z": z, "A": a, "M": a + z / 2 + noise[1], "Y": a + 0.3 * z + noise[2]})
    with pytest.warns(pv.ConstraintWarning):
        found = pv.estimate("Z -> A -> Y", rows, "A", "Y", doubt={"Z -> Y": math.inf})
    assert found.estimate == pytest.approx(1, abs=2.5 * found.se)
    assert found.sensitivity("Z -> Y").at(0).estimate > 1 + 4 * found.se
    rows["Y"] = rows.M + hidden + 0.3 * z + noise[2]
    found = pv.estimate(FRONT_DOOR, rows, "A", "Y", doubt={"Z -> Y": math.inf})
    assert found.max_bias == 0 and found.estimate == pytest.approx(1, abs=2.5 * found.se)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_tipping_point_is_where_the_interval_first_holds_no_effect(scale):
    text = "A -> M -> Y; A <-> Y"
    law = away_from_the_edge(pv.ADMG.parse(text), np.random.default_rng(0))
    call = text, law.frame().eval("p = p * 1e7"), "A", "Y"
    curve = pv.estimate(*call, counts="p", scale=scale).sensitivity("A -> Y")
    tipped = pv.estimate(*call, counts="p", scale=scale, doubt={"A -> Y": curve.tipping_point})
    assert 0 < curve.tipping_point < curve.to_frame().doubt.max()
    assert min(abs(np.subtract(tipped.ci(), curve.null))) < 1e-8
    assert tipped.p_value == pytest.approx(0.05, rel=1e-4)
    assert "tipping point" in curve.plot().legends[0].texts[-1].get_text()


@pytest.mark.parametrize(
    ("doubt", "message"),
    [
        ({TESTS: -0.1}, r"T\[t\] -> Y must be a size of 0 or more"),
        ({TESTS: math.nan}, "size of 0 or more"),
        ({"A1 -> Y": 0.1}, "has the edge A1 -> Y"),
        ({"A[t] -> Y": 0.1}, r"has the edge A\[t\] -> Y"),
        ({"R1 <-> Y": 0.1}, "has the edge R1 <-> Y"),
        ({"T3 -> Y": 0.1}, "'T3', which is not an observed variable"),
        ({"U -> Y": 0.1}, "'U', which is not an observed variable"),
        ({"T1 -> R2": 0.1}, "must point into an outcome"),
        ({"T1": 0.1}, "one edge"),
        ({"T1 -> Y": 0.1, "Y <- T1": 0.2}, "twice"),
        ({"A1 <-> Y": 0.1}, "plain adjustment"),
    ],
)
def test_mistakes_are_named_before_the_data_are_read(doubt, message):
    with pytest.raises(pv.PyrovermaError, match=message):
        never(pd.DataFrame(), doubt=doubt)
