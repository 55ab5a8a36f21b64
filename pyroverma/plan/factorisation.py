"""What follows from the graph alone: its tables, functionals and constraints. It is cached."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from pyroverma.admg import ADMG
from pyroverma.errors import GraphError, NotIdentifiedError, listing
from pyroverma.graph import kernels
from pyroverma.graph.constraints import Constraint, Invariance, invariances, statement
from pyroverma.graph.identify import Functional, Intervention, from_kernel

Shapes = tuple[Intervention, ...]


@dataclass(frozen=True, eq=False)
class Factorisation:
    """`invariances` with a kernel give directions; the others are built into `given`.

    `complete` says that they are all the constraints of the tables that the effect reads.
    """

    graph: ADMG
    given: kernels.Layout
    functionals: Mapping[Intervention, Functional]
    invariances: tuple[Invariance, ...]
    complete: bool
    left_out: tuple[str, ...] = ()

    @cached_property
    def statements(self) -> dict[Invariance, Constraint]:
        return {c: statement(self.graph, c) for c in self.invariances}

    @cached_property
    def index(self) -> tuple[str, ...]:
        return self.graph.ordered({v for f in self.functionals.values() for v in f.index})

    @cached_property
    def core(self) -> frozenset[str]:
        return core_of(self.graph, self.functionals)


def core_of(graph: ADMG, shapes: Iterable[Intervention], idle: bool = False) -> frozenset[str]:
    """The vertices whose tables the functionals may read."""
    return graph.ancestors({v for shape in shapes for v in shape.reach(graph, idle)[0]})


def _functionals(
    graph: ADMG, kernel: kernels.Kernel, shapes: Shapes
) -> dict[Intervention, Functional]:
    return {shape: from_kernel(graph, kernel, shape) for shape in shapes}


def g_formula(graph: ADMG, kernel: kernels.Kernel, shape: Intervention) -> Functional:
    """The formula that sets every treatment as the policy does, even one that no longer matters."""
    try:
        return from_kernel(graph, kernel, shape, coarse=True, idle=True)
    except NotIdentifiedError:
        return from_kernel(graph, kernel, shape, coarse=True)


def _districts_in_play(graph: ADMG, core: frozenset[str]) -> frozenset[str]:
    # The districts' kernels vary independently, so only these can inform the effect.
    return frozenset().union(*(d for d in graph.districts() if d & core))


@lru_cache(maxsize=128)
def for_indexed(graph: ADMG, order: tuple[str, ...], shapes: Shapes) -> Factorisation:
    """For the indexed estimators, which assume no independence that they can do without."""
    graph = graph.subgraph(graph.ordered(core_of(graph, shapes)))
    given = kernels.layout(graph, wide=graph.vertices)
    functionals = _functionals(graph, kernels.observed_kernel(given), shapes)
    return Factorisation(graph, given, functionals, (), complete=False)


@lru_cache(maxsize=128)
def for_g_formula(graph: ADMG, order: tuple[str, ...], shapes: Shapes, wide: bool) -> Factorisation:
    graph = graph.subgraph(graph.ordered(core_of(graph, shapes, idle=True)))
    given = kernels.layout(graph, wide=graph.vertices if wide else ())
    functionals = {s: g_formula(graph, kernels.observed_kernel(given), s) for s in shapes}
    return Factorisation(graph, given, functionals, (), complete=False)


@lru_cache(maxsize=128)
def for_efficient(
    graph: ADMG,
    order: tuple[str, ...],
    shapes: Shapes,
    outcome: str,
    outcome_last: bool,
    unusable: frozenset[str],
    selection: Any,
) -> Factorisation:
    """For the Verma estimator. `unusable` vertices, no ancestors of the outcome, are ignored."""
    core = core_of(graph, shapes)
    unusable = graph.descendants(unusable | (graph.children[outcome] if outcome_last else set()))
    notes = []
    if lost := _districts_in_play(graph, core) & unusable:
        notes.append(f"any that involve {listing(graph.ordered(lost))}")
    if selection != "all":
        return _for_selected(graph, shapes, outcome, outcome_last, unusable, selection)
    graph = graph.subgraph(v for v in order if v not in unusable)
    in_play = _districts_in_play(graph, core)
    rank = {v: 0 if v in core else 1 for v in order} | ({outcome: 2} if outcome_last else {})
    graph = graph.subgraph(sorted(graph.ordered(graph.ancestors(in_play)), key=rank.__getitem__))
    given = kernels.layout(graph)
    found, too_many = all_invariances(graph, given)
    used = tuple(c for c in found if c.vertex in in_play or c.kernel is None)
    functionals = _functionals(graph, kernels.observed_kernel(given), shapes)
    return Factorisation(graph, given, functionals, used, not too_many, (*notes, *too_many))


def all_invariances(graph: ADMG, given: kernels.Layout) -> tuple[list[Invariance], list[str]]:
    found, notes = [], []
    for vertex in graph.vertices:
        try:
            found += invariances(graph, vertex, given)
        except GraphError:
            found += invariances(graph, vertex, given, ordinary_only=True)
            notes.append(f"those within the district of {vertex}, which are too many to list")
    return found, notes


def _for_selected(
    graph: ADMG,
    shapes: Shapes,
    outcome: str,
    outcome_last: bool,
    unusable: frozenset[str],
    selection: Any,
) -> Factorisation:
    graph = graph.with_last(outcome) if outcome_last else graph
    chosen = select(graph, selection, outcome)
    notes = [str(statement(graph, c)) for c in chosen if c.involved & unusable]
    chosen = [c for c in chosen if not c.involved & unusable]
    core = core_of(graph, shapes)
    kept = graph.ancestors(core.union(*(c.involved for c in chosen)))
    graph = graph.subgraph(graph.ordered(kept))
    given = kernels.layout(graph, kept - {c.vertex for c in chosen if c.kernel is None})
    keys = {c.key for c in chosen}
    used = tuple(c for c in all_invariances(graph, given)[0] if c.key in keys)
    # Sum the other vertices out first: pinning them would assume constraints that were not chosen.
    margin = kernels.sum_out(kernels.observed_kernel(given), kept - core)
    functionals = _functionals(graph.subgraph(graph.ordered(core)), margin, shapes)
    return Factorisation(graph, given, functionals, used, False, tuple(notes))


def select(graph: ADMG, selection: Any, last: str | None) -> list[Invariance]:
    found = all_invariances(graph, kernels.layout(graph))[0]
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
def for_checks(
    graph: ADMG, order: tuple[str, ...], last: str | None, selection: Any
) -> Factorisation:
    """For testing constraints, with no effect in view."""
    graph = graph.with_last(last) if last else graph
    given = kernels.layout(graph)
    found, too_many = all_invariances(graph, given)
    used = found
    if selection != "all":
        keys = {c.key for c in select(graph, selection, last)}
        given = kernels.layout(
            graph, {c.vertex for c in found if c.kernel is None and c.key not in keys}
        )
        used = [c for c in all_invariances(graph, given)[0] if c.key in keys]
    return Factorisation(
        graph, given, {}, tuple(used), len(used) == len(found) and not too_many, tuple(too_many)
    )
