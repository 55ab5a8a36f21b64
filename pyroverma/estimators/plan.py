"""What follows from the graph alone. Plans are cached, so a graph is worked out once."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any

from pyroverma.errors import GraphError, listing
from pyroverma.graph import kernels
from pyroverma.graph.admg import ADMG
from pyroverma.graph.constraints import Constraint, Invariance, invariances, statement
from pyroverma.graph.identify import Functional, from_kernel


@dataclass(frozen=True, eq=False)
class Plan:
    """`invariances` with a kernel give directions; the others are built into `given`.

    `complete` says that they are all the constraints of the tables that the effect reads.
    """

    graph: ADMG
    given: kernels.Layout
    functional: Functional | None
    invariances: tuple[Invariance, ...]
    complete: bool
    left_out: tuple[str, ...] = ()

    @cached_property
    def statements(self) -> dict[Invariance, Constraint]:
        return {c: statement(self.graph, c) for c in self.invariances}


def given_baseline(graph: ADMG, baseline: Collection[str]) -> ADMG:
    """The graph among the other vertices, within levels of some baseline vertices."""
    inside = frozenset(v for v in baseline if v in graph.position)
    return _given_baseline(graph, graph.vertices, inside) if inside else graph


@lru_cache(maxsize=128)
def _given_baseline(graph: ADMG, order: tuple[str, ...], baseline: frozenset[str]) -> ADMG:
    for vertex in graph.ordered(baseline):
        if causes := graph.parents[vertex] - baseline:
            raise GraphError(
                f"{vertex} cannot be a baseline covariate or define subgroups: in the graph it is "
                f"caused by {listing(graph.ordered(causes))}. Leave it out of covariates= and by=."
            )
    rest = graph.subgraph(v for v in order if v not in baseline)
    # Conditioning on a collider joins the hidden causes that meet in it.
    joined = (
        frozenset().union(*(graph.siblings[v] for v in district)) - baseline
        for district in graph.districts(baseline)
    )
    arcs = [pair for ends in joined for pair in combinations(ends, 2)]
    return ADMG(rest.vertices, rest.directed, [*rest.bidirected, *arcs])


def _districts_in_play(graph: ADMG, core: frozenset[str]) -> frozenset[str]:
    # The districts' kernels vary independently, so only these can inform the effect.
    return frozenset().union(*(d for d in graph.districts() if d & core))


@lru_cache(maxsize=128)
def plan_indexed(graph: ADMG, order: tuple[str, ...], treatment: str, outcome: str) -> Plan:
    """For the indexed estimators, which assume no independence that they can do without."""
    graph = graph.subgraph(graph.ordered(graph.ancestors(outcome)))
    given = kernels.layout(graph, wide=graph.vertices)
    functional = from_kernel(graph, kernels.observed_kernel(given), treatment, outcome)
    return Plan(graph, given, functional, (), complete=False)


@lru_cache(maxsize=128)
def plan_efficient(
    graph: ADMG,
    order: tuple[str, ...],
    treatment: str,
    outcome: str,
    outcome_last: bool,
    unusable: frozenset[str],
    selection: Any,
) -> Plan:
    """For the Verma estimator. `unusable` vertices, no ancestors of the outcome, are ignored."""
    core = graph.ancestors(outcome)
    unusable = graph.descendants(unusable | (graph.children[outcome] if outcome_last else set()))
    notes = []
    if lost := _districts_in_play(graph, core) & unusable:
        notes.append(f"any that involve {listing(graph.ordered(lost))}")
    if selection != "all":
        return _plan_selected(graph, treatment, outcome, outcome_last, unusable, selection)
    graph = graph.subgraph(v for v in order if v not in unusable)
    in_play = _districts_in_play(graph, core)
    rank = {v: 0 if v in core else 1 for v in order} | ({outcome: 2} if outcome_last else {})
    graph = graph.subgraph(sorted(graph.ordered(graph.ancestors(in_play)), key=rank.__getitem__))
    given = kernels.layout(graph)
    found, too_many = _all_invariances(graph, given)
    used = tuple(c for c in found if c.vertex in in_play or c.kernel is None)
    functional = from_kernel(graph, kernels.observed_kernel(given), treatment, outcome)
    return Plan(graph, given, functional, used, not too_many, (*notes, *too_many))


def _all_invariances(graph: ADMG, given: kernels.Layout) -> tuple[list[Invariance], list[str]]:
    found, notes = [], []
    for vertex in graph.vertices:
        try:
            found += invariances(graph, vertex, given)
        except GraphError:
            found += invariances(graph, vertex, given, ordinary_only=True)
            notes.append(f"those within the district of {vertex}, which are too many to list")
    return found, notes


def _plan_selected(
    graph: ADMG,
    treatment: str,
    outcome: str,
    outcome_last: bool,
    unusable: frozenset[str],
    selection: Any,
) -> Plan:
    graph = graph.with_last(outcome) if outcome_last else graph
    chosen = _select(graph, selection, outcome)
    notes = [str(statement(graph, c)) for c in chosen if c.involved & unusable]
    chosen = [c for c in chosen if not c.involved & unusable]
    kept = graph.ancestors(frozenset([outcome]).union(*(c.involved for c in chosen)))
    graph = graph.subgraph(graph.ordered(kept))
    given = kernels.layout(graph, kept - {c.vertex for c in chosen if c.kernel is None})
    keys = {c.key for c in chosen}
    used = tuple(c for c in _all_invariances(graph, given)[0] if c.key in keys)
    # Sum the other vertices out first: pinning them would assume constraints that were not chosen.
    core = graph.ancestors(outcome)
    margin = kernels.sum_out(kernels.observed_kernel(given), kept - core)
    functional = from_kernel(graph.subgraph(graph.ordered(core)), margin, treatment, outcome)
    return Plan(graph, given, functional, used, False, tuple(notes))


def _select(graph: ADMG, selection: Any, last: str | None) -> list[Invariance]:
    found = _all_invariances(graph, kernels.layout(graph))[0]
    if selection == "verma":
        return [c for c in found if statement(graph, c).is_verma]
    by_key = {c.key: c for c in found}
    chosen = []
    for constraint in selection:
        # Vertices that have become covariates are conditioned on throughout.
        left, right, given = (
            part & graph.position.keys()
            for part in (constraint.left, constraint.right, constraint.given)
        )
        key = frozenset([frozenset(left), frozenset(right)]), frozenset(given)
        if key in by_key:
            chosen.append(by_key[key])
        elif left and right:
            source = f".constraints(last={last!r})" if last else ".constraints()"
            raise GraphError(f"{constraint} is not in the graph's list. Choose from {source}.")
    return chosen


@lru_cache(maxsize=128)
def plan_checks(graph: ADMG, order: tuple[str, ...], last: str | None, selection: Any) -> Plan:
    """For testing constraints, with no effect in view."""
    graph = graph.with_last(last) if last else graph
    given = kernels.layout(graph)
    found, too_many = _all_invariances(graph, given)
    used = found
    if selection != "all":
        keys = {c.key for c in _select(graph, selection, last)}
        given = kernels.layout(
            graph, {c.vertex for c in found if c.kernel is None and c.key not in keys}
        )
        used = [c for c in _all_invariances(graph, given)[0] if c.key in keys]
    return Plan(
        graph, given, None, tuple(used), len(used) == len(found) and not too_many, tuple(too_many)
    )
