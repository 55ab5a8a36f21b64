"""Rules that read their treatment's natural value, against interventions on latent models."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch

import pyroverma as pv
from tests.referees import LatentLaw, law_frame, random_admg

ROUTES = pytest.mark.parametrize("regressions", [False, True], ids=["tables", "regressions"])


def take_route(monkeypatch, regressions):
    monkeypatch.setattr("pyroverma.plan.routing._regressions_first", lambda *_: regressions)


def as_rule(reads, table):
    def chances(d):
        rows = table[tuple(d[v].to_numpy().astype(int) for v in reads)]
        return {level: rows[..., level] for level in range(table.shape[-1])}

    return pv.Rule(reads, chances)


def intervened(law, tables, outcome, factors=None, among=None):
    """The outcome's mean, where each treatment gains a vertex that its children read instead."""
    place, operands = law.vertices.index, []
    assigned = {place(a): len(law.factors) + k for k, a in enumerate(tables)}
    for table, (_, axes) in zip(factors or [torch.tensor(t) for t, _ in law.factors], law.factors):
        operands += [table, [assigned.get(p, p) for p in axes[:-1]] + axes[-1:]]
    for a, (reads, table) in tables.items():
        axes = [place(v) if v == a else assigned.get(place(v), place(v)) for v in reads]
        operands += [torch.tensor(table), [*axes, assigned[place(a)]]]
    for a, level in (among or {}).items():
        operands += [torch.eye(law.levels[place(a)]).double()[level], [place(a)]]
    p = torch.einsum(*operands, [place(outcome)])
    return p @ torch.arange(len(p)).double() / p.sum()


def cramer_rao(law, tables, outcome):
    """The bound in the latent model, or None if laws that look alike differ in the mean."""
    logits = [torch.tensor(table).log().requires_grad_() for table, _ in law.factors]
    factors = [each.softmax(-1) for each in logits]
    operands = [part for f, (_, axes) in zip(factors, law.factors) for part in (f, axes)]
    p = torch.einsum(*operands, list(range(len(law.vertices)))).flatten()
    outputs = torch.cat([p, intervened(law, tables, outcome, factors)[None]])
    identity = torch.eye(len(outputs)).double()
    slopes = torch.autograd.grad(outputs, logits, identity, is_grads_batched=True)
    slopes = torch.cat([each.flatten(1) for each in slopes], 1).numpy()
    scores, wanted = (slopes[:-1] / p.detach().sqrt().numpy()[:, None]).T, slopes[-1]
    influence = np.linalg.lstsq(scores, wanted, rcond=1e-10)[0]
    return influence @ influence if abs(scores @ influence - wanted).max() < 1e-9 else None


def random_question(rng, levels):
    graph = random_admg(rng, 5, 0.6, 0.2)
    treatments = [f"V{i}" for i in sorted(rng.choice(4, rng.integers(1, 3), replace=False))]
    law, tables = LatentLaw(graph, rng, dict.fromkeys(treatments[:1], levels)), {}
    for a in treatments:
        place = law.vertices.index(a)
        reads = [v for v in law.vertices[:place] if rng.random() < 0.3]
        reads += [a] * bool(a == treatments[0] or rng.random() < 0.7)
        shape = [law.levels[law.vertices.index(v)] for v in reads]
        tables[a] = reads, rng.dirichlet([1] * law.levels[place], shape)
    return graph, law, tables


def estimate(graph, law, tables, outcome="V4", **options):
    policy = {a: as_rule(*given) for a, given in tables.items()}
    return pv.estimate(
        graph, law.frame(), list(policy), outcome, levels=policy, counts="p", **options
    )


@ROUTES
@pytest.mark.parametrize("levels", [2, 3])
def test_random_rules_equal_the_intervention_or_are_not_identified(
    levels, regressions, monkeypatch
):
    take_route(monkeypatch, regressions)
    rng, answered = np.random.default_rng(levels), []
    for _ in range(QUESTIONS := 25):
        graph, law, tables = random_question(rng, levels)
        try:
            found = estimate(graph, law, tables)
        except pv.NotIdentifiedError:
            assert regressions or cramer_rao(law, tables, "V4") is None, (graph, tables)
            continue
        answered.append(graph)
        truth = float(intervened(law, tables, "V4"))
        assert found.estimate == pytest.approx(truth, abs=1e-8), (graph, tables)
    assert QUESTIONS / 3 < len(answered) < QUESTIONS


GRAPHS = {
    "adjustment": ("L -> {A, Y}; A -> Y", ["L", "A"]),
    "front door": ("A -> M -> Y; A <-> Y", ["A"]),
    "a Verma constraint": ("Z -> A -> M -> Y; Z -> M; A <-> Y", ["Z", "A"]),
    "an instrument of no use": ("Z -> A -> Y; L -> {A, Y}", ["A"]),
    "napkin, by cases": ("W -> Z -> A -> Y; W <-> A; W <-> Y", ["A"]),
}


@pytest.mark.parametrize(("text", "reads"), GRAPHS.values(), ids=GRAPHS)
def test_the_variance_is_the_bound(text, reads):
    rng, graph = np.random.default_rng(0), pv.ADMG.parse(text)
    law = LatentLaw(graph, rng)
    tables = {"A": (reads, rng.dirichlet([1, 1], [2] * len(reads)))}
    found = estimate(graph, law, tables, "Y")
    assert found.estimate == pytest.approx(float(intervened(law, tables, "Y")), abs=1e-8)
    assert found.se**2 * found.n == pytest.approx(cramer_rao(law, tables, "Y"), rel=1e-5)


@ROUTES
@pytest.mark.parametrize("name", ["adjustment", "front door", "napkin, by cases"])
def test_among_the_treated(name, regressions, monkeypatch):
    take_route(monkeypatch, regressions)
    (text, reads), rng = GRAPHS[name], np.random.default_rng(1)
    law = LatentLaw(pv.ADMG.parse(text), rng)
    tables = {"A": (reads, rng.dirichlet([1, 1], [2] * len(reads)))}
    truth = float(intervened(law, tables, "Y", among={"A": 1}))
    assert estimate(text, law, tables, "Y", among={"A": 1}).estimate == pytest.approx(
        truth, abs=1e-8
    )


VISITS = "{L[t-1], A[t-1]} -> {L[t], A[t]}; L[t] -> A[t]; {L[t], A[t]} -> Y"
HIGH = pv.Rule(["L[t]"], lambda d: d["L[t]"] == 1)


def grace(visit, high, given, natural):
    first = high.index(1) if 1 in high else np.inf
    return 1 if 1 in given or visit >= first + 1 else natural if visit >= first else 0


def window(visit, high, given, natural):
    waited = given[::-1].index(1) + 1 if visit else 3
    return 1 if waited >= 3 else natural if waited >= 2 else 0


def loose_window(visit, high, given, natural):
    return natural if given[-1:] == [1] else 1


def as_tables(protocol, visits):
    """A protocol as it would be carried out, on each whole history."""
    tables = {}
    for t in range(visits):
        reads = [f"{v}{k + 1}" for v in "LA" for k in range(t + 1)]
        table = np.zeros([2] * (len(reads) + 1))
        for cell in product((0, 1), repeat=len(reads)):
            high, given = list(cell[: t + 1]), list(cell[t + 1 : -1])
            possible = protocol is not window or not t or 1 in given
            table[*cell, protocol(t, high, given, cell[-1]) if possible else 0] = 1
        tables[f"A{t + 1}"] = reads, table
    return tables


PROTOCOLS = {
    "grace": (pv.start_when(HIGH, grace=1), grace),
    "window": (pv.every(2, 3), window),
    "loose window": (pv.every(1, 2), loose_window),
}


@ROUTES
def test_protocols_equal_the_intervention_or_are_refused(regressions, monkeypatch):
    take_route(monkeypatch, regressions)
    rng, plain, answered = np.random.default_rng(0), pv.ADMG.parse(VISITS, visits=3), 0
    pairs = [(a, b) for a in plain.vertices for b in plain.vertices if a < b]
    for _ in range(QUESTIONS := 8):
        arrows = [edge for edge in sorted(plain.directed) if rng.random() < 0.8]
        graph = pv.ADMG(plain.vertices, arrows, [p for p in pairs if rng.random() < 0.1])
        law = LatentLaw(graph, rng)
        for protocol, by_hand in PROTOCOLS.values():
            try:
                found = pv.estimate(graph, law.frame(), "A[t]", "Y", levels=protocol, counts="p")
            except pv.NotIdentifiedError:
                continue
            answered += 1
            truth = float(intervened(law, as_tables(by_hand, 3), "Y"))
            assert found.estimate == pytest.approx(truth, abs=1e-8), (graph, protocol)
    assert QUESTIONS < answered < 3 * QUESTIONS


def test_both_routes_have_one_influence_function(monkeypatch):
    graph = pv.ADMG.parse("{L[<t], A[<t]} -> {L[t], A[t]}; L[t] -> A[t]; {L[t], A[t]} -> Y", 2)
    rng = np.random.default_rng(0)
    law = LatentLaw(graph, rng, {"A1": 3, "A2": 3})
    lower = np.eye(3)[[0, 0, 1]]
    tables = {"A1": (["A1"], lower), "A2": (["A2"], lower)}
    for regressions in (False, True):
        take_route(monkeypatch, regressions)
        found = estimate(graph, law, tables, "Y")
        assert found.se**2 * found.n == pytest.approx(cramer_rao(law, tables, "Y"), rel=1e-6)


def test_a_grace_period_with_losses_and_a_risk_curve():
    text = "{L[t-1], A[t-1]} -> {L[t], A[t]}; L[t] -> A[t]; {L[t], A[t]} -> {lost[t], Y[t]}"
    graph = pv.ADMG.parse(text + "; L[t] <-> Y[t]", visits=2)
    law, tables = LatentLaw(graph, np.random.default_rng(0)), as_tables(grace, 2)
    data = law.frame()
    data.loc[data.Y1 == 1, ["L2", "A2", "lost2", "Y2"]] = [np.nan, np.nan, np.nan, 1]
    data.loc[data.lost1 == 1, ["Y1", "L2", "A2", "lost2", "Y2"]] = np.nan
    data.loc[data.lost2 == 1, "Y2"] = np.nan
    found = pv.estimate(
        graph, data, "A[t]", "Y[t]", censoring="lost[t]", levels=PROTOCOLS["grace"][0], counts="p"
    )
    assert found["Y1"].estimate == pytest.approx(float(intervened(law, tables, "Y1")), abs=1e-8)
    spared = 1 - float(intervened(law, tables, "Y1"))
    risk = 1 - spared * (1 - float(intervened(law, tables, "Y2", among={"Y1": 0})))
    assert found["Y2"].estimate == pytest.approx(risk, abs=1e-8)


def test_right_regressions_make_up_for_wrong_models_of_the_treatments(monkeypatch):
    """The natural value is each row's own, and is never drawn from such a model."""
    take_route(monkeypatch, True)
    rows = law_frame(["L", "A1", "M", "A2", "noise"], [3, 2, 2, 2, 2], np.zeros(48))
    first, second = np.array([0.2, 0.8, 0.3])[rows.L], np.array([0.1, 0.9, 0.9])[rows.L]
    rows["p"] = 1000 * np.where(rows.A1, first, 1 - first) * np.where(rows.A2, second, 1 - second)
    rows["Y"] = rows.L + rows.A1 + rows.M + 2 * rows.A2 + rows.noise
    natural_or_toss = as_rule(["L", "A2"], np.array([np.eye(2), np.full((2, 2), 0.5), np.eye(2)]))
    found = pv.estimate(
        "A1 -> M -> {A2, Y}; {A1, A2} -> Y",
        rows,
        ["A1", "A2"],
        "Y",
        levels={"A1": 1, "A2": natural_or_toss},
        covariates="L",
        continuous=["L", "Y"],
        counts="p",
        nuisance="glm",
        inference="wald",
    )
    assert found.estimate == pytest.approx(1 + 1 + 0.5 + 2 * 0.5 + 0.5, abs=1e-6)


def test_the_formula_marks_the_natural_value():
    formula = pv.ADMG.parse("L -> {A, Y}; A -> Y").identify({"A": pv.Rule("A", abs)}, "Y")
    assert "π(A | A°)" in str(formula) and "p(A° | L)" in str(formula)
    assert r"A^{\circ}" in formula.latex()


def test_a_level_may_be_identified_where_a_rule_on_the_natural_value_is_not():
    napkin = pv.ADMG.parse(GRAPHS["napkin, by cases"][0])
    data = LatentLaw(napkin, np.random.default_rng(0), {"A": 3}).frame()
    pv.estimate(napkin, data, "A", "Y", counts="p")
    lower = pv.Rule("A", lambda d: np.maximum(d.A - 1, 0))
    with pytest.raises(pv.NotIdentifiedError, match=r"natural value of A .* both A and Y"):
        pv.estimate(napkin, data, "A", "Y", levels=lower, counts="p")


def test_a_sum_of_formulas_is_said_to_be_one():
    napkin = pv.ADMG.parse(GRAPHS["napkin, by cases"][0])
    data, flip = (
        LatentLaw(napkin, np.random.default_rng(0)).frame(),
        pv.Rule("A", lambda d: 1 - d.A),
    )
    with pytest.raises(pv.NotIdentifiedError, match="two levels of A"):
        napkin.identify({"A": flip}, "Y")
    assert (
        "sum of formulas" in pv.estimate(napkin, data, "A", "Y", levels=flip, counts="p").notes[0]
    )


def test_a_shift_out_of_the_data_is_named():
    data = LatentLaw(pv.ADMG.parse(VISITS, visits=2), np.random.default_rng(0)).frame()
    higher = pv.Rule(["A[t]", "t"], lambda d: d["A[t]"] + (d.t == 2))
    with pytest.raises(pv.DataError, match=r"rule for A2 .*'up'.* 2"):
        pv.estimate(
            pv.ADMG.parse(VISITS, 2), data, "A[t]", "Y", policies={"up": higher}, counts="p"
        )


@pytest.mark.parametrize(
    ("graph", "treatment", "policy", "message"),
    [
        ("A1 -> A2 -> Y", "a_[t]", 1, r"no such observed vertex.*A\[t\]"),
        ("A1 -> A2 -> A11 -> Y", "A[t]", 1, "not evenly spaced"),
        ("A1 -> A2 -> Y", "A[t-1]", 1, r"write A\[t\]"),
        ("A1 -> A2 -> Y", "A[t]", {"A3": 1}, "A3"),
        ("A1 -> A2 -> Y", "A[t]", HIGH, "reads 'L1'"),
        ("L1 -> A -> Y", "A", HIGH, "belongs to no visit"),
        ("L0 -> A1 -> L1 -> A2 -> Y", "A[t]", pv.Rule("L[t-1]", abs), "the graph has L0"),
    ],
)
def test_a_name_over_visits_that_fits_no_vertices_is_refused(graph, treatment, policy, message):
    with pytest.raises(pv.PyrovermaError, match=message):
        pv.estimate(graph, pd.DataFrame(), treatment, "Y", levels=policy)
