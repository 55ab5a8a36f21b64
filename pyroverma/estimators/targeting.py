"""The targeted estimator: a plug-in, at a law tilted until the estimating equation holds.

The outcome's table moves along the clever covariate, on the logit scale of its bounds, so the
plug-in can never leave them. The tilt is the one at which the estimator's influence function,
projection included, has mean zero.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from pyroverma.data.records import Records, add
from pyroverma.estimators.fit import Fit
from pyroverma.estimators.scoring import Scorer
from pyroverma.functionals import influence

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


def _tilted_sums(
    records: Records, scorer: Scorer, plug_in: Tensor, tilt: Tensor, bounds: tuple[float, float]
) -> Tensor:
    problem, total = scorer.problem, None
    outcome = problem.outcome
    assert outcome is not None
    for part, stage, observed in scorer.stages(records):
        law, table = stage.linear.law, stage.linear.law.tables[outcome]
        weights = torch.nn.functional.pad(plug_in, (0, len(problem.entry) - problem.targets))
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
            low, high = bounds
            share = ((table.values[..., :1] - low) / (high - low)).clamp(1e-4, 1 - 1e-4)
            mean = low + (high - low) * (share.logit() + shift).sigmoid()
            values = torch.cat([mean, table.values[..., 1:].expand(*mean.shape[:-1], -1)], -1)
        law = replace(law, tables={**law.tables, outcome: replace(table, values=values)})
        linear = influence.linearise(law, problem.functionals(law))
        outputs = scorer.outputs(part, replace(stage, linear=linear), observed)[0][0]
        plugged = linear.values[0, observed.row] @ weights.T
        total = add(total, part.weight @ torch.cat([plugged, outputs], 1))
    assert total is not None
    return total


def target(fit: Fit, label: int, bounds: tuple[float, float]) -> Targeted:
    """`bounds` are for the standardised outcome."""
    problem, mix = fit.problem, fit.solution.mix[0]
    estimands = len(problem.contrasts)
    # Optimal weights may be negative, so the plug-in is the fixed or the equal one.
    plug_in = mix[min(label, len(problem.candidates)), :, : problem.targets]

    def evaluate(tilt: np.ndarray) -> Targeted:
        task = partial(
            _tilted_sums, scorer=fit.scorer, plug_in=plug_in, tilt=torch.tensor(tilt), bounds=bounds
        )
        means = fit.source.sum(task, fit.scorer.chunk(1)) / fit.sums.weight
        return Targeted(means[:estimands], mix[label] @ means[estimands:] - means[:estimands])

    found = least_squares(
        lambda tilt: evaluate(tilt).residual.numpy(),
        np.zeros(estimands),
        bounds=(-_MOST_TILT, _MOST_TILT),
        method="dogbox",
        gtol=1e-13,
        max_nfev=25,
    )
    return evaluate(found.x)
