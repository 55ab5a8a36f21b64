"""The constants that missing edges would add, and which edges a result leans on."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyroverma.doubt import missing_edges
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.missing_edges import Pair, identifies, joined
from pyroverma.doubt.probes import (
    Cause,
    Fitted,
)
from pyroverma.errors import GraphError, OptionError
from pyroverma.plan.planning import Plan


class Constant(NamedTuple):
    """`testable` says that the edge would break a constraint."""

    edge: str
    cause: Cause
    head: str
    harmless: bool
    testable: bool

    @property
    def pair(self) -> Pair:
        return self.cause.vertex, self.head

    @property
    def name(self) -> str:
        column, level = self.cause.column, self.cause.level
        own = "" if level is None or column.size == 2 else f" = {(column.labels or ())[level]}"
        return f"{column.name}{own} -> {self.head}"


def causes_of(plan: Plan, vertex: str) -> list[Cause]:
    """A quantity has an effect for each unit. Each label but the first has one of its own."""
    found = []
    for column in plan.blocks[vertex]:
        labelled = column.discrete and (column.size <= 2 or column.numbers() is None)
        levels: Sequence[int | None] = range(1, column.size) if labelled else [None]
        found += [Cause(vertex, column, level) for level in levels]
    return found


def harmless(fitted: Fitted, pair: Pair) -> bool:
    """Whether the graph shows that the edge would cause no bias."""
    plan, (tail, head) = fitted.plan, pair
    assert plan.estimands is not None and plan.outcome is not None
    graph, shapes = plan.graph, list(plan.estimands.shapes)
    if tail not in graph.position or (head == plan.outcome and fitted.adjusts_for(tail)):
        return True
    if not missing_edges.testable(graph, pair, [plan.outcome]):
        return identifies(joined(graph, [pair]), shapes)
    last = head == plan.outcome and tail not in fitted.ignored
    return last and missing_edges.screened(graph, pair, shapes)


def at_stake(fitted: Fitted, gains: bool) -> tuple[str, ...]:
    """Edges from the treatments and the index, or failing those from what else gives a gain.

    On a risk curve each points into the next event.
    """
    plan, drawn = fitted.plan, fitted.question.drawn
    assert plan.estimands is not None and plan.outcome is not None
    graph, outcome, shapes = plan.graph, plan.outcome, plan.estimands.shapes
    heads = graph.ordered([*plan.events, outcome])
    unfit = {*plan.losses, *plan.events, *graph.descendants(outcome), *graph.parents[outcome]}
    first = fitted.ignored.union(plan.treatments if gains else ())
    for tails in (first, graph.ancestors(outcome) if gains else frozenset()):
        pairs = [
            (v, next(y for y in heads if y not in graph.ancestors(v)))
            for v in graph.ordered(tails - unfit)
            if v in drawn.position
        ]
        pairs = [p for p in pairs if missing_edges.testable(graph, p) and not harmless(fitted, p)]
        # An edge that would undo the identification puts more than the precision at stake.
        spare = [p for p in pairs if identifies(joined(graph, [p]), shapes)]
        if pairs:
            return missing_edges.shortened(spare or pairs, drawn)
    return ()


def constants_of(fitted: Fitted, written: Iterable[str]) -> tuple[Constant, ...]:
    """There are none if they would neither do harm nor show in the data."""
    plan, graph, outcome, found = fitted.plan, fitted.plan.graph, fitted.plan.outcome or "", []
    for (tail, head), edge in missing_edges.doubted(fitted.question, written).items():
        if tail not in graph.position or head not in fitted.modelled | {outcome}:
            continue  # it is adjusted for, or comes after this outcome
        if head not in (outcome, *plan.events):
            raise OptionError(f"{edge} cannot be doubted while {outcome} is estimated too.")
        if tail in graph.descendants(head):
            raise GraphError(f"{Edge(tail, head)} cannot be doubted: {tail} comes later.")
        if tail not in (*plan.losses, *plan.events):  # which are 0 for all who count
            facts = (
                harmless(fitted, (tail, head)),
                missing_edges.testable(graph, (tail, head), [outcome]),
            )
            found += [Constant(edge, cause, head, *facts) for cause in causes_of(plan, tail)]
    return () if all(c.harmless and not c.testable for c in found) else tuple(found)
