"""A cohort's analysis in plain words."""

import re
from collections.abc import Iterator, Sequence

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import listing
from pyroverma.graph.template import Term, When
from pyroverma.longitudinal.quantities import Quantity
from pyroverma.longitudinal.roles import Measure, Roles
from pyroverma.longitudinal.tallies import Reading, Tally
from pyroverma.plan.kinds import is_parametric
from pyroverma.present.clock import Clock
from pyroverma.present.labels import Labels


def name(quantity: Quantity, roles: Roles, cohort: Cohort) -> str:
    """As a result's `outcome` and keys have it, such as `death12`."""
    term, number = roles.target.term, cohort.numbers[quantity.step]
    own = f"{term.variable}{number}" if term.repeats else term.variable
    own = f"visits without {term.variable} to {number}" if quantity.lasting else own
    if not quantity.own:
        return f"total {quantity.costs[0][0]} to {number}"
    return own + "".join(f" {'+−'[cost < 0]} {abs(cost):g} × {c}" for c, cost in quantity.costs)


def quantity(quantity: Quantity, reading: Reading, labels: Labels, clock: Clock) -> str:
    """As a sentence has it, such as "risk of death by visit 12"."""
    target, end = reading.roles.target, clock.end(quantity.step)
    outcome = labels.titled(target.term.variable)
    if not quantity.own:
        return f"expected total of {labels.variable(quantity.costs[0][0])} up to {end}"
    if quantity.lasting:
        each = f"{clock.noun}s" if clock.length in (None, 1) else f"intervals of {clock.span(1)}"
        return f"expected number of {each} completed without {outcome} up to {end}"
    when = f" by {end}" if target.measure is Measure.RISK else f" at {clock.visit(quantity.step)}"
    costs = "".join(
        f" {'less' if cost < 0 else 'plus'} {abs(cost):g} for each {labels.variable(column)}"
        for column, cost in quantity.costs
    )
    return (
        f"{'risk' if reading.is_risk else 'mean'} of {outcome}{when * target.term.repeats}{costs}"
    )


def adjusted(roles: Roles, options: Options, labels: Labels, clock: Clock) -> list[str]:
    """What the treatments are adjusted for, beyond a graph. One at baseline has no later cause."""
    terms = [c for c in roles.covariates if c.variable not in options.by]
    if all(t.when is When.ONCE for t in roles.treatments):
        terms = [Term(c.variable) if c.repeats else c for c in terms]
    once = [labels.name(str(c)) for c in terms if not c.repeats]
    each = [labels.name(c.variable) for c in terms if c.repeats]
    found = [f"{listing(once, 60)} at baseline"] * bool(once)
    return found + [f"{listing(each, 60)} at each {clock.noun}"] * bool(each)


def models(options: Options) -> str:
    kind = "glm" if is_parametric(options.nuisance) and not options.models else "ml"
    theirs = [f"{v}: {type(m).__name__}" for v, m in options.models.items() if hasattr(m, "fit")]
    how = "penalised regressions with curves and products" if kind == "ml" else "linear terms"
    return (
        f"{kind} ({'; '.join([f'{how}, pooled over visits', *theirs])}; {options.fold_count} folds)"
    )


def inference(options: Options, is_risk: bool) -> str:
    by = f", by clusters of {options.cluster}" * bool(options.cluster)
    return f"influence function{by}" + ", with score intervals for risks" * is_risk


def assumed(
    reading: Reading, cohort: Cohort, options: Options, labels: Labels, clock: Clock
) -> Iterator[str]:
    """What is taken for granted, beyond a graph."""
    roles, competing = reading.roles, labels.name(reading.roles.competing)
    if not roles.template.terms and roles.treatments:
        given = adjusted(roles, options, labels, clock)
        given += ["earlier treatment"] * any(t.repeats for t in roles.treatments)
        treated = listing(map(labels.name, roles.treated))
        treated += ", given " * bool(given)
        yield f"Nothing unmeasured confounds {treated}{'; and '.join(given)}."
    if options.memory is not None:
        last = "last visit" if options.memory == 1 else f"last {options.memory} visits"
        yield f"Each variable depends on the baseline and the {last} alone."
    if cohort.at_risk().lost.any():
        each = [labels.name(c.variable) for c in roles.covariates if c.repeats]
        yield (
            "The estimate is for a world where no one is lost. Loss depends only on what was "
            f"measured before it{f', which includes {listing(each, 60)}' * bool(each)}."
        )
    if roles.competing and options.effect == "direct":
        yield (
            f"This is the direct effect: the risk were {competing} eliminated. "
            "That depends only on what was measured before it."
        )
    elif roles.competing:
        yield (
            f"This is the total effect: {competing} happens, and prevents "
            f"{labels.name(roles.event)}. effect='direct' eliminates it."
        )
    if reading.carried:
        counts = listing(
            (f"{labels.name(name)} ({count:,})" for name, count in reading.carried.items()), 30
        )
        yield (
            f"Blanks in {counts} took the person's last value, or with none the median, and an "
            "indicator. Treatment and loss did not depend on the values that were not recorded."
        )


def _applies(note: str, reading: Reading) -> bool:
    """Blanks in columns that the analysis never reads are nothing to it."""
    blank = re.match(r"Some rows leave a column blank \((.*)\)\.", note)
    return not blank or " more" in blank[1] or any(c in blank[1] for c in reading.roles.columns)


def notes(tally: Tally, cohort: Cohort, steps: Sequence[int], labels: Labels) -> Iterator[str]:
    reading = tally.reading
    yield from (note for note in cohort.notes if _applies(note, reading))
    yield from reading.notes
    if reading.carried:
        yield f"{sum(reading.carried.values()):,} missing values were carried forward or filled in."
    if reading.aliases:
        names = listing(f"{code} is {name!r}" for code, name in reading.aliases.items())
        yield f"In {reading.roles.treated[0]}, {names}."
    if reading.freed:
        yield (
            f"Where a policy's {listing(map(labels.name, reading.freed))} cannot reach the "
            "outcome, people count whether or not they kept to it."
        )
    if reading.forgets:
        yield "The recent past screens off the rest, so weights do not multiply along the visits."
    if steps[-1] < reading.roles.target.steps[-1]:
        yield f"No one's outcome is known after visit {cohort.visits[steps[-1]]}, so it ends there."
