"""Each doubted vertex's direct effect on the outcome, as one more estimate by regressions.

An estimator's own moments read only those who followed its policy. The graph says more: with the
treatments that reach the outcome held, a change in the vertex does nothing. Drawing those
treatments at random, about as often as they are given, lets everyone speak to that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyroverma.doubt.missing_edges import identifies, joined
from pyroverma.doubt.probes import Fitted, Values, present
from pyroverma.errors import NotIdentifiedError
from pyroverma.fit.regression_fits import RegressionFitter
from pyroverma.graph.compiling import NeedsDensity
from pyroverma.graph.identify import Intervention
from pyroverma.plan.assignments import Assignment
from pyroverma.plan.estimands import Estimands, Term
from pyroverma.plan.kinds import Kind
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.plan.regression_planning import for_effect
from pyroverma.plan.simplifying import Simplified
from pyroverma.read.grids import Grid
from pyroverma.read.records import Records
from pyroverma.read.schema import Column
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.regression_scoring import RegressionScorer, caps_for, expand

_REMEMBERED = 2  # earlier treatments that a random one follows, which keeps its weights mild


@dataclass(frozen=True, eq=False, kw_only=True)
class _Tabled(Assignment):
    """`weights` has an axis for each of the `reads`, and the level. It may be a contrast."""

    weights: Tensor

    def _chances(self, grid: Grid) -> Tensor:
        return self.weights[tuple(grid[column.name] for column in self.reads)]


def direct_effects(fitted: Fitted, vertices: Sequence[str]) -> Values | None:
    """One-step terms, (record, effect), for those of the vertices whose effects are identified.

    None by tables, whose directions span them already.
    """
    found = fitted.efficient
    if not isinstance(found, RegressionEstimators):
        return None
    fitter = found.fitted.fitter
    try:
        design = _design(fitted, found.design, fitter.training.records, vertices)
    except (NotIdentifiedError, NeedsDensity):
        return None
    if design is None:
        return None
    rows = RegressionFitter(design, fitter.training, fitter.kind, fitter.options).fit()
    learnt = fitter.kind is Kind.ML
    caps = caps_for(expand(rows), max(fitted.table.data.rows, 10)) if learnt else {}
    scorer = RegressionScorer(design, rows.at(rows.records.take(torch.arange(1))), caps)
    return partial(_effects, scorer)


def _effects(scorer: RegressionScorer, records: Records) -> Tensor:
    return scorer.values(records)[:, : len(scorer.design.contrasts)]


def _design(
    fitted: Fitted, own: RegressionDesign, records: Records, vertices: Sequence[str]
) -> RegressionDesign | None:
    plan, table = fitted.plan, own.table
    assert plan.outcome is not None and plan.basis is not None
    graph, staying = plan.graph, dict.fromkeys(plan.losses)
    shape = Intervention.of(dict.fromkeys(plan.treatments) | staying, plan.outcome)
    natural, assigned = shape.reach(graph)
    held = graph.ordered(assigned - staying.keys())
    tails = graph.ordered(
        v
        for v in vertices
        if table.discrete(v)
        and v not in natural | assigned
        and identifies(
            joined(graph, [(v, plan.outcome)]),
            [Intervention.of(dict.fromkeys([v, *held]) | staying, plan.outcome)],
        )
    )
    if not tails or plan.simple:  # one treatment's index values leave no one out
        return None
    earlier = {a: held[max(i - _REMEMBERED, 0) : i] for i, a in enumerate(held)}
    earlier |= dict.fromkeys(tails, ())
    columns = {v: tuple(map(table.column, (*earlier[v], v))) for v in earlier}
    drawn = {}
    for a in held:
        ended = graph.ancestors(a) & {*plan.losses, *plan.events}
        weight = records.weight * present([table.column(v) for v in ended], records)
        counts = records.counts({c.name: c.size for c in columns[a]}, weight) + 1e-9
        drawn[a] = (counts / counts.sum(-1, keepdim=True)).unsqueeze(-2)
    reads = tuple((v, (*earlier[v], v)) for v in earlier)
    shape = Intervention((*reads, *staying.items()), plan.outcome)
    lost = {v: Assignment(table.column(v), table.column(v).level(0)) for v in staying}
    terms = []
    for tail in tails:
        later, levels = graph.descendants(tail), torch.eye(table.column(tail).size).double()
        for contrast in levels[1:] - levels[0]:
            weights = {a: drawn[a] for a in held if a in later} | {tail: contrast}
            policy = {v: _assignment(columns[v], weights.get(v)) for v in columns}
            terms.append(Term(shape, policy | lost, {}))
    places = tuple((i,) for i in range(len(terms)))
    arms = plan.estimands.arms[:1] * len(terms) if plan.estimands else ()
    each = torch.eye(len(terms), dtype=torch.float64)
    estimands = Estimands(arms, (), places, "difference", tuple(terms), each, None)
    wider = joined(graph, [(v, plan.outcome) for v in tails])
    simple = Simplified(wider, table, plan.losses, plan.events)
    options = replace(plan.options, constraints=(), index=None)
    design = for_effect(simple, estimands, plan.outcome, plan.basis, options, g_formula=False)
    return replace(design, fixed=(), directions={}, independences=())


def _assignment(columns: tuple[Column, ...], weights: Tensor | None) -> Assignment:
    """Of the last of the columns. Without `weights` it keeps its natural value."""
    sizes = [column.size for column in columns]
    weights = torch.eye(sizes[-1], dtype=torch.float64) if weights is None else weights
    return _Tabled(columns[-1], reads=columns, weights=weights.expand(*sizes, -1))
