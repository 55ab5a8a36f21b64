"""The checks of one analysis, gathered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyroverma.ask.question import Question
from pyroverma.check import following, precision, support
from pyroverma.check.constraints import Checks, judge
from pyroverma.check.following import ArmRows
from pyroverma.check.overlap import Overlap
from pyroverma.errors import ConstraintWarning, Notice, PositivityWarning, listing
from pyroverma.fit.fitting import Fits
from pyroverma.fit.table_fits import FittedTables
from pyroverma.graph.identify import Intervention
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.quantify.inference import Uncertainty
from pyroverma.read.dataset import Dataset
from pyroverma.solve.moments import FIXED
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.solving import Solution


@dataclass(frozen=True)
class Findings:
    """`reported` are the estimators that were asked for, and that the data support."""

    reported: tuple[str, ...]
    checks: Checks
    overlaps: Mapping[Purpose, Overlap]
    arms: ArmRows
    notes: tuple[str, ...]
    notices: tuple[Notice, ...]

    def warning_of(self, more: tuple[Notice, ...]) -> "Findings":
        return replace(self, notices=(*self.notices, *more))


def check(
    question: Question,
    data: Dataset,
    plan: Plan,
    fits: Fits,
    solution: Solution,
    uncertainty: Uncertainty,
) -> Findings:
    overlaps = {
        p: Overlap.of(found, not data.fractional) for p, found in solution.estimators.items()
    }
    reported, positivity = support.supported(plan, solution, overlaps)
    for purpose in dict.fromkeys(solution.offered[name] for name in reported):
        positivity += overlaps[purpose].complaints(even=plan.simple)
    effects = [
        Intervention.of(policy, plan.outcome).within(question.graph.position)
        for policy in [arm.policy for arm in question.arms] or [dict.fromkeys(plan.treatments)]
    ]
    checks = judge(solution.statistics, question, effects)
    arms, doubts = following.arm_rows(plan, fits.source), []
    if not data.fractional:
        (found, label), purpose = solution.of(reported[-1]), solution.offered[reported[-1]]
        positivity += precision.few_rows(plan, found, label, overlaps[purpose], arms)
        positivity += following.unfollowed(plan, arms)
        se = float(uncertainty[purpose].covariance[label, 0, 0].clamp_min(0).sqrt())
        doubts = following.stray_labels(plan, data.n)
        if not checks.rejected:  # which says more of the interval than this would
            doubts += precision.weak_links(plan, found, se, data.n)
    rejection = " The estimate assumes the graph as drawn, and may be biased."
    rejection += " A poorly fitting nuisance model can also cause this." * (
        not plan.choice.kind.tabulated
    )
    notices = (
        *data.notices,
        *(Notice(text, PositivityWarning) for text in dict.fromkeys(positivity)),
        *(Notice(text.strip() + rejection, ConstraintWarning) for text in checks.complaints()),
        *map(Notice, doubts),
        *(
            Notice(text)
            for f in fits.fitted.values()
            if isinstance(f, FittedTables)
            for text in f.doubts
        ),
    )
    notes = (*data.notes, *plan.notes, *solution.notes, *_notes(plan, solution, arms))
    return Findings(reported, checks, overlaps, arms, notes, notices)


def _notes(plan: Plan, solution: Solution, arms: ArmRows) -> list[str]:
    found = solution.estimators[Purpose.EFFICIENT]
    notes = list(found.fitted.notes) if isinstance(found, RegressionEstimators) else []
    for column in (plan.blocks[treatment][0] for treatment in plan.treatments):
        if column.aliases:
            notes.append(
                f"In {column.name}, {listing(f'{c} is {name!r}' for c, name in column.aliases)}."
            )
    if plan.simple and arms.others and not plan.losses and len(arms.rows) > 1:
        notes.append(
            f"{arms.others:,.0f} rows have another level of {plan.treatments[0]}. They are in "
            "neither arm, but are part of the population that the effect is for."
        )
    if isinstance(found, RegressionEstimators):
        left_out = list(found.design.left_out)
    else:
        factors = found.design.factorisation
        left_out = [*factors.left_out, *(str(factors.statements[c]) for c in found.design.left_out)]
        if plan.simple and factors.index and found.names[0] == FIXED:
            notes.append("The index has too many values to take one by one, and is averaged over.")
    if left_out:
        notes.append(
            f"Constraints left out: {listing(left_out, 4, '; ')}. The estimate is valid, but may "
            "not be fully efficient."
        )
    if not plan.graph.ancestors(plan.outcome or ()).intersection(plan.treatments):
        notes.append(
            f"The graph has no path from {listing(plan.treatments)} to {plan.outcome}: it assumes "
            "no effect."
        )
    if not plan.simple and solution.reference is None:
        notes.append("The g-formula needs a history that no one has, so there is no gain to state.")
    return notes
