"""The graph of a question over the cohort's visits, with what it leaves undrawn filled in."""

from collections.abc import Mapping, Sequence

from pyroverma.ask.options import Options
from pyroverma.errors import GraphError, suggest
from pyroverma.graph.template import Term, When
from pyroverma.graph.timeline import Outline, Timeline, Turn, Vertex, lay_out, union
from pyroverma.longitudinal.roles import Measure, Roles
from pyroverma.longitudinal.variables import Unseen, Variable


def _turns(roles: Roles, variables: Mapping[str, Variable]) -> dict[str, Turn]:
    """Treatments come in the order in which they were listed, each followed by its results."""
    turns = {name: Turn.MEASUREMENT for name in variables if name not in roles.treated}
    turns |= {term.variable: Turn.COVARIATE for term in roles.covariates}
    for treatment in roles.treated:
        turns[treatment] = Turn.TREATMENT
        for name, variable in variables.items():
            if variable.test and (variable.test.variable, variable.test.lag) == (treatment, 0):
                del turns[name]
                turns[name] = Turn.TREATMENT
    outcome = roles.target.term
    acts_at_once = outcome in roles.covariates or any(
        tail.variable == outcome.variable and tail[1:] == head[1:] and not bidirected
        for tail, head, bidirected in roles.template.edges
    )
    if roles.target.measure is Measure.MEAN and not acts_at_once:
        turns[outcome.variable] = Turn.OUTCOME
    endings = {roles.lost: Turn.LOSS, roles.competing: Turn.COMPETING, roles.event: Turn.OUTCOME}
    return turns | {name: turn for name, turn in endings.items() if name}


def timeline_of(
    roles: Roles, variables: Mapping[str, Variable], numbers: Sequence[int], options: Options
) -> Timeline:
    """It runs a little past the last visit, so that no visit is treated as the last: what is found
    for one then does not depend on how many follow.
    """
    template, outcome, last = roles.template, roles.target.term, len(numbers) - 1
    terms = template.terms
    goes_on = outcome.repeats and (not terms or any(term.repeats for term in terms))
    beyond = (2 + max(template.depth, min(options.memory or 0, last))) * goes_on
    top = max([*numbers, *(term.number for term in terms if term.when is When.AT)])
    drawn = {term.variable for term in terms}
    endings = [Term(name, When.LAG) for name in roles.endings]
    undrawn = [term for term in roles.covariates if term.variable not in drawn]
    unknown = [term for term in (*roles.treatments, outcome) if term.variable not in drawn]
    for term in (t for t in unknown if terms and t not in endings):
        raise GraphError(f"{term.variable} is not in the graph. {suggest(term.variable, drawn)}")
    undrawn += [Term(t.variable, When.LAG) if t.when is When.AT else t for t in unknown]
    general = (t.variable for t in roles.covariates if t in undrawn or t.when is When.ONCE)
    outline = Outline(
        (*numbers, *range(top + 1, top + 1 + beyond)),
        _turns(roles, variables),
        (*undrawn, *endings),
        frozenset(general),
        frozenset(roles.endings),
        frozenset([roles.lost, *[roles.competing or ""] * (options.effect == "direct")]),
        options.memory,
        {outcome.variable: last},
    )
    timeline = lay_out(template, outline)
    _require_order(timeline, roles, outline)
    return timeline


def carried_results(
    variables: Mapping[str, Variable], timeline: Timeline
) -> dict[str, tuple[str, int]]:
    """As `Router.carried`."""
    return {
        name: (test.variable, test.lag)
        for name, variable in variables.items()
        if (test := variable.test)
        and test.unseen is Unseen.CARRIED
        and union(timeline.siblings, timeline.series[name])
    }


def _require_order(timeline: Timeline, roles: Roles, outline: Outline) -> None:
    ended: tuple[int, Turn, int] = (-1, Turn.COVARIATE, 0)
    treated = None
    for vertex, i in timeline.index.items():
        step, turn = timeline.steps[i], outline.turns[vertex.variable]
        if step == ended[0] and turn < ended[1]:
            raise GraphError(
                f"The graph puts {timeline.name(i)} after {timeline.name(ended[2])}. Within a "
                "visit the order is measurements, treatments, loss, competing event, event."
            )
        if turn >= Turn.LOSS:
            ended = step, turn, i
        if treated is None and vertex.variable in roles.treated:
            treated = timeline.name(i)
        if treated and vertex == Vertex(vertex.variable) and turn is Turn.COVARIATE:
            raise GraphError(
                f"{vertex.variable} cannot be a baseline covariate or define subgroups: in the "
                f"graph it comes after {treated}. Leave it out of covariates= and by=."
            )
