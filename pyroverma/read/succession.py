"""What comes after each loss and each event, in a table with a row for each person.

The graph decides, and then the visits in the names. Among the rest, the order within a visit is a
cohort's, unless a column is blank for those who end there, and so cannot have come first.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import networkx as nx

from pyroverma.graph.mixed import MixedGraph

_VISIT = re.compile(r"\d+$")


def visit_of(name: str) -> int | None:
    return int(found[0]) if (found := _VISIT.search(name)) else None


def succession(
    graph: MixedGraph,
    losses: Sequence[str],
    events: Sequence[str],
    outcomes: Sequence[str],
    emptied: Collection[tuple[str, str]],
) -> dict[str, tuple[str, ...]]:
    """The losses and events in order of time, each with the vertices that follow it.

    `emptied` pairs a loss or an event with a vertex that it is seen to leave blank.
    """
    order = nx.DiGraph(list(graph.directed))
    order.add_nodes_from(graph.vertices)
    visit = _visits(graph.vertices, losses, outcomes)
    markers = [*losses, *events]
    last = max((visit[m] for m in markers if m in visit), default=0) + 1

    def later(a: str, b: str) -> bool:
        return a in visit and b in visit and visit[a] < visit[b] <= last

    def put(marker: str, followers: Iterable[str]) -> None:
        before = nx.ancestors(order, marker) | {marker}
        order.add_edges_from((marker, v) for v in followers if v not in before)

    for i, event in enumerate(events):
        put(event, events[i + 1 :])
    for marker in markers:
        put(marker, (v for v in graph.vertices if later(marker, v)))
    for marker in markers:
        put(marker, (v for v in graph.vertices if (marker, v) in emptied and not later(v, marker)))
    for loss in losses:
        same = [y for y in outcomes if loss in visit and visit.get(y) == visit[loss]]
        put(loss, [*same, *(y for y in outcomes[-1:] if not later(y, loss))])
    after = {marker: graph.ordered(nx.descendants(order, marker)) for marker in markers}
    # A vertex has more descendants than any of them has.
    return dict(sorted(after.items(), key=lambda item: -len(item[1])))


def _visits(
    vertices: Sequence[str], losses: Sequence[str], outcomes: Sequence[str]
) -> Mapping[str, int]:
    """Each numbered vertex's visit. Where C0 goes with Y1, an outcome has its loss's number."""
    visit = {v: number for v in vertices if (number := visit_of(v)) is not None}
    if len(losses) == len(outcomes) and all(v in visit for v in (*losses, *outcomes)):
        numbers = sorted(visit[loss] for loss in losses)
        if all(visit[y] == number + 1 for y, number in zip(outcomes, numbers)):
            visit |= dict(zip(outcomes, numbers))
    return visit
