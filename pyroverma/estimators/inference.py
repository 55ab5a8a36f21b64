"""The sampling covariance of the estimators: Wald, jackknife or bootstrap."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyroverma.data.dataset import Dataset
from pyroverma.estimators.fit import Fit, refit
from pyroverma.estimators.options import Options
from pyroverma.functionals.influence import scores

AMPLE_ROWS, AMPLE_CELL = 20_000, 100


@dataclass(frozen=True)
class Inference:
    method: str
    covariance: Tensor  # (label, estimand, estimand)
    df: Tensor  # (label, estimand)
    description: str
    emptied: int = 0


def group_count(options: Options, kind: str, costly: bool) -> int:
    """How many groups the rows are dealt into. A resample keeps, drops or repeats whole groups."""
    if options.inference == "bootstrap" or (options.inference == "auto" and kind == "ml"):
        return 2000
    if options.inference == "jackknife" and options.resamples:
        return options.resamples
    return 20 if costly or kind == "ml" else 50


def resample_count(fit: Fit, rows: int) -> int:
    """How many bootstrap resamples the cost of a refit allows."""
    layout = fit.problem.layout
    if fit.fitted.batched:
        return 200 if layout.by_row else 500
    return 20 if rows > 50_000 else 50 if rows > 5000 or layout.continuous else 100


def choose(options: Options, fit: Fit, data: Dataset, rejected: bool) -> str:
    """Wald where it is known to hold; otherwise refit."""
    if options.inference != "auto":
        return options.inference
    if not fit.fitted.batched:
        # Cross-fitting makes the learners' error second order, unless the constraint is false.
        return "bootstrap" if rejected else "wald"
    if saturated := fit.fitted.saturated:
        if data.fractional and fit.problem.ridge == 0:
            return "wald"
        least = min(float(c[c > 0].min()) for c in saturated.counts.values())
        ample = data.n >= AMPLE_ROWS and least >= AMPLE_CELL
        if ample and not rejected and not data.clusters:
            return "wald"
    return "jackknife"


def infer(method: str, options: Options, fit: Fit, data: Dataset, even: bool) -> Inference:
    """`even` says that every row has the weight one."""
    labels = fit.labels
    wald = fit.solution.covariance(fit.sums.sampling_covariance())[0, labels]
    clustered = f", by {data.clusters:,} clusters" if data.clusters else ""
    if method == "wald":
        df = torch.full(wald.shape[:2], data.clusters - 1 if data.clusters else math.inf)
        return Inference(method, wald, df, "Wald" + clustered)
    groups = fit.source.groups.count
    if method == "jackknife":
        multipliers = 1 - torch.eye(groups, dtype=torch.float64)
        factor, description = (groups - 1) / groups, f"jackknife over {groups} groups"
    else:
        count = options.resamples or resample_count(fit, data.rows)
        draws = np.random.default_rng(options.seed + 1).multinomial(
            groups, [1 / groups] * groups, count
        )
        multipliers = torch.from_numpy(draws).double()
        factor, description = 1 / (count - 1), f"bootstrap with {count} resamples"
    assert fit.sums.groups is not None
    totals = multipliers @ fit.sums.groups
    multipliers, totals = multipliers[totals[:, 0] > 0], totals[totals[:, 0] > 0]
    problem = replace(fit.problem, orders=(fit.order,))
    solution, _, empty = refit(problem, fit.fitted, fit.source, multipliers)
    linear = torch.einsum("leo,bo->ble", fit.solution.mix[0, labels], totals[:, 1:] / totals[:, :1])
    units = data.clusters or data.n
    target = wald.diagonal(dim1=1, dim2=2) * (units / (units - 1) if units > 2 else 1) / factor
    deviations = _calibrated(solution.estimates, linear, target, even or data.clusters > 0)
    covariance = factor * torch.einsum("ble,blf->lef", deviations, deviations)
    saturated = fit.fitted.saturated
    before = sum(int((c == 0).sum()) for c in saturated.counts.values()) if saturated else 0
    df = welch(fit).clamp_min(3).clamp_max(min(groups, len(multipliers)) - 1)
    return Inference(method, covariance, df, description + clustered, int((empty > before).sum()))


def welch(fit: Fit) -> Tensor:
    """Welch's degrees of freedom, for each estimator as a weighted sum of the outcome's cell means.

    They are few when a thin cell carries much of the weight, however large the sample. They
    are halved, as for a kurtosis of 5: a sample hides heavy tails just when they matter.
    """
    mix, stage, outcome = fit.solution.mix[0, fit.labels], fit.scorer.whole, fit.problem.outcome
    saturated = fit.fitted.saturated
    if (
        stage is None
        or saturated is None
        or outcome is None
        or outcome not in stage.linear.gradients
    ):
        return torch.full(mix.shape[:2], math.inf)
    h = (
        scores(stage.linear, mix.flatten(0, 1) @ stage.weights, outcome)[0]
        .transpose(0, 1)
        .flatten(1, 2)
    )
    counts = saturated.counts[outcome].flatten()
    share = counts * (h[..., 0].square() if fit.problem.layout.outcome else h.var(-1, correction=0))
    df = 0.5 * share.sum(1).square() / (share.square() / (counts - 1).clamp_min(1)).sum(1)
    return df.nan_to_num(math.inf, math.inf).round().view(mix.shape[:2])


def _calibrated(estimates: Tensor, linear: Tensor, target: Tensor, even: bool) -> Tensor:
    """The resamples' deviations, without the noise of having drawn these resamples and no others.

    `linear` is what the influence function alone predicts for them. Its sum of squares should be
    `target`, so that part is rescaled; what refitting adds is kept as it is. With uneven weights
    the groups are no fair split of the units, and the whole deviation is rescaled.
    """
    estimates, linear = estimates - estimates.mean(0), linear - linear.mean(0)
    squares = linear.square().sum(0)
    usable = squares > 1e-24
    ratio = torch.where(usable, target.clamp_min(0) / squares, 1.0).sqrt()
    if not even:
        return estimates * ratio
    slope = torch.where(usable, (estimates * linear).sum(0) / squares, 0.0)
    return estimates + slope * (ratio - 1) * linear
