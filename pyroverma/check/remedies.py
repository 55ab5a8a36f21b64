"""The edges that would remove a rejected constraint, and what they would cost."""

from dataclasses import dataclass

from pyroverma.admg import ADMG
from pyroverma.errors import GraphError, NotIdentifiedError
from pyroverma.graph import kernels
from pyroverma.graph.constraints import Invariance, invariances
from pyroverma.graph.identify import Intervention, identify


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
    invariance: Invariance, graph: ADMG, effects: list[Intervention]
) -> tuple[Remedy, ...]:
    """Direct effects, or hidden common causes, between the two sides of the constraint."""
    pairs = [(other, invariance.vertex) for other in graph.ordered(invariance.ignored)]
    found: list[Remedy] = []
    if not invariance.ignored | {invariance.vertex} <= graph.position.keys():
        return ()
    for arrow, directed, bidirected in ((" -> ", pairs, []), (" <-> ", [], pairs)):
        try:
            wider = ADMG(
                graph.vertices, [*graph.directed, *directed], [*graph.bidirected, *bidirected]
            )
        except GraphError:  # the arrow would make a cycle
            continue
        if directed or not _remains(invariance, wider):
            identified = _identified(wider, effects) if effects else None
            found.append(Remedy(tuple(map(arrow.join, pairs)), identified))
    return tuple(found)


def _remains(invariance: Invariance, graph: ADMG) -> bool:
    graph = graph.with_last(invariance.vertex)
    try:
        left = invariances(graph, invariance.vertex, kernels.layout(graph))
    except GraphError:
        return True
    return any(c.ignored & invariance.ignored for c in left)


def _identified(graph: ADMG, effects: list[Intervention]) -> bool:
    try:
        for effect in effects:
            identify(graph, effect)
    except (NotIdentifiedError, GraphError):
        return False
    return True
