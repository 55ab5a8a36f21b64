"""Conditioning a graph on baseline covariates."""

from collections.abc import Collection
from functools import lru_cache
from itertools import combinations
from typing import TypeVar

from pyroverma.errors import GraphError, listing
from pyroverma.graph.mixed import MixedGraph

Graph = TypeVar("Graph", bound=MixedGraph)


def given_baseline(graph: Graph, baseline: Collection[str]) -> Graph:
    """The graph among the other vertices, within levels of some baseline vertices."""
    inside = frozenset(v for v in baseline if v in graph.position)
    return _given_baseline(graph, graph.vertices, inside) if inside else graph


@lru_cache(maxsize=128)
def _given_baseline(graph: Graph, order: tuple[str, ...], baseline: frozenset[str]) -> Graph:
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
    return type(graph)(rest.vertices, rest.directed, [*rest.bidirected, *arcs])
