"""Unmeasured confounding, against closed forms, a law that has some, and DoubleML."""

import math

import numpy as np
import pandas as pd
import pytest

import pyroverma as pv
from benchmarks import doubt as benchmark
from tests.doubt.laws import away_from_the_edge
from tests.plan.test_natural_values import ROUTES, take_route
from tests.referees import mean_given, shared

EDGE, ADJUSTED = "A <-> Y", "{K, L} -> {A, Y}; A -> Y"
IF_L = pv.Rule("L", lambda d: d.L)


@pytest.fixture(scope="module")
def law():
    graph = pv.ADMG.parse(ADJUSTED + "; U -> {A, Y}")
    return away_from_the_edge(graph, np.random.default_rng(0)).frame().eval("p = p * 1e4")


def weights(law, given, question):
    """The Riesz representer of each question."""
    p, a = mean_given(law, law.A, given), law.A
    if question == "treated":
        return (a - (1 - a) * p / (1 - p)) / np.average(a, weights=law.p)
    effect = a / p - (1 - a) / (1 - p)
    return effect * law.L if question == "rule" else effect


def moments(law, given, question):
    residual = law.Y - mean_given(law, law.Y, [*given, "A"])
    return [np.average(x**2, weights=law.p) for x in (residual, weights(law, given, question))]


QUESTIONS = {"effect": {}, "treated": {"among": {"A": 1}}, "rule": {"levels": (IF_L, 0)}}


@ROUTES
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_bound_is_the_closed_form_and_holds_the_truth(law, question, regressions, monkeypatch):
    take_route(monkeypatch, regressions)
    options = QUESTIONS[question] | {"counts": "p"}
    short, long = (moments(law, given, question) for given in (["K", "L"], ["K", "L", "U"]))
    share = max(1 - long[0] / short[0], 1 - short[1] / long[1])
    found = pv.estimate(ADJUSTED, law, "A", "Y", doubt={EDGE: share}, **options)
    reach = math.prod(short) ** 0.5
    assert found.max_bias == pytest.approx(reach * share / (1 - share) ** 0.5, rel=1e-6)
    truth = np.average(law.Y * weights(law, ["K", "L", "U"], question), weights=law.p)
    assert 1e-4 < abs(found.estimate - truth) < found.max_bias
    curve = found.sensitivity(EDGE)
    assert curve.at(curve.robustness_value).max_bias == pytest.approx(abs(found.estimate))
    without = moments(law, ["L"], question)
    row = curve.yardsticks().set_index("covariate").loc["K"]
    assert row.outcome_share == pytest.approx(without[0] / short[0] - 1, rel=1e-6)
    assert row.treatment_share == pytest.approx(short[1] / without[1] - 1, rel=1e-6)


def test_named_policies_are_doubted_as_levels_are(law):
    call, options = (ADJUSTED, law, "A", "Y"), {"counts": "p", "doubt": {EDGE: 0.05}}
    named = pv.estimate(*call, policies={"all": 1, "none": 0, "as is": {}}, **options)
    assert named.contrast("all", "none").ci() == pytest.approx(pv.estimate(*call, **options).ci())


def test_the_e_value_is_that_of_the_risk_ratio(law):
    call = ADJUSTED, law.eval("p = p * 100"), "A", "Y"
    ratio, curve = pv.estimate(*call, counts="p", scale="ratio"), pv.estimate(*call, counts="p")
    away = sorted(max(r, 1 / r) for r in (ratio.estimate, *ratio.ci()))
    expected = [r + math.sqrt(r * (r - 1)) for r in away[:2]]
    curve = curve.sensitivity(EDGE)
    assert [curve.e_value_limit, curve.e_value] == pytest.approx(expected)


@pytest.mark.parametrize("name", benchmark.FILES)
def test_doubleml_agrees_given_the_same_predictions(name):
    pytest.importorskip("doubleml")
    ours, theirs = benchmark.against_doubleml(shared(name))
    assert ours == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize(
    ("graph", "doubt", "message"),
    [
        (ADJUSTED, {EDGE: 1.0}, "below 1"),
        (ADJUSTED, {"L <-> Y": 0.1}, "only A <-> Y can"),
        (ADJUSTED, {EDGE: 0.1, "K -> Y": 0.1}, "together"),
        ("A -> L -> Y; A -> Y", {EDGE: 0.1}, "L between them"),
        ("K -> L -> A -> Y; K <-> A; K <-> Y", {EDGE: 0.1}, "does not identify this effect by one"),
    ],
)
def test_what_is_no_plain_adjustment_is_refused(graph, doubt, message):
    with pytest.raises(pv.PyrovermaError, match=message):
        pv.estimate(graph, pd.DataFrame(), "A", "Y", doubt=doubt)
