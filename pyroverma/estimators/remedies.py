"""The edges that would remove a rejected constraint, and what they would cost."""

from dataclasses import dataclass

from pyroverma.errors import GraphError, NotIdentifiedError
from pyroverma.graph import kernels
from pyroverma.graph.admg import ADMG
from pyroverma.graph.constraints import Invariance, invariances


@dataclass(frozen=True)
class Remedy:
    """`identified` is None when no effect is in question."""

    edges: tuple[str, ...]
    identified: bool | None

    def __str__(self) -> str:
        text = f"Adding {' and '.join(self.edges)} would remove it"
        if self.identified is None:
            return text + "."
        return text + (
            ", and the effect would still be identified."
            if self.identified
            else ", but the effect would then not be identified."
        )


def remedies(
    invariance: Invariance, graph: ADMG, treatment: str | None, outcome: str | None
) -> tuple[Remedy, ...]:
    """Direct effects, or hidden common causes, between the two sides of the constraint."""
    pairs = [(other, invariance.vertex) for other in graph.ordered(invariance.ignored)]
    found = []
    for arrow, directed, bidirected in ((" -> ", pairs, []), (" <-> ", [], pairs)):
        wider = ADMG(graph.vertices, [*graph.directed, *directed], [*graph.bidirected, *bidirected])
        if directed or not _remains(invariance, wider):
            identified = _identified(wider, treatment, outcome) if treatment and outcome else None
            found.append(Remedy(tuple(map(arrow.join, pairs)), identified))
    return tuple(found)


def _remains(invariance: Invariance, graph: ADMG) -> bool:
    graph = graph.with_last(invariance.vertex)
    try:
        left = invariances(graph, invariance.vertex, kernels.layout(graph))
    except GraphError:
        return True
    return any(c.ignored & invariance.ignored for c in left)


def _identified(graph: ADMG, treatment: str, outcome: str) -> bool:
    try:
        graph.identify(treatment, outcome)
    except NotIdentifiedError:
        return False
    return True
