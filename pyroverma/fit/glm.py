"""Unpenalised linear and logistic regressions, fitted to a batch of resamples at once.

Each Newton step is one pass that sums over chunks, so the rows need never be in one place.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyroverma.errors import warn
from pyroverma.fit.conditionals import (
    Conditional,
    Constant,
    Density,
    LogWarp,
    Moments,
    Probabilities,
)
from pyroverma.fit.matrices import Regressors
from pyroverma.fit.saturated import shrink
from pyroverma.plan.layout import Layout
from pyroverma.read.grids import Grid
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column

_MOST_STEPS = 100
SPREAD_PRIOR = 20.0


@dataclass(frozen=True)
class Glm:
    """A column, or the outcome's features, on regressors. `coefficients`: (batch, term, output)."""

    column: Column
    regressors: Regressors
    of_features: bool = False
    coefficients: Tensor | None = None

    def __call__(self, grid: Grid) -> Tensor:
        assert self.coefficients is not None
        linear = self.regressors.predict(self.coefficients, grid)
        return _with_reference(linear).softmax(-1) if self.column.discrete else linear

    def response(self, records: Records) -> Tensor:
        if self.of_features:
            return records.features
        values = records.columns[self.column.name].unsqueeze(-1)
        return (
            (values == torch.arange(1, self.column.size)).double()
            if self.column.discrete
            else self.column.standard(values)
        )


def _with_reference(logits: Tensor) -> Tensor:
    return torch.nn.functional.pad(logits, (1, 0))


def _newton_sums(
    records: Records, fits: Mapping[str, Glm], multipliers: Tensor | None
) -> dict[str, tuple[Tensor, ...]]:
    weight = records.weights(multipliers)  # (batch, record)
    sums: dict[str, tuple[Tensor, ...]] = {}
    for name, fit in fits.items():
        x, y = fit.regressors.matrix(records.columns, len(records)), fit.response(records)
        linear = torch.zeros_like(y)[None] if fit.coefficients is None else x @ fit.coefficients
        if fit.column.discrete:
            normaliser = _with_reference(linear).logsumexp(-1)
            mean = (linear - normaliser.unsqueeze(-1)).exp()
            loss = normaliser - (linear * y).sum(-1)
            rows = [
                torch.cat(
                    [
                        _gram(x, weight * p * (float(j == k) - q))
                        for k, q in enumerate(mean.unbind(-1))
                    ],
                    2,
                )
                for j, p in enumerate(mean.unbind(-1))
            ]
            hessian = torch.cat(rows, 1) if rows else x.new_zeros(len(weight), 0, 0)
        else:
            mean, loss, hessian = linear, (y - linear).square().sum(-1) / 2, _gram(x, weight)
        score = x.T @ (weight.unsqueeze(-1) * (y - mean))
        sums[name] = weight.sum(1), (weight * loss).sum(1), score, hessian
    return sums


def _gram(x: Tensor, weight: Tensor) -> Tensor:
    return (weight.unsqueeze(1) * x.T) @ x


def fit_regressions(
    start: Mapping[str, Glm], source: Source, multipliers: Tensor | None
) -> dict[str, Glm]:
    """Maximum likelihood. Under separation the fitted probabilities approach 0 and 1."""
    fits, moving = dict(start), list(start)
    last: dict[str, tuple[Tensor, Tensor]] = {}
    for _ in range(_MOST_STEPS):
        if not moving:
            break
        active = {name: fits[name] for name in moving}
        sums = source.sum(
            partial(_newton_sums, fits=active, multipliers=multipliers), _chunk(multipliers)
        )
        for name, (n, loss, score, hessian) in sums.items():
            fit = fits[name]
            here = torch.zeros_like(score) if fit.coefficients is None else fit.coefficients
            # The tiny ridge only lets collinear terms through: it damps steps, not the solution.
            damped = hessian + 1e-11 * n[:, None, None] * torch.eye(hessian.shape[1], dtype=n.dtype)
            if fit.column.discrete:
                step = torch.linalg.solve(damped, score.mT.flatten(1)).view_as(score.mT).mT
            else:
                step = torch.linalg.solve(damped, score)
            done = (step * score).sum((1, 2)) <= (1e-11 if fit.column.discrete else 1e-15) * n
            target, reached = here + step, (here.expand_as(score), loss)
            if name in last:
                before, best = last[name]
                worse = loss > best + 1e-10 * n
                target = torch.where(worse[:, None, None], (before + here) / 2, target)
                reached = torch.where(worse[:, None, None], before, here), torch.minimum(loss, best)
                # Under separation the steps stay long, while the fit no longer changes.
                done = ~worse & (done | (best - loss < 1e-9 * n) & (step.abs().amax((1, 2)) > 0.01))
            last[name] = reached
            fits[name] = replace(fit, coefficients=target)
            if done.all():
                moving.remove(name)
    for name in moving:
        warn(
            f"The regression for {fits[name].column.name or 'a pseudo-outcome'} had not converged "
            f"after {_MOST_STEPS} steps, so the estimate may be wrong. Simplify it, or use "
            "nuisance='ml'."
        )
    return fits


def _chunk(multipliers: Tensor | None) -> int:
    return max(512, (1 << 17) // (2 if multipliers is None else len(multipliers)))


def residual_sums(
    records: Records, residual: Tensor, weight: Tensor, cells: Mapping[str, int]
) -> tuple[Tensor, Tensor]:
    """The weight, (batch, cell), and the weighted squares of (batch, record, g) residuals."""
    squares = residual.unsqueeze(-1) * residual.unsqueeze(-2)
    if records.spread is not None:
        squares = squares + records.spread
    cell, size = records.code(cells), math.prod(cells.values())
    return (
        weight.new_zeros(len(weight), size).index_add_(1, cell, weight),
        weight.new_zeros(len(weight), size, *squares.shape[2:]).index_add_(
            1, cell, squares * weight[..., None, None]
        ),
    )


def cell_covariance(counts: Tensor, squares: Tensor) -> Tensor:
    return shrink(squares / counts.clamp_min(1e-300)[..., None, None], counts, SPREAD_PRIOR)


def _spreads(
    records: Records, fits: Mapping[str, Glm], layout: Layout, multipliers: Tensor | None
) -> dict[str, tuple[Tensor, Tensor]]:
    found = {}
    for name, fit in fits.items():
        assert fit.coefficients is not None
        fitted = fit.regressors.matrix(records.columns, len(records)) @ fit.coefficients
        cells = layout.cells(layout.outcome) if fit.of_features and layout.outcome else {}
        residual = fit.response(records) - fitted
        found[name] = residual_sums(records, residual, records.weights(multipliers), cells)
    return found


def conditionals(
    layout: Layout, fits: Mapping[str, Glm], source: Source, multipliers: Tensor | None
) -> dict[str, Conditional]:
    """Complete the regressions: a continuous vertex is normal, with constant variance."""
    found: dict[str, Conditional] = {
        n: Probabilities(f) for n, f in fits.items() if f.column.discrete
    }
    if linear := {name: fit for name, fit in fits.items() if name not in found}:
        spreads = partial(_spreads, fits=linear, layout=layout, multipliers=multipliers)
        for name, (counts, squares) in source.sum(spreads, _chunk(multipliers)).items():
            if fits[name].of_features:
                found[name] = Moments(fits[name], cell_covariance(counts, squares))
            else:
                column = fits[name].column
                variance = (squares[:, 0, 0] / counts).clamp_min(1e-12)
                found[name] = Density(
                    fits[name], Constant(variance.log() / 2), LogWarp(column.center, column.scale)
                )
    return found
