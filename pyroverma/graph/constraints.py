"""The equality constraints of the nested Markov model.

For each vertex v, start from its district among the earlier vertices, sum out one
childless member at a time, and descend into what is left of v's district. At every
step v's conditional may depend only on that district and its parents.
"""

from __future__ import annotations

import html
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import networkx as nx

from pyroverma.errors import GraphError
from pyroverma.graph import kernels
from pyroverma.graph.expression import Expression, pin
from pyroverma.graph.mixed import MixedGraph

MAX_INTRINSIC_SETS = 5_000


@dataclass(frozen=True, repr=False)
class Constraint:
    """`left ⫫ right | given`, in the law after fixing `fixed`."""

    left: frozenset[str]
    right: frozenset[str]
    given: frozenset[str] = frozenset()
    fixed: frozenset[str] = frozenset()
    order: tuple[str, ...] = field(default=(), compare=False)

    @property
    def is_verma(self) -> bool:
        """False for an ordinary conditional independence."""
        return bool(self.fixed)

    def __str__(self) -> str:
        def show(vertices: frozenset[str]) -> str:
            known = [v for v in self.order if v in vertices]
            return ", ".join(known + sorted(vertices.difference(known)))

        text = f"{show(self.left)} ⫫ {show(self.right)}"
        text += f" | {show(self.given)}" if self.given else ""
        return text + (f" after fixing {show(self.fixed)}" if self.fixed else "")

    __repr__ = __str__

    def _repr_html_(self) -> str:
        kind = "Verma" if self.is_verma else "ordinary"
        return f"<span>{html.escape(str(self))} <small>({kind})</small></span>"


@dataclass(frozen=True)
class Invariance:
    """A constraint as the engine uses it: `kernel`, the conditional of `vertex`, ignores `ignored`.

    `kernel` is None where the vertex's own table is meant: an ordinary independence of its past.
    `random` are the vertices that the kernel has not fixed.
    """

    vertex: str
    ignored: frozenset[str]
    given: frozenset[str]
    random: frozenset[str]
    kernel: Expression | None

    @property
    def key(self) -> tuple[frozenset[frozenset[str]], frozenset[str]]:
        """The two sides and the condition, which tell it from the graph's other constraints."""
        return frozenset([frozenset([self.vertex]), self.ignored]), self.given

    @property
    def involved(self) -> frozenset[str]:
        return self.ignored | self.given | self.random

    def covers(self, other: Invariance, argument: str) -> bool:
        """Whether this removes every interaction of `argument` that `other` removes."""
        return argument in self.ignored and other.ignored | other.given <= self.ignored | self.given


def invariances(
    graph: MixedGraph, vertex: str, given: kernels.Layout, ordinary_only: bool = False
) -> list[Invariance]:
    """The constraints on one vertex given the earlier ones, without those that others imply."""
    found = list(islice(_steps(graph, vertex, given), 1 if ordinary_only else None))
    found.sort(key=lambda c: (-len(c.ignored | c.given), -len(c.ignored)))
    kept: list[Invariance] = []
    for candidate in found:
        if not all(any(k.covers(candidate, t) for k in kept) for t in candidate.ignored):
            kept.append(candidate)
    return kept


def _steps(graph: MixedGraph, vertex: str, given: kernels.Layout) -> Iterator[Invariance]:
    past = frozenset(graph.vertices[: graph.position[vertex] + 1])
    top = graph.district(vertex, past)
    yield Invariance(vertex, past - graph.family(top), graph.family(top) - {vertex}, past, None)
    observed = kernels.observed_kernel({v: given[v] for v in graph.ordered(top)})
    queue, seen = deque([observed]), {top}
    while queue:
        kernel = queue.popleft()
        members = frozenset(kernel)
        for childless in [v for v in kernel if v != vertex and not graph.children[v] & members]:
            district = graph.district(vertex, members - {childless})
            family = graph.family(district)
            ignored = graph.family(members) - family - {childless}
            if not ignored and district in seen:
                continue
            margin = kernels.sum_out(kernel, {childless})
            # Every route into a district gives a constraint, though we descend into it once.
            if ignored:
                spare = graph.ordered(margin[vertex].free - family - ignored)
                conditional = pin(margin[vertex], spare)
                yield Invariance(vertex, ignored, family - {vertex}, members, conditional)
            if district not in seen:
                seen.add(district)
                _require_few(len(seen), graph.ordered(top))
                queue.append(kernels.restrict(margin, district))


def statement(graph: MixedGraph, invariance: Invariance) -> Constraint:
    """Word an invariance as an independence after as few fixings as give the same conditional."""
    vertex, ignored = frozenset([invariance.vertex]), invariance.ignored
    fixed = _fewest_fixings(graph, invariance)
    left, right = (vertex, ignored) if ignored & fixed else (ignored, vertex)
    return Constraint(left, right, invariance.given, fixed, graph.vertices)


def _fewest_fixings(graph: MixedGraph, invariance: Invariance) -> frozenset[str]:
    if invariance.kernel is None:
        return frozenset()
    arguments = invariance.ignored | invariance.given
    relevant = graph.ancestors(arguments | {invariance.vertex})
    everything = relevant - invariance.random
    edges = [edge for edge in graph.canonical_dag().edges if edge[1] in relevant]

    def same_conditional(fixed: frozenset[str]) -> bool:
        # Rules 2 and 3 of the do-calculus: a switch on each other vertex must not reach ours.
        switches = {(v,) for v in everything - (fixed & arguments)}
        dag = nx.DiGraph(edge for edge in edges if edge[1] not in fixed)
        dag.add_nodes_from(relevant)
        dag.add_edges_from((switch, switch[0]) for switch in switches)
        return bool(nx.is_d_separator(dag, {invariance.vertex}, switches, set(arguments)))

    def fixable(fixed: frozenset[str]) -> bool:
        try:
            graph.fixing_sequence(graph.ordered(fixed))
        except GraphError:
            return False
        return True

    if same_conditional(frozenset()):
        return frozenset()
    needed = everything
    for vertex in graph.ordered(everything):
        if same_conditional(needed - {vertex}):
            needed -= {vertex}
    if fixable(needed):
        return needed
    # Other vertices stand in the way. Fixing all that the kernel does not keep is always valid.
    fixed = frozenset(graph.vertices) - (invariance.random & relevant)
    while True:
        smaller = (fixed - {vertex} for vertex in graph.ordered(fixed - needed))
        found = next((s for s in smaller if fixable(s) and same_conditional(s)), None)
        if found is None:
            return fixed
        fixed = found


def find_constraints(graph: MixedGraph) -> list[Constraint]:
    if graph.fixed:
        raise GraphError("Constraints are listed for the graph before any fixing.")
    given = kernels.layout(graph)
    return [statement(graph, c) for v in graph.vertices for c in invariances(graph, v, given)]


def intrinsic_sets(graph: MixedGraph) -> list[frozenset[str]]:
    found = graph.districts()
    seen = set(found)
    for members in found:
        for childless in [v for v in graph.ordered(members) if not graph.children[v] & members]:
            for district in graph.districts(members - {childless}):
                if district not in seen:
                    seen.add(district)
                    found.append(district)
        _require_few(len(found), graph.ordered(members))
    return found


def _require_few(count: int, district: tuple[str, ...]) -> None:
    if count > MAX_INTRINSIC_SETS:
        raise GraphError(
            f"The district of {', '.join(district)} has more than {MAX_INTRINSIC_SETS:,} "
            "intrinsic sets, which is the limit for listing them or their constraints."
        )
