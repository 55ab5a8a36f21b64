"""A cohort's analysis in plain words."""

from collections.abc import Iterator, Sequence

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import listing
from pyroverma.longitudinal.quantities import Quantity
from pyroverma.longitudinal.roles import Measure, Roles
from pyroverma.longitudinal.tallies import Reading, Tally
from pyroverma.plan.kinds import is_parametric


def name(quantity: Quantity, roles: Roles, cohort: Cohort) -> str:
    """As a result's `outcome` and keys have it, such as `death12`."""
    term, number = roles.target.term, cohort.numbers[quantity.step]
    own = f"{term.variable}{number}" if term.repeats else term.variable
    own = f"visits without {term.variable} to {number}" if quantity.lasting else own
    if not quantity.own:
        return f"total {quantity.costs[0][0]} to {number}"
    return own + "".join(f" {'+−'[cost < 0]} {abs(cost):g} × {c}" for c, cost in quantity.costs)


def quantity(quantity: Quantity, reading: Reading, cohort: Cohort) -> str:
    """As a sentence has it, such as "risk of death by visit 12"."""
    target, visit = reading.roles.target, f"visit {cohort.visits[quantity.step]}"
    outcome = target.term.variable
    if not quantity.own:
        return f"expected total of {quantity.costs[0][0]} up to {visit}"
    if quantity.lasting:
        return f"expected number of visits completed without {outcome}, up to {visit}"
    when = f" {'by' if target.measure is Measure.RISK else 'at'} {visit}" * target.term.repeats
    costs = (
        f" {'less' if cost < 0 else 'plus'} {abs(cost):g} for each {column}"
        for column, cost in quantity.costs
    )
    return f"{'risk' if reading.is_risk else 'mean'} of {outcome}{when}{''.join(costs)}"


def models(options: Options) -> str:
    kind = "glm" if is_parametric(options.nuisance) and not options.models else "ml"
    theirs = [f"{v}: {type(m).__name__}" for v, m in options.models.items() if hasattr(m, "fit")]
    how = "penalised regressions with curves and products" if kind == "ml" else "linear terms"
    return f"{kind} ({'; '.join([f'{how}, pooled over visits', *theirs])}; {options.folds} folds)"


def inference(options: Options, is_risk: bool) -> str:
    by = f", by clusters of {options.cluster}" * bool(options.cluster)
    return f"influence function{by}" + ", with score intervals for risks" * is_risk


def assumed(reading: Reading, cohort: Cohort, options: Options) -> Iterator[str]:
    """What is taken for granted, beyond a graph."""
    roles = reading.roles
    covariates = listing((c for c in roles.covariates if c.variable not in options.by), 30)
    if not roles.template.terms and roles.treatments:
        given = f", given {covariates}" * bool(covariates)
        given += " and earlier treatment" * any(t.repeats for t in roles.treatments)
        yield f"Nothing unmeasured confounds {listing(roles.treated)}{given}."
    if options.memory is not None:
        last = "last visit" if options.memory == 1 else f"last {options.memory} visits"
        yield f"Each variable depends on the baseline and the {last} alone."
    if lost := int(cohort.at_risk().lost.sum()):
        yield (
            f"The estimate is for a world where no one is lost ({lost:,} were). Loss depends only "
            "on what was measured before it."
        )
    if roles.competing and options.effect == "direct":
        yield (
            f"This is the direct effect: the risk were {roles.competing} eliminated. "
            f"{roles.competing} depends only on what was measured before it."
        )
    elif roles.competing:
        yield (
            f"This is the total effect: {roles.competing} happens, and prevents {roles.event}. "
            "effect='direct' eliminates it."
        )
    if reading.carried:
        counts = listing((f"{name} ({count:,})" for name, count in reading.carried.items()), 30)
        yield (
            f"Blanks in {counts} took the person's last value, or with none the median, and an "
            "indicator. Treatment and loss did not depend on the values that were not recorded."
        )


def notes(tally: Tally, cohort: Cohort, steps: Sequence[int]) -> Iterator[str]:
    reading = tally.reading
    yield from (*cohort.notes, *reading.notes)
    if reading.aliases:
        names = listing(f"{code} is {name!r}" for code, name in reading.aliases.items())
        yield f"In {reading.roles.treated[0]}, {names}."
    if reading.freed:
        yield (
            f"Where a policy's {listing(reading.freed)} cannot reach the outcome, people count "
            "whether or not they kept to it."
        )
    if reading.forgets:
        yield "The recent past screens off the rest, so weights do not multiply along the visits."
    if steps[-1] < reading.roles.target.steps[-1]:
        yield f"No one's outcome is known after visit {cohort.visits[steps[-1]]}, so it ends there."
