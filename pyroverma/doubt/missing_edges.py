"""What the graph alone says of an edge that it leaves out."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import product

from pyroverma.admg import ADMG
from pyroverma.ask.question import Question, identified
from pyroverma.doubt import edges
from pyroverma.doubt.edges import Edge
from pyroverma.errors import GraphError, NotIdentifiedError, OptionError, listing
from pyroverma.graph.identify import Intervention

Pair = tuple[str, str]
_NOT_PLAIN = "can be doubted only in a plain adjustment"
_REGIME = "\0regime"  # no vertex's name


def require_doubtable(question: Question) -> None:
    """Refuse a mistake in `doubt=` before anything is fitted."""
    for edge in map(edges.parse, edges.sizes(question.options.doubt)):
        (require_adjustment if edge.hidden else _missing)(question, edge)


def doubted(question: Question, written: Iterable[str]) -> dict[Pair, str]:
    """Each missing edge that is meant, with the narrowest of the written edges that mean it."""
    meant = {text: _missing(question, edges.parse(text)) for text in written}
    return {pair: t for t in sorted(meant, key=lambda t: -len(meant[t])) for pair in meant[t]}


def _missing(question: Question, edge: Edge) -> list[Pair]:
    drawn, options = question.drawn, question.options
    baseline = [v for v in (*options.covariates, *options.by) if v not in drawn.position]
    found = edges.pairs(edge, [*drawn.vertices, *baseline])
    for tail, head in found:
        if head not in question.outcomes:
            raise OptionError(
                f"{edge} cannot be doubted: the edge must point into an outcome, and {head} is "
                f"none ({listing(question.outcomes, 12)})."
            )
        if tail in baseline:
            raise GraphError(f"{edge} is no missing edge: a covariate may already affect {head}.")
    if not (missing := [pair for pair in found if pair not in drawn.directed]):
        raise GraphError(f"The graph has the edge {edge}, so the estimate already allows for it.")
    if not (possible := [(t, h) for t, h in missing if t not in drawn.descendants(h)]):
        raise GraphError(f"The edge {edge} would make a cycle, so it cannot be doubted.")
    return possible


def joined(graph: ADMG, pairs: Iterable[Pair]) -> ADMG:
    return ADMG(graph.vertices, [*graph.directed, *pairs], graph.bidirected)


def blanket(graph: ADMG, pair: Pair) -> frozenset[str]:
    """What screens the head off from the rest of the edge's ancestors."""
    return graph.markov_blanket(pair[1], graph.ancestors(pair))


def testable(graph: ADMG, pair: Pair, later: Collection[str] = ()) -> bool:
    """Whether the edge would cost the graph a constraint, on its head or on a `later` vertex."""
    if pair[0] not in blanket(graph, pair):
        return True
    wider = joined(graph, [pair])
    return any(
        _inseparable(wider, a, b) and not _inseparable(graph, a, b)
        for a, b in product(graph.vertices, {pair[1], *later})
        if a != b
    )


def _inseparable(graph: ADMG, a: str, b: str) -> bool:
    """Whether no constraint parts two vertices: they are densely connected, as in Shpitser, Evans
    and Richardson, *Acyclic linear SEMs obey the nested Markov property*.
    """
    if any(x in graph.family(_closure(graph, {y})) for x, y in ((a, b), (b, a))):
        return True
    return b in graph.district(a, _closure(graph, {a, b}))


def _closure(graph: ADMG, kept: set[str]) -> frozenset[str]:
    """The vertices that are left when all that can be fixed, but for the `kept`, has been."""
    left = frozenset(graph.vertices)
    while True:
        inner = graph.ancestors(kept, frozenset().union(*(graph.district(v, left) for v in kept)))
        if inner == left:
            return left
        left = inner


def identifies(graph: ADMG, shapes: Iterable[Intervention]) -> bool:
    try:
        return all(identified(graph, graph.vertices, shape) for shape in shapes)
    except (NotIdentifiedError, GraphError):
        return False


def screened(graph: ADMG, pair: Pair, shapes: Collection[Intervention]) -> bool:
    """Whether the head's parents stand in for the tail, in the data and under each policy alike."""
    tail, head = pair
    parents = graph.parents[head]
    others = graph.markov_blanket(head, set(graph.vertices) - graph.descendants(head) | {head})
    assigned = {(_REGIME, a) for shape in shapes for a, _ in shape.sets}
    read = {edge for shape in shapes for edge in shape.rule_edges() if edge[0] != edge[1]}
    try:
        both = ADMG([_REGIME, *graph.vertices], graph.directed | assigned | read, graph.bidirected)
    except GraphError:  # the policies disagree on the order in time
        return False
    return tail not in others and both.m_separated(tail, {_REGIME, *others - parents}, parents)


def shortened(pairs: Sequence[Pair], graph: ADMG) -> tuple[str, ...]:
    """The edges as written, with `T[t]` for T1, T2, … where that means no other missing edge."""
    found: dict[str, None] = {}
    for pair in pairs:
        own = Edge(*pair)
        for edge in (Edge(_timed(own.tail), head) for head in (_timed(own.head), own.head)):
            meant = _meant(edge, graph)
            if pair in meant and len(meant) > 1 and meant <= set(pairs):
                own = edge
                break
        found[str(own)] = None
    return tuple(found)


def _timed(vertex: str) -> str:
    return re.sub(r"(?<=\D)\d+$", "[t]", vertex)


def _meant(edge: Edge, graph: ADMG) -> set[Pair]:
    try:
        return set(edges.pairs(edge, graph.vertices)) - graph.directed
    except GraphError:
        return set()


def require_adjustment(question: Question, edge: Edge) -> None:
    """That the edge is between the treatment and an outcome of a plain adjustment."""
    graph, treatment = question.graph, question.treatments[0]
    ends = edges.pairs(edge, [*question.drawn.vertices, *question.options.covariates])[0]
    outcome = next((y for y in question.outcomes if y in ends), question.outcomes[0])
    if frozenset(ends) in question.drawn.bidirected:
        raise GraphError(f"The graph has the edge {edge}, so the estimate already allows for it.")
    if len(question.treatments) > 1:
        raise OptionError(f"{edge} {_NOT_PLAIN}, which has one treatment.")
    if set(ends) != {treatment, outcome}:
        only = Edge(treatment, outcome, True)
        raise OptionError(f"{edge} cannot be doubted. Of hidden causes, only {only} can.")
    before = graph.ancestors(outcome)
    if between := before & graph.descendants(treatment) - {*ends, *question.options.censoring}:
        raise OptionError(
            f"{edge} {_NOT_PLAIN}, and the graph has {listing(sorted(between))} between them."
        )
    if treatment not in before or treatment in graph.district(outcome, before):
        raise OptionError(
            f"{edge} {_NOT_PLAIN}, and the graph does not identify this effect by one."
        )
