"""Fitted conditional laws of one column, evaluated on grids that broadcast."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

# Columns are (batch, row, *cells), each of length one on the axes that it does not vary along.
Grid = Mapping[str, Tensor]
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


@dataclass(frozen=True)
class Warp:
    """t = sign · log(sign · (x − edge)), which pulls in one tail; the identity if `sign` is 0."""

    sign: int = 0
    edge: float = 0.0

    def forward(self, x: Tensor) -> Tensor:
        return self.sign * (self.sign * (x - self.edge)).clamp_min(1e-12).log() if self.sign else x

    def inverse(self, t: Tensor) -> Tensor:
        return self.edge + self.sign * (self.sign * t).clamp_max(8).exp() if self.sign else t

    def log_stretch(self, t: Tensor) -> Tensor:
        """log dx/dt."""
        return self.sign * t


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
    warp: Warp = Warp()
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
