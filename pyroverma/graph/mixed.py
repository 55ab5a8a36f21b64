"""Acyclic directed mixed graphs, with or without fixed vertices."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import Self

import networkx as nx

from pyroverma.errors import GraphError, suggest

Names = str | Iterable[str]


def names(value: Names) -> tuple[str, ...]:
    """One name or several, as a tuple. A whole number stands for its digits, as in networkx."""
    listed = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(str(v) if isinstance(v, Integral) else v for v in listed)


def reach(
    start: Iterable[str], step: Mapping[str, frozenset[str]], within: Collection[str] | None = None
) -> frozenset[str]:
    """Everything reached from `start` by repeated steps that stay `within` a set."""
    seen = set(start)
    stack = list(seen)
    while stack:
        for other in step[stack.pop()]:
            if other not in seen and (within is None or other in within):
                seen.add(other)
                stack.append(other)
    return frozenset(seen)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class MixedGraph:
    """The structure of an ADMG: immutable, and compared by value.

    `vertices` is a topological order that keeps the given order where it can.
    `fixed` is not empty in a conditional ADMG, as `fix` returns.
    """

    vertices: tuple[str, ...]
    directed: frozenset[tuple[str, str]]
    bidirected: frozenset[frozenset[str]]
    fixed: frozenset[str]

    def __init__(
        self,
        vertices: Iterable[str] = (),
        directed: Iterable[tuple[str, str]] = (),
        bidirected: Iterable[Iterable[str]] = (),
        fixed: Iterable[str] = (),
    ) -> None:
        arrows = [(tail, head) for tail, head in directed]
        arcs = [sorted(set(pair)) for pair in bidirected]
        for arc in arcs:
            if len(arc) != 2:
                raise GraphError(f"A bidirected edge joins two different vertices, not {arc}.")
        dag = nx.DiGraph()
        dag.add_nodes_from(vertices)
        dag.add_edges_from(arrows)
        dag.add_nodes_from(v for arc in arcs for v in arc)
        for vertex in dag:
            if not isinstance(vertex, str) or not vertex:
                raise GraphError(f"A vertex needs a name that is a string, not {vertex!r}.")
        object.__setattr__(self, "vertices", _topological(dag))
        object.__setattr__(self, "directed", frozenset(arrows))
        object.__setattr__(self, "bidirected", frozenset(map(frozenset, arcs)))
        object.__setattr__(self, "fixed", frozenset(fixed))

    def _value(self) -> tuple[object, ...]:
        return frozenset(self.vertices), self.directed, self.bidirected, self.fixed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixedGraph) and self._value() == other._value()

    def __hash__(self) -> int:
        return hash(self._value())

    @cached_property
    def position(self) -> Mapping[str, int]:
        return {v: i for i, v in enumerate(self.vertices)}

    @cached_property
    def parents(self) -> Mapping[str, frozenset[str]]:
        return self._adjacency((head, tail) for tail, head in self.directed)

    @cached_property
    def children(self) -> Mapping[str, frozenset[str]]:
        return self._adjacency(self.directed)

    @cached_property
    def siblings(self) -> Mapping[str, frozenset[str]]:
        return self._adjacency(p for a, b in self.bidirected for p in ((a, b), (b, a)))

    def _adjacency(self, pairs: Iterable[tuple[str, str]]) -> dict[str, frozenset[str]]:
        found: dict[str, set[str]] = {v: set() for v in self.vertices}
        for vertex, other in pairs:
            found[vertex].add(other)
        return {v: frozenset(others) for v, others in found.items()}

    def require(self, vertices: Names) -> tuple[str, ...]:
        """The names as a tuple, or a `GraphError` for the first that is no vertex."""
        found = names(vertices)
        for v in found:
            if v not in self.position:
                raise GraphError(
                    f"{v!r} is not an observed vertex of the graph. {suggest(v, self.vertices)}"
                )
        return found

    def ordered(self, vertices: Iterable[str]) -> tuple[str, ...]:
        """The vertices in topological order."""
        return tuple(sorted(vertices, key=self.position.__getitem__))

    def ancestors(self, vertices: Names, within: Collection[str] | None = None) -> frozenset[str]:
        """The vertices and their ancestors, by paths that stay `within` a set."""
        return reach(self.require(vertices), self.parents, within)

    def descendants(self, vertices: Names) -> frozenset[str]:
        """The vertices and their descendants."""
        return reach(self.require(vertices), self.children)

    def district(self, vertex: str, within: Collection[str] | None = None) -> frozenset[str]:
        """The vertices joined to this one by bidirected paths that stay `within` a set."""
        return reach(self.require(vertex), self.siblings, within)

    def districts(self, within: Collection[str] | None = None) -> list[frozenset[str]]:
        """The districts of the vertices that are not fixed, or of a subgraph."""
        inside = set(self.vertices if within is None else within) - self.fixed
        found = []
        for vertex in self.vertices:
            if vertex in inside:
                found.append(self.district(vertex, inside))
                inside -= found[-1]
        return found

    def confounded_sets(self) -> list[tuple[str, ...]]:
        """The largest sets in which every pair is joined by a bidirected edge."""
        cliques = nx.find_cliques(nx.Graph(list(map(tuple, self.bidirected))))
        return sorted(map(self.ordered, cliques))

    def family(self, vertices: Collection[str]) -> frozenset[str]:
        """The vertices and their parents."""
        return frozenset(vertices).union(*(self.parents[v] for v in vertices))

    def markov_blanket(self, vertex: str, within: Collection[str] | None = None) -> frozenset[str]:
        """The vertex's district and that district's parents, without the vertex."""
        return self.family(self.district(vertex, within)) - {vertex}

    def fixable(self, vertex: str) -> bool:
        """Whether the vertex is random and has no other descendant in its district."""
        return vertex not in self.fixed and not self._obstacles(vertex, self.position)

    def _obstacles(self, vertex: str, random: Collection[str]) -> frozenset[str]:
        return self.district(vertex, random) & reach([vertex], self.children, random) - {vertex}

    def fixing_sequence(self, vertices: Names) -> tuple[str, ...]:
        """An order in which the vertices can be fixed: the given one, where it is valid."""
        left, sequence = list(dict.fromkeys(self.require(vertices))), []
        for vertex in self.fixed.intersection(left):
            raise GraphError(f"{vertex} is already fixed.")
        random = set(self.vertices)
        while left:
            found = next((v for v in left if not self._obstacles(v, random)), None)
            if found is None:
                raise GraphError(
                    f"{left[0]} cannot be fixed: its district holds its descendant "
                    f"{', '.join(self.ordered(self._obstacles(left[0], random)))}."
                )
            left.remove(found)
            random.remove(found)
            sequence.append(found)
        return tuple(sequence)

    def fix(self, *vertices: str) -> Self:
        """The conditional ADMG after fixing the vertices."""
        self.fixing_sequence(vertices)
        return type(self)(
            self.vertices,
            (edge for edge in self.directed if edge[1] not in vertices),
            (edge for edge in self.bidirected if edge.isdisjoint(vertices)),
            self.fixed.union(vertices),
        )

    def subgraph(self, vertices: Iterable[str]) -> Self:
        """The induced subgraph, ordered as given where the edges allow."""
        order = tuple(vertices)
        keep = frozenset(order)
        return type(self)(
            order,
            (edge for edge in self.directed if keep.issuperset(edge)),
            (edge for edge in self.bidirected if edge <= keep),
            self.fixed & keep,
        )

    def project(self, latent: Names) -> Self:
        """The latent projection onto the other vertices."""
        hidden = frozenset(self.require(latent))
        # The observed vertices that a vertex is, or points to through latents alone.
        ends: dict[str, frozenset[str]] = {}
        for v in reversed(self.vertices):
            below = frozenset().union(*(ends[c] for c in self.children[v]))
            ends[v] = below if v in hidden else frozenset([v])
        arcs = [pair for v in hidden for pair in combinations(ends[v], 2)]
        arcs += [(x, y) for a, b in self.bidirected for x in ends[a] for y in ends[b] if x != y]
        return type(self)(
            (v for v in self.vertices if v not in hidden),
            ((t, end) for t, h in self.directed if t not in hidden for end in ends[h]),
            arcs,
            self.fixed - hidden,
        )

    def canonical_dag(self) -> nx.DiGraph:
        """The DAG with one latent for each bidirected edge; the edge itself names it."""
        dag = nx.DiGraph(list(self.directed))
        dag.add_nodes_from(self.vertices)
        dag.add_edges_from((edge, v) for edge in self.bidirected for v in edge)
        return dag

    def m_separated(self, left: Names, right: Names, given: Names = ()) -> bool:
        """Whether `given` blocks every path. Fixed vertices on neither side count as given."""
        a, b, c = (set(self.require(part)) for part in (left, right, given))
        if a & b or a & c or b & c:
            raise GraphError("The three sets of an m-separation must not overlap.")
        return bool(nx.is_d_separator(self.canonical_dag(), a, b, c | (self.fixed - a - b)))

    def with_last(self, vertex: str) -> Self:
        """The same graph, ordered so that only its own descendants follow the vertex."""
        return self.subgraph(sorted(self.vertices, key=self.descendants(vertex).__contains__))


def visits_of(graph: MixedGraph) -> dict[str, int]:
    """The visit of each vertex that is named as in `drug2`, if the graph repeats over visits."""
    parts = {v: m for v in graph.vertices if (m := re.fullmatch(r"(.*\D)(\d{1,3})", v))}
    stems = Counter(m[1] for m in parts.values())
    visit = {v: int(m[2]) for v, m in parts.items() if stems[m[1]] > 1}
    forward = all(visit[a] <= visit[b] for a, b in graph.directed if a in visit and b in visit)
    return visit if forward and sum(count > 1 for count in stems.values()) > 1 else {}


def _topological(dag: nx.DiGraph) -> tuple[str, ...]:
    given = {v: i for i, v in enumerate(dag)}
    if all(given[tail] < given[head] for tail, head in dag.edges):
        return tuple(given)
    try:
        return tuple(nx.lexicographical_topological_sort(dag, key=given.__getitem__))
    except nx.NetworkXUnfeasible:
        cycle = [tail for tail, _ in nx.find_cycle(dag)]
        raise GraphError(
            f"The graph has a cycle: {' -> '.join([*cycle, cycle[0]])}. Remove one of these arrows."
        ) from None
