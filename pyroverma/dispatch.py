"""Which analysis a call goes to: a plain table's or a cohort's."""

from dataclasses import replace
from itertools import combinations
from typing import Any

from pyroverma.admg import ADMG, GraphSource
from pyroverma.ask.options import Options
from pyroverma.ask.policies import reference
from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort_analysis import answer_cohort
from pyroverma.errors import OptionError
from pyroverma.graph.mixed import Names, names
from pyroverma.graph.template import Term
from pyroverma.graph.timeline import members
from pyroverma.longitudinal.routes import NotSequential
from pyroverma.plan.routing import NeedsSequential
from pyroverma.present.results import Estimates
from pyroverma.table_analysis import answer_table

_MOST_VISITS_UNROLLED = 12  # the general algorithm's cost grows with the square of the visits


def answer(
    source: GraphSource | None,
    data: Any,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> Estimates:
    """A cohort is adjusted for visit by visit. Where that does not identify the effect, another
    formula may, and it is written out as a table. A table's doses are shifted as a cohort's are.
    """
    call = treatment, outcome, options, everything
    if isinstance(data, Cohort):
        try:
            return answer_cohort(source, data, *call)
        except NotSequential as refusal:
            return _as_table(refusal, data, *call)
    written = (*names(treatment or ()), *names(outcome or ()), *options.covariates)
    if source is None and any(reference(name).lag is not None for name in written):
        return _as_cohort(source, data, *call)
    graph = _adjustment(treatment, outcome, options) if source is None else source
    try:
        return answer_table(graph, data, *call)
    except NeedsSequential as refusal:
        if not options.policies and "levels" not in options.changed():
            raise
        try:
            return _as_cohort(source, data, *call)
        except NotSequential:
            raise refusal from None


def _adjustment(treatment: Names | None, outcome: Names | None, options: Options) -> ADMG:
    """Treatments, losses and outcomes, each of which may affect all that follow it."""
    if treatment is None or outcome is None:
        raise OptionError(
            "With no graph, name the treatment (--treatment) and the outcome (--outcome). For a "
            "risk over time, pass a pv.Cohort."
        )
    losses, outcomes = options.censoring, names(outcome)
    if len(outcomes) > 1 and len(losses) == len(outcomes):
        later = [name for pair in zip(losses, outcomes) for name in pair]
    else:
        later = [*losses, *outcomes]
    order = list(dict.fromkeys([*names(treatment), *later]))
    return ADMG(order, combinations(order, 2))


def _as_cohort(
    source: GraphSource | None,
    table: Any,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> Estimates:
    lost = options.censoring[0] if len(options.censoring) == 1 else options.censoring or None
    cohort = Cohort(table, lost=lost, missing_values=options.missing_values or None)
    options = replace(options, censoring=())
    return answer_cohort(source, cohort, treatment, outcome, options, everything)


def _as_table(
    refusal: NotSequential,
    cohort: Cohort,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> Estimates:
    timeline, roles = refusal.timeline, refusal.roles
    visits = roles.target.steps[-1] + 1
    if visits > _MOST_VISITS_UNROLLED or roles.competing or not cohort.in_memory:
        raise NotSequential(
            f"{refusal} Formulas other than adjustment are tried only for up to "
            f"{_MOST_VISITS_UNROLLED} visits, in memory and with no competing event.",
            timeline,
            roles,
        ) from None
    wide, covariates = cohort.to_wide(), [c.variable for c in roles.covariates if not c.repeats]
    unused = {*covariates, *[roles.lost] * (not cohort.at_risk().lost.any())}
    kept = {
        i: timeline.name(i)
        for vertex, i in timeline.index.items()
        if timeline.steps[i] < visits and vertex.variable not in unused
    }
    arrows, arcs = (
        [(kept[j], kept[i]) for i in kept for j in members(ends[i]) if j in kept]
        for ends in (timeline.parents, timeline.siblings)
    )
    losses = [name for i, name in kept.items() if timeline.vertices[i].variable == roles.lost]
    term, by = roles.target.term, options.by
    steps = range(visits) if cohort.event else roles.target.steps
    outcomes = (
        [f"{term.variable}{cohort.numbers[s]}" for s in steps] if term.repeats else term.variable
    )
    options = replace(
        options, covariates=tuple(c for c in covariates if c not in by), censoring=tuple(losses)
    )
    treatments = [str(t) if t.repeats else _plain(t) for t in roles.treatments]
    graph = ADMG(kept.values(), arrows, arcs)
    found = answer_table(graph, wide, treatments, outcomes, options, everything)
    one = (
        found[outcome]
        if isinstance(outcome, str) and outcome in outcomes and term.repeats
        else found
    )
    return one if isinstance(one, Estimates) else Estimates({(): one})


def _plain(term: Term) -> str:
    return str(term).replace("[", "").replace("]", "")
