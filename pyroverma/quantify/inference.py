"""The sampling covariance of the estimators: Wald, jackknife or bootstrap."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pyroverma.ask.options import Options
from pyroverma.fit.fitting import Fits
from pyroverma.plan.kinds import Kind
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.read.dataset import Dataset
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.solving import Estimators, Solution
from pyroverma.units import Units

AMPLE_ROWS, AMPLE_CELL = 20_000, 100
_NORMAL_DF = 200  # beyond which Student's t is taken as normal


@dataclass(frozen=True)
class Inference:
    method: str
    covariance: Tensor  # (label, estimand, estimand)
    df: Tensor  # (label, estimand)
    description: str
    emptied: int = 0


Uncertainty = Mapping[Purpose, Inference]


def quantify(plan: Plan, fits: Fits, solution: Solution, data: Dataset) -> Uncertainty:
    """For each design that holds an estimator to report, or the reference."""
    names = [*solution.asked, *filter(None, [solution.reference])]
    efficient, found = solution.estimators[Purpose.EFFICIENT], {}
    for purpose in dict.fromkeys(solution.offered[name] for name in names):
        own = solution.estimators[purpose]
        like = own if _is_nested(efficient) else efficient
        method = _method(plan, like, data, solution.statistics.rejected)
        found[purpose] = (
            _wald(plan.options, own)
            if method == "wald"
            else _resampled(method, plan.options, own, data, fits.even)
        )
    return found


def _is_nested(found: Estimators) -> bool:
    return not isinstance(found, RegressionEstimators) and found.fitted.nested


def _method(plan: Plan, found: Estimators, data: Dataset, rejected: bool) -> str:
    """Wald where it is known to hold; otherwise refit."""
    if plan.options.inference != "auto":
        return plan.options.inference
    if _is_nested(found):
        return "wald"
    if isinstance(found, RegressionEstimators):
        return "wald" if plan.choice.kind is Kind.ML or found.outputs.ridge == 0 else "jackknife"
    if plan.choice.kind is Kind.ML:
        # Cross-fitting makes the learners' error second order, unless the constraint is false.
        return "bootstrap" if rejected else "wald"
    if saturated := found.fitted.saturated:
        if data.fractional and found.design.ridge == 0:
            return "wald"
        least = min(float(c[c > 0].min()) for c in saturated.counts.values())
        if (
            data.n >= AMPLE_ROWS
            and least >= AMPLE_CELL
            and not rejected
            and not found.source.units.listed
        ):
            return "wald"
    return "jackknife"


def sampling_in_words(options: Options, units: Units) -> str:
    """What follows the method's name."""
    text = f", by {units.count:,} clusters" * units.clustered
    text += f"{',' * (not text)} within {units.strata:,} strata" * (units.strata > 1)
    return text + ", with sampling weights" * bool(options.weights)


def _wald(options: Options, found: Estimators) -> Inference:
    covariance, units = found.mixture.covariance(found.wald())[0], found.source.units
    df = torch.full(covariance.shape[:2], units.df)
    if (
        isinstance(found, RegressionEstimators)
        and options.inference == "auto"
        and found.outputs.ridge
    ):
        own = found.welch().clamp_min(3)
        df = torch.where(own < _NORMAL_DF, own.minimum(df), df)
    return Inference("wald", covariance, df, "Wald" + sampling_in_words(options, units))


def _resample_count(found: Estimators, rows: float) -> int:
    """How many bootstrap resamples the cost of a refit allows."""
    costly = False
    if not isinstance(found, RegressionEstimators):
        if found.fitted.batched:
            return 200 if found.design.layout.by_row else 500
        costly = bool(found.design.layout.continuous)
    return 20 if rows > 50_000 else 50 if rows > 5000 or costly else 100


def _resampled(
    method: str, options: Options, found: Estimators, data: Dataset, even: bool
) -> Inference:
    """`even` says that every row has the weight one."""
    groups, units = found.source.groups, found.source.units
    if method == "jackknife":
        drawn, description = groups.jackknife(), f"jackknife over {groups.count} groups"
    else:
        count = options.resamples or _resample_count(found, max(data.rows, data.n))
        drawn = groups.bootstrap(count, options.seed + 1)
        description = f"bootstrap with {count} resamples"
    assert found.sums.groups is not None
    multipliers, factor = map(torch.from_numpy, drawn)
    totals = multipliers @ found.sums.groups
    multipliers, factor, totals = (v[totals[:, 0] > 0] for v in (multipliers, factor, totals))
    estimates, emptied = found.refit(multipliers)
    linear = torch.einsum("leo,bo->ble", found.mixture.mix[0], totals[:, 1:] / totals[:, :1])
    estimates, linear = (
        (v - v.mean(0)) * factor.sqrt()[:, None, None] for v in (estimates, linear)
    )
    target = found.mixture.covariance(found.wald())[0]
    if math.isinf(units.df) and data.n > 2:  # with clusters or strata, Wald's has this already
        target = target * data.n / (data.n - 1)
    covariance = _calibrated(estimates, linear, target, even or units.listed > 0)
    df = (
        torch.full(target.shape[:2], math.inf)
        if isinstance(found, RegressionEstimators)
        else found.welch()
    )
    df = df.clamp_min(3).clamp_max(min(groups.df, len(multipliers) - 1, units.df))
    return Inference(
        method, covariance, df, description + sampling_in_words(options, units), emptied
    )


def _calibrated(estimates: Tensor, linear: Tensor, target: Tensor, even: bool) -> Tensor:
    """The resamples' covariance, without the noise of having drawn these resamples and no others.

    `linear`, (resample, label, estimand), is what the influence function alone predicts for their
    deviations. That part has the known covariance `target`; what refitting adds is kept as it is.
    With uneven weights the groups are no fair split of the units, and only the ratio is kept.
    """
    squares = linear.square().sum(0)
    usable = squares > 1e-24
    if even:
        slope = torch.where(usable, (estimates * linear).sum(0) / squares, 0.0)
        rest = estimates - slope * linear
    else:
        slope = torch.where(usable, estimates.square().sum(0) / squares, 0.0).sqrt()
        rest = estimates * ~usable
    return slope[:, :, None] * target * slope[:, None] + torch.einsum("ble,blf->lef", rest, rest)
