"""Fitted conditional laws of one column, evaluated on grids that broadcast."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from pyroverma.read.grids import Grid
from pyroverma.read.records import Records

Predictor = Callable[[Grid], Tensor]  # adds a last axis: levels, or features


@dataclass(frozen=True)
class Constant:
    value: Tensor  # (batch, level)

    def __call__(self, grid: Grid) -> Tensor:
        return spread_out(self.value, grid)


def spread_out(batched: Tensor, grid: Grid) -> Tensor:
    """A (batch, ...) tensor with unit axes inserted for the grid's row and cells."""
    between = next(iter(grid.values())).dim() - 1
    return batched.view(len(batched), *[1] * between, *batched.shape[1:])


def at_records(predictor: Predictor, records: Records) -> Tensor:
    """(record, output)."""
    return predictor(records.grid())[0].expand(len(records), -1)


@dataclass(frozen=True)
class LogWarp:
    """t = sign · log(sign · (z − edge)) of the standardised z, which pulls in one tail.

    With `sign` 0 it is z itself.
    """

    center: float
    scale: float
    sign: int = 0
    edge: float = 0.0

    def forward(self, x: Tensor, position: Tensor) -> Tensor:
        z = (x - self.center) / self.scale
        return self.sign * (self.sign * (z - self.edge)).clamp_min(1e-12).log() if self.sign else z

    def inverse(self, t: Tensor) -> Tensor:
        z = self.edge + self.sign * (self.sign * t).clamp_max(8).exp() if self.sign else t
        return self.center + self.scale * z

    def log_stretch(self, t: Tensor) -> Tensor:
        """log dz/dt."""
        return self.sign * t


@dataclass(frozen=True)
class RankWarp:
    """The normal score of the rank, with ties broken by each row's own fixed noise.

    A cap, a heap or rounding then leaves a smooth law. The column is a function of the score, and
    the noise is independent of all else, so the graph holds for the score too.
    """

    ordered: Tensor
    scale: float

    def forward(self, x: Tensor, position: Tensor) -> Tensor:
        x = x.contiguous()
        low, high = (torch.searchsorted(self.ordered, x, right=side) for side in (False, True))
        noise = torch.from_numpy(pd.util.hash_array(position.flatten().numpy() + 7919) / 2.0**64)
        rank = (low + 0.5 + noise.view(position.shape) * (high - low)) / (len(self.ordered) + 1)
        return torch.special.ndtri(rank)

    def inverse(self, t: Tensor) -> Tensor:
        place = (torch.special.ndtr(t) * len(self.ordered)).long()
        return self.ordered[place.clamp(0, len(self.ordered) - 1)]

    def log_stretch(self, t: Tensor) -> Tensor:
        width = (self.inverse(t + 0.25) - self.inverse(t - 0.25)) / (0.5 * self.scale)
        return width.clamp_min(1e-3).log()


Warp = LogWarp | RankWarp


@dataclass(frozen=True)
class Mixture:
    """A mixture of normals, with mean 0 and variance 1."""

    weights: tuple[float, ...] = (1.0,)
    means: tuple[float, ...] = (0.0,)
    scales: tuple[float, ...] = (1.0,)

    def log_density(self, e: Tensor) -> Tensor:
        terms = [
            math.log(w / s / math.sqrt(2 * math.pi)) - ((e - m) / s).square() / 2
            for w, m, s in zip(self.weights, self.means, self.scales)
        ]
        return terms[0] if len(terms) == 1 else torch.stack(terms).logsumexp(0)


@dataclass(frozen=True)
class Density:
    """warp(x) = location + exp(log_scale) · noise."""

    location: Predictor
    log_scale: Predictor
    warp: Warp
    noise: Mixture = Mixture()


@dataclass(frozen=True)
class Probabilities:
    predict: Predictor


@dataclass(frozen=True)
class Moments:
    """E[g(Y)], and a covariance for each cell of the discrete parents, times exp(2 log_scale)."""

    mean: Predictor
    covariance: Tensor  # (batch, cell, g, g)
    log_scale: Predictor | None = None


Conditional = Density | Probabilities | Moments
