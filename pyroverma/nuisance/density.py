"""Conditional densities that allow for skew and for changing spread."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor

from pyroverma.data.records import Records
from pyroverma.data.schema import Column
from pyroverma.nuisance.conditionals import Constant, Density, Grid, Mixture, Predictor, Warp
from pyroverma.nuisance.designs import Additive
from pyroverma.nuisance.learners import Learner
from pyroverma.nuisance.smooth import Smoother


@dataclass(frozen=True)
class LogScale:
    """A fitted log mean absolute residual, kept within the range seen, plus a constant."""

    fit: Predictor
    low: float
    high: float
    shift: float

    def __call__(self, grid: Grid) -> Tensor:
        return self.fit(grid).clamp(self.low, self.high) + self.shift


def at_records(predictor: Predictor, records: Records) -> Tensor:
    """(record, output)."""
    values = predictor({name: v[None] for name, v in records.columns.items()})[0]
    return values.expand(len(records), -1)


def fit_log_scale(smoother: Smoother, records: Records, residual: Tensor) -> LogScale:
    """The log standard deviation of residuals, given the inputs."""
    fit = smoother.fit(records.columns, residual.abs(), records.weight)
    fitted = at_records(fit, records)[:, 0].clamp(-12, 12)
    low, high = np.quantile(fitted, [0.005, 0.995]).tolist()
    scaled = residual / fitted.clamp(low, high).exp()
    return LogScale(fit, low, high, math.log(_mean(scaled.square(), records) + 1e-12) / 2)


def _mean(values: Tensor, records: Records) -> float:
    return float(records.weight @ values / records.weight.sum())


@dataclass
class DensityLearner:
    """Location, scale and a mixture for the noise, after a log warp if the column is skewed.

    Without a smoother for the scale, the density is normal with constant variance.
    The warp and the size of the mixture are chosen on the first fit.
    """

    column: Column
    inputs: tuple[Column, ...]
    location: Learner
    scale: Smoother | None
    seed: int
    warp: Warp | None = None
    components: int = 0

    def fit(self, records: Records) -> Density:
        self.warp = self.warp or (self._best_warp(records) if self.scale else Warp())
        warped = self.warp.forward(records.columns[self.column.name])
        location = self.location.regress(records, warped[:, None])
        residual = warped - at_records(location, records)[:, 0]
        if self.scale is None:
            variance = warped.new_tensor([[_mean(residual.square(), records) + 1e-12]])
            return Density(location, Constant(variance.log() / 2))
        if not self.location.smooth:
            residual = self._held_out(records, warped)
        log_scale = fit_log_scale(self.scale, records, residual)
        noise = residual / at_records(log_scale, records)[:, 0].exp()
        return Density(location, log_scale, self.warp, self._mixture(noise, records.weight))

    def _held_out(self, records: Records, warped: Tensor) -> Tensor:
        """A forest's residuals on its own rows are far too small to give the spread."""
        residual = torch.empty_like(warped)
        part = torch.from_numpy(np.random.default_rng(self.seed).permutation(len(warped)) % 3)
        for k in range(3):
            fit = self.location.regress(records.take(part != k), warped[part != k, None])
            residual[part == k] = warped[part == k] - at_records(fit, records.take(part == k))[:, 0]
        return residual

    def _best_warp(self, records: Records) -> Warp:
        """The warp under which a linear normal model is most likely."""
        low, high = self.column.quantiles[0], self.column.quantiles[-1]
        margins = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
        warps = [
            Warp(),
            *(Warp(1, low - m) for m in margins),
            *(Warp(-1, high + m) for m in margins),
        ]
        warped = torch.stack([w.forward(records.columns[self.column.name]) for w in warps], 1)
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
