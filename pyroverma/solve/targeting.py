"""The targeted estimator: a plug-in, at a law tilted until the estimating equation holds.

The outcome's table, or its last regression, moves on the logit scale of its bounds, so the plug-in
can never leave them. The tilt is the one at which the estimator's influence function, projection
included, has mean zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from pyroverma.fit.predictions import Predicted
from pyroverma.functionals import influence
from pyroverma.functionals.contraction import Factor
from pyroverma.functionals.iterated import corrections
from pyroverma.graph.compiling import Axes, Given, Mean, Nuisance, Product, Regression, Step, steps
from pyroverma.plan.regression_design import OUTCOME
from pyroverma.read.records import Records
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.regression_scoring import RegressionScorer, arranged
from pyroverma.solve.table_estimators import TableEstimators
from pyroverma.solve.table_scoring import TableScorer

Bounds = tuple[float, float]  # of the standardised outcome
_MOST_TILT = 30.0


@dataclass(frozen=True)
class Targeted:
    estimates: Tensor  # (estimand,)
    residual: Tensor  # the mean of the influence function


def _capped(clever: Tensor) -> Tensor:
    """Each cell's direction, at a length under one: (batch, row, estimand, cell, level).

    A cell with almost no chance of data has a huge clever covariate, and a tilt fitted elsewhere
    would throw its mean to a bound. As in weighted TMLE, the size enters only the equation.
    """
    return clever / (1 + clever.square().sum((2, 4), keepdim=True)).sqrt()


def _tilted(mean: Tensor, shift: Tensor, bounds: Bounds) -> Tensor:
    low, high = bounds
    share = ((mean - low) / (high - low)).clamp(1e-4, 1 - 1e-4)
    return low + (high - low) * (share.logit() + shift).sigmoid()


def _table_sums(
    records: Records, scorer: TableScorer, plug_in: Tensor, tilt: Tensor, bounds: Bounds
) -> Tensor:
    design, outcome = scorer.design, scorer.design.outcome
    assert outcome is not None
    stage, observed = scorer.stage(records)
    law, table = stage.linear.law, stage.linear.law.tables[outcome]
    weights = torch.nn.functional.pad(plug_in, (0, len(design.entry) - design.targets))
    clever = influence.scores(stage.linear, weights, outcome)
    clever = _capped(
        clever - clever.mean(-1, keepdim=True) if table.covariance is None else clever[..., :1]
    )
    shift = torch.einsum("e,brecl->brcl", tilt, clever).reshape(
        *clever.shape[:2], *table.values.shape[2:-1], -1
    )
    if table.covariance is None:
        values = (table.values.clamp_min(1e-9).log() + shift).softmax(-1).clamp_min(1e-13)
    else:
        mean = _tilted(table.values[..., :1], shift, bounds)
        values = torch.cat([mean, table.values[..., 1:].expand(*mean.shape[:-1], -1)], -1)
    linear = design.linearise(
        replace(law, tables={**law.tables, outcome: replace(table, values=values)})
    )
    outputs = scorer.outputs(records, replace(stage, linear=linear), observed)[0][0]
    return records.weight @ torch.cat([linear.values[0, observed.row] @ weights.T, outputs], 1)


def _tables(found: TableEstimators, label: int, bounds: Bounds, tilt: Tensor) -> Targeted:
    design, count = found.design, found.design.primary
    mix = found.mixture.mix[0, :, :count]
    # Optimal weights may be negative, so the plug-in is the fixed or the equal one.
    plug_in = mix[min(label, len(design.candidates)), :, : design.targets]
    task = partial(_table_sums, scorer=found.scorer, plug_in=plug_in, tilt=tilt, bounds=bounds)
    means = found.source.sum(task, found.scorer.chunk()) / found.sums.weight
    return Targeted(means[:count], mix[label] @ means[count:] - means[:count])


@dataclass(frozen=True, eq=False)
class _Tilted(Predicted):
    """The `outer` regressions, each shifted for each functional."""

    outer: tuple[Nuisance, ...] = ()
    shift_by: Tensor | None = None
    bounds: Bounds = (0.0, 1.0)

    def predict(self, nuisance: Nuisance, axes: Axes) -> Factor:
        found = super().predict(nuisance, axes)
        if self.shift_by is None or nuisance not in self.outer:
            return found
        shift = self.shift_by.view(-1, *[1] * (found.values.dim() - 1))
        return Factor(found.axes, _tilted(found.values, shift, self.bounds))


def _outer(step: Step) -> list[Nuisance]:
    """The last regressions to carry the outcome. No other is fitted to them."""
    if isinstance(step, Product):
        return [found for factor in step.factors for found in _outer(factor)]
    carries = any(isinstance(s, Given) and s.name[1] == OUTCOME for s in steps(step))
    return (
        [step.nuisance]
        if carries and isinstance(step, Mean) and isinstance(step.nuisance, Regression)
        else []
    )


def _regression_sums(
    records: Records, scorer: RegressionScorer, shifts: Tensor, bounds: Bounds
) -> Tensor:
    design, natural, models = scorer.design, scorer.design.others[0], scorer.models
    assert design.estimands is not None
    rows = _Tilted(design, models.models, models.floors, records, bounds=bounds)
    each = shifts.split([len(places) for places in design.estimands.shapes.values()])
    expansion = {
        root: corrections(root, replace(rows, outer=tuple(_outer(root)), shift_by=own))
        for root, own in zip(natural.roots, each)
    }
    both = {root: value for root, (value, _) in expansion.items()}, scorer.one_step(expansion)[0]
    spread = [{root: v.expand(-1, -1, len(records)) for root, v in one.items()} for one in both]
    return torch.stack(
        [arranged(design, natural, one, design.contrasts)[:, 0] @ records.weight for one in spread]
    )


def _regressions(found: RegressionEstimators, label: int, bounds: Bounds, tilt: Tensor) -> Targeted:
    count, first = found.design.primary, found.outputs.targets
    task = partial(
        _regression_sums,
        scorer=found.scorer,
        shifts=tilt @ found.design.contrasts[:count],
        bounds=bounds,
    )
    plugged, one_step = (found.source.sum(task, found.scorer.chunk()) / found.sums.weight)[
        :, :count
    ]
    projection = (
        found.mixture.estimates[0, label, :count] - found.moments.mean[0, first : first + count]
    )
    return Targeted(plugged, one_step + projection - plugged)


def target(found: TableEstimators | RegressionEstimators, label: int, bounds: Bounds) -> Targeted:
    evaluate: Callable[[Tensor], Targeted]
    if isinstance(found, TableEstimators):
        evaluate = partial(_tables, found, label, bounds)
    else:
        evaluate = partial(_regressions, found, label, bounds)
    best = least_squares(
        lambda tilt: evaluate(torch.tensor(tilt)).residual.numpy(),
        np.zeros(found.design.primary),
        bounds=(-_MOST_TILT, _MOST_TILT),
        method="dogbox",
        gtol=1e-13,
        max_nfev=25,
    )
    return evaluate(torch.tensor(best.x))
