"""The parameters of the discrete nested Markov model.

They follow Evans and Richardson, *Smooth, identifiable supermodels of discrete DAG models with
latent variables*: one table q(head | tail) for each intrinsic set, without the head's last levels.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

from pyroverma.errors import DataError, GraphError, listing
from pyroverma.graph.constraints import intrinsic_sets
from pyroverma.graph.mixed import MixedGraph

MOST_CELLS, MOST_PARAMETERS, LARGEST_DISTRICT = 1 << 14, 2500, 8
MOST_JOINT_CELLS = 1 << 20
Head = frozenset[str]


def head_of(graph: MixedGraph, members: frozenset[str]) -> Head:
    return frozenset(v for v in members if not graph.children[v] & members)


@lru_cache(maxsize=64)
def tails(graph: MixedGraph) -> dict[Head, frozenset[str]]:
    """Each intrinsic set's childless members, with the parents of the whole set."""
    return {(head := head_of(graph, s)): graph.family(s) - head for s in intrinsic_sets(graph)}


def dimension(
    graph: MixedGraph, levels: Mapping[str, int], within: frozenset[str] | None = None
) -> int:
    """The number of free parameters, in the whole model or in one district."""
    return sum(
        math.prod(levels[v] - 1 for v in head) * math.prod(levels[v] for v in tail)
        for head, tail in tails(graph).items()
        if within is None or head <= within
    )


@lru_cache(maxsize=64)
def _intrinsic(graph: MixedGraph) -> dict[Head, frozenset[str]]:
    return {head_of(graph, s): s for s in intrinsic_sets(graph)}


def partition(graph: MixedGraph, vertices: frozenset[str]) -> list[Head]:
    """The heads that a set of vertices falls into: the greatest first, and so on with the rest."""
    sets, found = _intrinsic(graph), []
    while vertices:
        inside = [head for head in sets if head <= vertices]
        greatest = [h for h in inside if not any(sets[h] < sets[other] for other in inside)]
        found += greatest
        vertices = vertices.difference(*greatest)
    return found


def require_small(graph: MixedGraph, levels: Mapping[str, int]) -> None:
    if (joint := math.prod(levels[v] for v in graph.vertices)) > MOST_JOINT_CELLS:
        raise DataError(
            f"The table of {listing(graph.vertices, 12)} has {joint:,} cells, and the limit for "
            f"fitting the nested model is {MOST_JOINT_CELLS:,}. Merge levels, or leave out "
            "vertices."
        )
    districts = graph.districts()
    for district in districts:
        cells = math.prod(levels[v] for v in graph.family(district))
        named = listing(graph.ordered(district), 12)
        if len(district) > LARGEST_DISTRICT or cells > MOST_CELLS:
            raise DataError(
                f"The district of {named} has {len(district)} vertices and, with its parents, "
                f"{cells:,} cells. The limits for fitting the nested model are {LARGEST_DISTRICT} "
                f"and {MOST_CELLS:,}. Merge levels, or leave out vertices."
            )
    for district in (d for d in districts if len(d) > 1):
        if (count := dimension(graph, levels, district)) > MOST_PARAMETERS:
            raise DataError(
                f"The district of {listing(graph.ordered(district), 12)} has {count:,} parameters, "
                f"and the limit for fitting the nested model is {MOST_PARAMETERS:,}."
            )


def is_small(graph: MixedGraph, levels: Mapping[str, int]) -> bool:
    """Whether a fit is quick enough to be made unasked."""
    try:
        require_small(graph, levels)
    except (DataError, GraphError):
        return False
    joined = (d for d in graph.districts() if len(d) > 1)
    return all(dimension(graph, levels, d) <= MOST_PARAMETERS // 4 for d in joined)
