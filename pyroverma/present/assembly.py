"""From finished analyses to the result that the user gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pyroverma.ask.question import Question
from pyroverma.check.checking import Findings
from pyroverma.check.following import ArmRows
from pyroverma.doubt import edges
from pyroverma.doubt.probes import Fitted
from pyroverma.errors import ConstraintWarning, DataError, Notice, listing
from pyroverma.fit.fitting import Fits
from pyroverma.plan.planning import Plan
from pyroverma.present import curves, wording
from pyroverma.present.answer import correlation, derived
from pyroverma.present.intervals import Grain
from pyroverma.present.labels import Labels
from pyroverma.present.means import Means
from pyroverma.present.results import Estimate, Estimates, key_of
from pyroverma.present.solved import Solved
from pyroverma.present.table_details import TableDetails, subject_of
from pyroverma.present.wording import undefined_ratio
from pyroverma.quantify.inference import Uncertainty
from pyroverma.read.table import Table
from pyroverma.solve.moments import VERMA
from pyroverma.solve.solving import Solution
from pyroverma.solve.table_estimators import TableEstimators


@dataclass(frozen=True)
class Analysis:
    """What each step made, for one outcome in one subgroup."""

    table: Table
    plan: Plan
    fits: Fits
    solution: Solution
    uncertainty: Uncertainty
    findings: Findings


@dataclass(frozen=True)
class Presented:
    """One subgroup's estimates, by what sets them apart, and the warnings to give."""

    estimates: dict[tuple[Any, ...], Estimate]
    notices: tuple[Notice, ...]


def present(
    question: Question,
    analyses: Sequence[Analysis],
    everything: bool,
    by_outcome: bool,
    labels: Labels,
) -> Presented:
    """`analyses` has one for each outcome. `by_outcome` puts it in the key, even if it is alone."""
    options, design = question.options, analyses[0].table.data.gaps.design
    curve = bool(design.events)
    means: dict[tuple[int, str], Means] = {}
    for name in {n for a in analyses for n in (*a.findings.reported, a.solution.reference) if n}:
        own = {
            i: _means(a, name)
            for i, a in enumerate(analyses)
            if name in (*a.findings.reported, a.solution.reference)
        }
        kept = curves.monotone(list(own.values()), design.survival) if curve else list(own.values())
        means |= {(i, name): one for i, one in zip(own, kept)}
    found, notices = {}, []
    for i, analysis in enumerate(analyses):
        reference = means.get((i, analysis.solution.reference or ""))
        made = {
            name: _estimates(question, analysis, name, means[i, name], reference, curve, labels)
            for name in analysis.findings.reported
        }
        said = [*analysis.findings.notices, *_warnings(analysis, made)]
        notices += said
        for j, (name, estimates) in enumerate(made.items()):
            for k, e in enumerate(estimates):
                arms = e.levels if options.pairwise or options.policies else ()
                key = (*arms, *[e.outcome] * by_outcome, *[name] * everything)
                order = (k, i, j) if options.policies else (i, j, k)
                found[order] = key, replace(e, warnings=tuple(notice.text for notice in said))
    if not found:
        raise DataError(undefined_ratio(options.scale))
    shown = {e.outcome for _, e in found.values()}
    if absent := [y for y in question.outcomes if y not in shown]:
        note = undefined_ratio(options.scale, absent)
        found = {k: (key, replace(e, notes=(*e.notes, note))) for k, (key, e) in found.items()}
    return Presented(dict(found[order] for order in sorted(found)), tuple(dict.fromkeys(notices)))


def _means(analysis: Analysis, name: str) -> Means:
    plan, solution = analysis.plan, analysis.solution
    assert plan.estimands is not None and plan.basis is not None and plan.outcome is not None
    (found, label), inference = solution.of(name), analysis.uncertainty[solution.offered[name]]
    values = found.mixture.estimates[0, label].numpy().copy()
    if targeted := solution.targeted.get(name):
        values[: len(targeted.estimates)] = targeted.estimates.numpy()
    return Means(
        plan.outcome,
        plan.estimands.linear.numpy(),
        plan.estimands.among is not None,
        plan.basis.center,
        plan.basis.scale,
        plan.outcome_range,
        values,
        inference.covariance[label].numpy(),
        inference.df[label].numpy(),
        found.mixture.supported[0, label].numpy(),
    )


def _estimates(
    question: Question,
    analysis: Analysis,
    name: str,
    means: Means,
    reference: Means | None,
    curve: bool,
    labels: Labels,
) -> list[Estimate]:
    plan, solution, findings, data = (
        analysis.plan,
        analysis.solution,
        analysis.findings,
        analysis.table.data,
    )
    assert plan.estimands is not None
    found, purpose = solution.of(name)[0], solution.offered[name]
    inference, notes, residuals = analysis.uncertainty[purpose], list(findings.notes), None
    if targeted := solution.targeted.get(name):
        residuals = np.pad(
            targeted.residual.numpy(), (0, len(means.values) - len(targeted.residual))
        )
        if abs(residuals).max() > 1e-5:
            notes.append(
                "The targeted estimate is at the edge of the outcome's range, where its equation "
                "has no root."
            )
    if inference.emptied:
        avoided = "avoided where possible, and otherwise " * (
            plan.options.unsupported != "extrapolate"
        )
        notes.append(
            f"{inference.emptied} resamples emptied a cell, which was {avoided}filled from a model."
        )
    subject = replace(subject_of(plan, analysis.table), labels=labels)
    fitted = Fitted(question, analysis.table, plan, analysis.fits.rows, solution, name)
    details, theirs = TableDetails(fitted, means.covariance, _gains(means, reference)), None
    if reference and solution.reference:
        theirs = TableDetails(replace(fitted, name=solution.reference), reference.covariance, False)
    grain = _grain(findings.arms, means) if subject.is_risk else None
    solved = replace(
        Solved(subject, details, means, reference, findings.arms, residuals, curve, grain),
        doubt=edges.sizes(plan.options.doubt),
        rereads=not fitted.rows.in_memory,
        reference_details=theirs,
    )
    sparse = isinstance(found, TableEstimators) and found.fitted.nested and plan.choice.reason
    reason = "the table is sparse" if sparse else plan.choice.reason
    shared: dict[str, Any] = {
        "n": int(data.n) if float(data.n).is_integer() else data.n,
        "reference": solution.reference,
        "method": name,
        "treatment": key_of(*plan.treatments),
        "outcome": plan.outcome,
        "inference": inference.method,
        "inference_details": inference.description,
        "nuisance": found.fitted.description + f" (chosen as {reason})" * bool(reason),
        "basis": _basis_name(plan, found.order if isinstance(found, TableEstimators) else 1)
        if name == VERMA
        else None,
        "dropped": data.dropped,
        "checks": findings.checks,
        "overlap": findings.overlaps[purpose],
        "notes": tuple(notes),
        "warnings": (),
        "_graph": question.drawn,
        "options": plan.options,
        "lost": data.lost,
        "_held_out": tuple(found.fitted.held_out),
    }
    scale = plan.options.scale
    return [
        Estimate(**shared, **derived(solved, places, scale, data.n))
        for places in plan.estimands.wanted
        if not curve or scale == "difference" or solved.defines(places, scale)
    ]


def _gains(means: Means, reference: Means | None) -> bool:
    own, theirs = means.covariance.diagonal(), (reference or means).covariance.diagonal()
    return bool((theirs > (1 + wording.LEAST_GAIN / 100) * own).any())


def _grain(arms: ArmRows, means: Means) -> Grain | None:
    """Where an arm has no event yet, or no survivor, its influence function says too little."""
    if not any(min(risk, 1 - risk) < 1e-9 for risk in arms.means) or np.isnan(means.arms).any():
        return None
    return Grain(1 / np.maximum(arms.rows, 1))


def _warnings(analysis: Analysis, made: Mapping[str, list[Estimate]]) -> list[Notice]:
    """The warnings that need the estimates on the user's scale."""
    plan, solution, found = analysis.plan, analysis.solution, []
    last = list(made.values())[-1]
    on_path = plan.graph.ancestors(plan.outcome or ()).intersection(plan.treatments)
    if on_path and any(e.se**2 <= 1e-11 * (e._slope @ e._slope) / e.n for e in last):
        found.append(
            Notice(
                f"The standard error is zero, because {plan.outcome} does not vary in the rows "
                "that the estimate uses. That is no evidence of certainty."
            )
        )
    for name, targeted in solution.targeted.items():
        (own, label), count = solution.of(name), len(targeted.estimates)
        gap = (targeted.estimates - own.mixture.estimates[0, label, :count]).abs()
        se = (
            analysis.uncertainty[solution.offered[name]]
            .covariance[label]
            .diagonal()[:count]
            .clamp_min(0)
            .sqrt()
        )
        if (gap > 2 * se + 1e-3).any():  # the tilt starts a little inside the bounds
            found.append(
                Notice(
                    f"The targeted {name} estimate is over two standard errors from the one-step "
                    "estimate. They should nearly agree, so the interval is not reliable. Check "
                    "the overlap and the nuisance models."
                )
            )
    if analysis.findings.checks.rejected and (plain := [g for e in last if (g := e.g_formula)]):
        values = (
            f"{g.estimand} = {wording.number(g.estimate, g.se)} ({wording.interval(g)})"
            for g in plain
        )
        text = (
            f"The g-formula, which does without the constraints, gives {listing(values, 8, '; ')}."
        )
        found.append(Notice(f"{text} method='g-formula' reports it in full.", ConstraintWarning))
    return found


def _basis_name(plan: Plan, order: int) -> str:
    basis, outcome = plan.basis, plan.outcome
    assert basis is not None
    spec = basis.features.spec if basis.features else 1
    if not basis.has_mean:
        name = f"{order} given functions of {outcome}"
    elif spec == "splines":
        name = f"splines in {outcome}"
    elif order > 1 and basis.features is None and order == len(basis.target) - 1:
        name = f"every level of {outcome}"
    else:
        name = f"{outcome}" if order <= 1 else f"{outcome} to {outcome}^{order}"
    return name + (" times functions of the covariates" if basis.modifiers else "")


def gathered(
    question: Question,
    groups: Sequence[tuple[Mapping[str, Any], Presented]],
    refused: Mapping[Any, str],
    everything: bool,
) -> Estimates:
    """The subgroups' estimates as one result, with their covariance where it is known."""
    found = {
        key_of(*subgroup.values(), *key): replace(e, subgroup=subgroup) if subgroup else e
        for subgroup, group in groups
        for key, e in group.estimates.items()
    }
    result, options = Estimates(found, None, refused), question.options
    # Subgroups are independent, unless a cluster or a stratum can lie in several.
    linked = options.by and (options.cluster or options.strata)
    if not everything and list(found) != [()] and not linked:
        blocks = [_covariance(list(group.estimates.values())) for _, group in groups]
        if all(block is not None for block in blocks):
            result.covariance = pd.DataFrame(block_diag(*blocks), result.names(), result.names())
    return result


def _covariance(estimates: list[Estimate]) -> np.ndarray | None:
    """Estimates of one outcome have their own covariance. Others are linked through the rows."""
    if len({e.outcome for e in estimates}) == 1 and not any(e._adapted for e in estimates):
        slopes = np.array([e._slope for e in estimates])
        return slopes @ estimates[0]._solved.means.covariance @ slopes.T
    linked, se = correlation(estimates), np.array([e.se for e in estimates])
    return None if linked is None else linked * np.outer(se, se)
