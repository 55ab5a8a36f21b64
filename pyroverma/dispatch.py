"""Which analysis a call goes to: a plain table's or a cohort's."""

import warnings
from dataclasses import replace
from functools import partial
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
from pyroverma.longitudinal.routes import NotSequential
from pyroverma.longitudinal.writing_out import written_out
from pyroverma.plan.routing import NeedsSequential
from pyroverma.present.results import Estimates
from pyroverma.read.frames import as_frame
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
        return _as_cohort(data, *call)
    graph = _adjustment(treatment, outcome, options) if source is None else source
    try:
        return answer_table(graph, data, *call)
    except NeedsSequential as refusal:
        if options.censoring or options.among or len(names(outcome or ())) > 1:
            raise
        try:
            return answer_cohort(graph, _seen_once(data), *call)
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


def _seen_once(data: Any) -> Cohort:
    frame = as_frame(data).assign(**{"row number": 1, "only visit": 1})
    frame["row number"] = frame["row number"].cumsum()
    return Cohort(frame, id="row number", visit="only visit")


def _as_cohort(
    table: Any,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> Estimates:
    lost = options.censoring[0] if len(options.censoring) == 1 else options.censoring or None
    make = partial(Cohort, table, lost=lost, missing_values=options.missing_values or None)
    outcomes, event = names(outcome or ()), None
    if len(outcomes) == 1 and reference(outcomes[0]).lag == 0:
        with warnings.catch_warnings(action="ignore"):  # they come again below
            event = outcomes[0] if _ends(make(), outcomes[0]) else None
    cohort = make(event=event)
    options = replace(options, censoring=())
    return answer_cohort(None, cohort, treatment, outcome, options, everything)


def _ends(cohort: Cohort, outcome: str) -> bool:
    """Whether it is 0 or 1, and never 0 after a 1: in a plain table, that is an event."""
    values = cohort.per_visit(reference(outcome).variable)
    happened = values.isin([1]).groupby(cohort.person).cummax()
    return bool(values.dropna().isin([0, 1]).all() and not (happened & values.isin([0])).any())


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
    graph, wide, losses = written_out(timeline, roles, cohort, visits)
    term, steps = roles.target.term, range(visits) if cohort.event else roles.target.steps
    each = [f"{term.variable}{cohort.numbers[step]}" for step in steps]
    outcomes = each if term.repeats else term.variable
    baseline = (c.variable for c in roles.covariates if not c.repeats)
    covariates = tuple(name for name in baseline if name not in options.by)
    options = replace(options, covariates=covariates, censoring=losses)
    treatments = [str(t) if t.repeats else _plain(t) for t in roles.treatments]
    found = answer_table(graph, wide, treatments, outcomes, options, everything)
    one = (
        found[outcome]
        if isinstance(outcome, str) and outcome in outcomes and term.repeats
        else found
    )
    return one if isinstance(one, Estimates) else Estimates({(): one})


def _plain(term: Term) -> str:
    return str(term).replace("[", "").replace("]", "")
