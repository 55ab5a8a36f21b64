"""From the engine's standardised numbers to `Estimate`s on the user's scale."""

import numpy as np
import torch
from torch import Tensor

from pyroverma.errors import DataError, OptionError, warn
from pyroverma.estimators import targeting
from pyroverma.estimators.analysis import Analysis, Run
from pyroverma.estimators.reading import Reader
from pyroverma.estimators.results import Estimate


def assemble(analysis: Analysis, name: str) -> tuple[list[Estimate], np.ndarray]:
    """One estimator's `Estimate` of each estimand, and their covariance."""
    setup, run, estimands = analysis.setup, analysis.chosen[name], analysis.estimands
    question, basis, inference = setup.question, setup.basis, run.inference
    assert basis is not None and inference is not None
    assert question.treatment is not None and question.outcome is not None
    options, fit, notes = question.options, run.fit, list(analysis.notes)
    label = fit.labels[run.names.index(name)]
    standard, residual = fit.solution.estimates[0, label], None
    if options.targeted:
        targeted = targeting.target(fit, label, _bounds(analysis))
        standard, residual = targeted.estimates, targeted.residual * basis.scale
        if targeted.residual.abs().max() > 1e-5:
            notes.append(
                "The targeted estimate is at the edge of the outcome's range, where its "
                "equation has no root."
            )
    linear = standard * basis.scale + basis.center * estimands.contrasts.sum(1)
    values, jacobian = _on_scale(analysis, linear)
    jacobian = jacobian * basis.scale

    def covariance(of: Run, which: str) -> Tensor:
        assert of.inference is not None
        return jacobian @ of.inference.covariance[of.names.index(which)] @ jacobian.T

    own = covariance(run, name)
    reference = "optimal" if analysis.indexed.supported("optimal") else None
    theirs = covariance(analysis.indexed, reference) if reference else own
    if not (values.isfinite().all() and own.isfinite().all()):
        raise DataError(
            "The estimate is not finite. Check the data's overlap, or simplify the nuisance models."
        )
    if inference.emptied:
        how = (
            "filled from a model"
            if options.unsupported == "extrapolate"
            else "avoided where possible, and otherwise filled from a model"
        )
        notes.append(f"{inference.emptied} resamples emptied a cell, which was {how}.")
    noise = 1e-11 * jacobian.square().sum(1) / question.data.n  # a variance that is only rounding
    messages = [message for _, message in analysis.warnings]
    on_path = question.treatment in question.graph.ancestors(question.outcome)
    if on_path and name == list(analysis.chosen)[-1] and (own.diagonal() <= noise).any():
        messages.append(
            f"The standard error is zero, because {question.outcome} does not vary in the rows "
            "that the estimate uses. That is no evidence of certainty."
        )
        warn(messages[-1])
    if options.targeted and _far_from_one_step(run, name, standard):
        messages.append(
            f"The targeted {name} estimate is over two standard errors from the one-step "
            "estimate. They should nearly agree, so the interval is not reliable. Check the "
            "overlap and the nuisance models."
        )
        warn(messages[-1])
    found = []
    for i, places in enumerate(estimands.wanted):
        variance = max(float(own[i, i]), 0.0)
        mix = jacobian[i] @ fit.solution.mix[0, label]
        found.append(
            Estimate(
                estimate=float(values[i]),
                se=variance**0.5,
                n=int(question.data.n) if float(question.data.n).is_integer() else question.data.n,
                df=float(inference.df[run.names.index(name)][jacobian[i] != 0].min()),
                gain=100 * (float(theirs[i, i]) / variance - 1) if variance > noise[i] else 0.0,
                reference=reference,
                method=name,
                treatment=question.treatment,
                outcome=question.outcome,
                levels=estimands.labels(places),
                scale=options.scale,
                inference=inference.method,
                inference_details=inference.description,
                nuisance=fit.fitted.description
                + (f" (chosen as {setup.reason})" if setup.reason else ""),
                basis=_basis_name(analysis, run) if name == "verma" else None,
                dropped=question.data.dropped,
                checks=analysis.checks,
                overlap=run.overlap,
                notes=tuple(notes),
                warnings=tuple(messages),
                graph=question.drawn,
                functional=fit.problem.plan.functional,
                options=options,
                equation_residual=None
                if residual is None
                else float(jacobian[i] @ residual / basis.scale),
                _held_out=tuple(fit.fitted.held_out),
                _reader=Reader(
                    fit.scorer, setup.rows, mix, fit.moments.mean[0], basis.center, basis.scale
                ),
            )
        )
    return found, own.numpy()


def _far_from_one_step(run: Run, name: str, targeted: Tensor) -> bool:
    assert run.inference is not None
    place = run.names.index(name)
    gap = (targeted - run.fit.solution.estimates[0, run.fit.labels[place]]).abs()
    se = run.inference.covariance[place].diagonal().clamp_min(0).sqrt()
    return bool((gap > 2 * se + 1e-3).any())  # the tilt starts a little inside the bounds


def _on_scale(analysis: Analysis, linear: Tensor) -> tuple[Tensor, Tensor]:
    """The estimands, and their derivatives in the linear functionals."""
    estimands, outcome = analysis.estimands, analysis.setup.question.outcome
    identity = torch.eye(len(linear), dtype=torch.float64)
    if estimands.scale == "difference":
        return linear, identity
    odds = estimands.scale == "odds_ratio"
    if odds and not all(-1e-9 <= end <= 1 + 1e-9 for end in _range(analysis)):
        raise DataError(
            f"An odds ratio needs an outcome between 0 and 1, and {outcome} is not. See event=."
        )
    if linear.min() <= 1e-9 * analysis.setup.basis.scale or (odds and linear.max() >= 1 - 1e-9):  # type: ignore[union-attr]
        raise DataError(
            f"The {estimands.scale.replace('_', ' ')} is undefined: the means of {outcome} are "
            f"estimated as {', '.join(f'{v:.3g}' for v in linear)}. Use scale='difference', or for "
            "a bounded outcome targeted=True."
        )
    link, slope = (
        (linear.logit(), 1 / (linear * (1 - linear))) if odds else (linear.log(), 1 / linear)
    )
    arm = estimands.arms.index
    compare = torch.stack([identity[arm(a)] - identity[arm(b)] for a, b in estimands.wanted])
    values = (compare @ link).exp()
    return values, values[:, None] * compare * slope


def _range(analysis: Analysis) -> tuple[float, float]:
    question, basis = analysis.setup.question, analysis.setup.basis
    assert basis is not None and question.outcome is not None
    column = question.blocks[question.outcome][0]
    values = basis.target.tolist() if column.discrete else column.quantiles
    return basis.center + basis.scale * min(values), basis.center + basis.scale * max(values)


def _bounds(analysis: Analysis) -> tuple[float, float]:
    question, basis = analysis.setup.question, analysis.setup.basis
    assert basis is not None
    seen = _range(analysis)
    low, high = question.options.bounds or seen
    slack = 1e-9 * basis.scale
    if low > seen[0] + slack or high < seen[1] - slack:
        raise OptionError(
            f"{question.outcome} runs from {seen[0]:g} to {seen[1]:g}, outside "
            f"bounds=({low}, {high})."
        )
    return (low - basis.center) / basis.scale, (high - basis.center) / basis.scale


def _basis_name(analysis: Analysis, run: Run) -> str:
    basis, order, outcome = analysis.setup.basis, run.fit.order, analysis.setup.question.outcome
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
