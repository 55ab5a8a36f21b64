"""Conditional densities, for the few functionals that cannot do without one."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor

from pyroverma.fit.conditionals import (
    Constant,
    Density,
    LogWarp,
    Mixture,
    Predictor,
    RankWarp,
    Warp,
    at_records,
)
from pyroverma.fit.learners import Learner
from pyroverma.fit.matrices import Additive
from pyroverma.read.grids import Grid
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

_HEAP = 0.02  # a value that holds more of the rows than this rules out a smooth density


@dataclass(frozen=True)
class LogScale:
    """The log of a fitted mean absolute residual, kept within the range seen, plus a constant."""

    fit: Predictor
    low: float
    high: float
    shift: float

    def __call__(self, grid: Grid) -> Tensor:
        return self.fit(grid).clamp(self.low, self.high).log() + self.shift


def fit_log_scale(learner: Learner, records: Records, residual: Tensor) -> LogScale:
    """The log standard deviation of residuals, given the inputs."""
    size = residual.abs()
    fit = learner.regress(records, size[:, None])
    fitted, least = at_records(fit, records)[:, 0], _mean(size, records) / 4 + 1e-9
    low, high = np.quantile(fitted, [0.005, 0.995]).clip(least).tolist()
    scaled = residual / fitted.clamp(low, high)
    return LogScale(fit, low, high, math.log(_mean(scaled.square(), records) + 1e-12) / 2)


def _mean(values: Tensor, records: Records) -> float:
    return float(records.weight @ values / records.weight.sum())


@dataclass
class DensityLearner:
    """Location, scale and a mixture for the noise, after a warp for skew or for heaps.

    Without a learner for the scale, the density is normal with constant variance.
    The warp and the size of the mixture are chosen on the first fit.
    """

    column: Column
    inputs: tuple[Column, ...]
    location: Learner
    scale: Learner | None
    seed: int
    warp: Warp | None = None
    components: int = 0

    def fit(self, records: Records) -> Density:
        column = self.column
        if self.warp is None:
            self.warp = (
                self._best_warp(records) if self.scale else LogWarp(column.center, column.scale)
            )
        warped = self.warp.forward(records.columns[column.name], records.position)
        location = self.location.regress(records, warped[:, None])
        residual = warped - at_records(location, records)[:, 0]
        if self.scale is None:
            variance = warped.new_tensor([[_mean(residual.square(), records) + 1e-12]])
            return Density(location, Constant(variance.log() / 2), self.warp)
        log_scale = fit_log_scale(self.scale, records, residual)
        noise = residual / at_records(log_scale, records)[:, 0].exp()
        return Density(location, log_scale, self.warp, self._mixture(noise, records.weight))

    def _best_warp(self, records: Records) -> Warp:
        """The warp under which a linear normal model is most likely."""
        column, values = self.column, records.columns[self.column.name]
        if values.unique(return_counts=True)[1].max() > max(_HEAP * len(values), 4):
            return RankWarp(values.sort().values, column.scale)
        low, high = column.quantiles[0], column.quantiles[-1]
        margins = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
        warps = [
            LogWarp(column.center, column.scale),
            *(LogWarp(column.center, column.scale, 1, low - m) for m in margins),
            *(LogWarp(column.center, column.scale, -1, high + m) for m in margins),
        ]
        warped = torch.stack([w.forward(values, records.position) for w in warps], 1)
        root = records.weight.sqrt()[:, None]
        x = Additive(self.inputs).matrix(records.columns, len(records))
        residual = warped - x @ torch.linalg.lstsq(x * root, warped * root, driver="gelsd").solution
        loss = [
            math.log(_mean(r.square(), records) + 1e-300) / 2 + _mean(w.log_stretch(t), records)
            for w, t, r in zip(warps, warped.T, residual.T)
        ]
        loss[0] -= 0.01 + 3 / len(records)  # leave the column as it is unless a warp clearly pays
        return warps[int(np.argmin(loss))]

    def _mixture(self, noise: Tensor, weight: Tensor) -> Mixture:
        rng = np.random.default_rng(self.seed)
        if (weight != weight[0]).any() or len(noise) > 10_000:
            chosen = rng.choice(
                len(noise), min(len(noise), 10_000), p=(weight / weight.sum()).numpy()
            )
            noise = noise[chosen]
        values = noise.numpy()[:, None]
        if self.components == 1 or len(values) < 50:
            return Mixture()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fits = [
                GaussianMixture(
                    k,
                    covariance_type="diag",
                    reg_covar=0.03,
                    tol=1e-4,
                    init_params="random_from_data",
                    means_init=np.quantile(values, (np.arange(k) + 0.5) / k)[:, None],
                    weights_init=np.full(k, 1 / k),
                    precisions_init=np.full((k, 1), 2.0),
                    random_state=self.seed,
                ).fit(values)
                for k in ([self.components] if self.components else [1, 2, 3])
            ]
        best = min(fits, key=lambda fit: fit.bic(values))
        self.components = best.n_components
        if self.components == 1:
            return Mixture()
        return Mixture(
            tuple(best.weights_), tuple(best.means_[:, 0]), tuple(best.covariances_[:, 0] ** 0.5)
        )
