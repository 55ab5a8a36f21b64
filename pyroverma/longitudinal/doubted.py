"""Doubted edges of a graph over visits, as constants in the outcome of each visit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import GraphError, suggest
from pyroverma.graph.template import Term, When
from pyroverma.graph.text import parse_template
from pyroverma.graph.timeline import Timeline, Vertex, members, vertices_of
from pyroverma.longitudinal.moments import Constant
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.roles import resolved
from pyroverma.longitudinal.routes import Route, Router


def _arrows(edge: str, router: Router, cohort: Cohort) -> list[tuple[int, int]]:
    timeline, outcome = router.timeline, router.roles.target.term
    written = parse_template(edge).edges[0]
    tail, head = (
        term if Vertex(term.variable) in timeline.index else resolved(term, cohort)
        for term in (written.tail, written.head)
    )
    for name in (term.variable for term in (tail, head) if term.variable not in timeline.series):
        raise GraphError(
            f"The doubted edge {edge} names {name!r}, which is not an observed variable of the "
            f"graph. {suggest(name, timeline.series)}"
        )
    if head.variable != outcome.variable or tail.variable in router.roles.endings:
        raise GraphError(
            f"{edge} cannot be doubted. Only an edge from a column into {outcome} can."
        )
    pairs = (
        (timeline.index.get(a, -1), timeline.index.get(b, -1))
        for step in range(len(timeline.numbers))
        for a in vertices_of(tail, step, timeline.numbers)
        for b in vertices_of(head, step, timeline.numbers)
    )
    arrows = [(a, b) for a, b in dict.fromkeys(pairs) if 0 <= a < b]
    if not arrows:
        raise GraphError(
            f"The doubted edge {edge} joins no variable to an outcome that follows it."
        )
    if not (missing := [(a, b) for a, b in arrows if not timeline.parents[b] >> a & 1]):
        raise GraphError(f"The graph has the edge {edge}, so there is nothing to doubt.")
    return missing


def constants_of(
    edges: Sequence[str], router: Router, cohort: Cohort, settings: Sequence[Mapping[int, Setting]]
) -> tuple[list[Constant], Timeline]:
    """Also the graph that has all those edges."""
    timeline, found = router.timeline, dict[tuple[int, int], Constant]()
    parents = list(timeline.parents)
    for edge in edges:
        for tail, head in _arrows(edge, router, cohort):
            parents[head] |= 1 << tail
            name = f"{timeline.name(tail)} -> {timeline.name(head)}"
            if (tail, head) in found:
                raise GraphError(
                    f"{name} is doubted twice: by {found[tail, head].edge} and {edge}."
                )
            assigned = all(tail in own for own in settings)
            found[tail, head] = Constant(edge, name, tail, timeline.steps[head], assigned)
    live = [constant for constant in found.values() if constant.step < router.visits]
    return live, replace(timeline, parents=tuple(parents))


def _written(name: str, lag: int | None) -> str:
    quoted = name if name.replace(".", "_").isidentifier() else '"' + name.replace('"', r"\"") + '"'
    return str(Term(quoted) if lag is None else Term(quoted, When.LAG, lag))


def at_stake(routes: Sequence[Route], router: Router) -> tuple[dict[str, str], dict[str, str]]:
    """By treatment, the nearest missing edge into the outcome that a gain is borrowed from: for
    those that are freed, and for those that the weights forget.
    """
    timeline, outcome = router.timeline, router.roles.target.term
    head = _written(outcome.variable, 0 if outcome.repeats else None)
    freed, forgotten = dict[str, int | None](), dict[str, int | None]()
    for route in routes:
        for found, pairs in ((freed, _freed(route, timeline)), (forgotten, _forgotten(route))):
            for i, step in pairs:
                name, own = timeline.vertices[i]
                j = timeline.index.get(
                    Vertex(outcome.variable, step if outcome.repeats else None), 0
                )
                lag = None if own is None else (step - own) * outcome.repeats
                if i < j and not timeline.parents[j] >> i & 1:
                    found[name] = lag if lag is None else min(lag, found.get(name, lag) or 0)
    first, second = (
        {name: f"{_written(name, lag)} -> {head}" for name, lag in found.items()}
        for found in (freed, forgotten)
    )
    return first, {name: edge for name, edge in second.items() if name not in first}


def _freed(route: Route, timeline: Timeline) -> Iterator[tuple[int, int]]:
    return ((setting.vertex, timeline.steps[setting.vertex]) for setting in route.freed)


def _forgotten(route: Route) -> Iterator[tuple[int, int]]:
    waiting = 0
    for stage, gone in zip(route.stages, route.forgotten if route.forgets else ()):
        yield from ((i, stage.step) for i in members(waiting & gone))
        waiting = waiting & ~gone | stage.known & ~stage.frontier
