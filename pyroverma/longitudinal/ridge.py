"""Ridge regression of many targets on one matrix, without each fold in turn.

One factorisation serves every horizon and every policy. Each target chooses its own penalty, so
none is moved by another.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyroverma.longitudinal.features import SPREAD, Features
from pyroverma.longitudinal.pooled import held_out

_PENALTIES = 10.0 ** np.arange(-2, 4.5, 0.5)
_COST = 1.4  # of a degree of freedom: plain cross-validation smooths too little (Kim and Gu)


class Ridge:
    """`crowding` is how many rows are worth one independent row."""

    def __init__(
        self, features: Features, weight: np.ndarray, edges: np.ndarray, crowding: float = 1.0
    ) -> None:
        self.weight, self.edges = weight, edges
        self.folds = [slice(start, stop) for start, stop in pairwise(edges)]
        x = features.x
        self.weighted = x * weight
        gram = _without_each([self.weighted[:, rows] @ x[:, rows].T for rows in self.folds])
        self.total = gram[:, :1, :1].clip(1e-300)  # (fold, 1, 1)
        self.mean = gram[:, :1, 1:] / self.total  # (fold, 1, term)
        centred = gram[:, 1:, 1:] - self.total * self.mean.transpose(0, 2, 1) * self.mean
        spread = np.sqrt(SPREAD[features.families[1:]])
        size, vectors = np.linalg.eigh(centred * np.outer(spread, spread))
        self.size, self.vectors = size.clip(0)[:, None], spread[:, None] * vectors
        self.inverse = 1 / (self.size + _PENALTIES[:, None])  # (fold, penalty, term)
        rows = _without_each([np.count_nonzero(weight[rows]) for rows in self.folds]).clip(1)
        freedom = 1 + (self.size * self.inverse).sum(2)
        spare = 1 - _COST * crowding * freedom / rows[:, None]
        # Where rows are too few for any penalty, the largest wins.
        self.inflation = np.where(spare > 0, -2 * np.log(spare.clip(1e-300)), 2000 + freedom)

    def fit(self, targets: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From (target, row), a function from a matrix to each row's held-out means.

        A mean is kept within its target's range. One regression's means are the next one's
        targets, so over many visits an extrapolation would otherwise grow without limit.
        """
        coefficients, used = self._coefficients(targets), self.weight > 0
        low = targets.min(1, keepdims=True, where=used, initial=np.inf) if used.any() else 0.0
        high = targets.max(1, keepdims=True, where=used, initial=-np.inf) if used.any() else 0.0

        def predict(x: np.ndarray) -> np.ndarray:
            means = held_out(coefficients, x, self.edges)
            return means.clip(low, high, out=means)

        return predict

    def _coefficients(self, targets: np.ndarray) -> np.ndarray:
        """(fold, target, term) from (target, row), by generalised cross-validation."""
        cross = _without_each([targets[:, r] @ self.weighted[:, r].T for r in self.folds])
        squares = _without_each([np.square(targets[:, r]) @ self.weight[r] for r in self.folds])
        level = cross[:, :, :1] / self.total
        rotated = (cross[:, :, 1:] - cross[:, :, :1] * self.mean) @ self.vectors
        explained = (2 - self.size * self.inverse) * self.inverse
        left = squares[:, :, None] - level * cross[:, :, :1]
        left = left - np.square(rotated) @ explained.transpose(0, 2, 1)
        best = (np.log(left.clip(1e-300)) + self.inflation[:, None]).argmin(2)
        inverse = np.take_along_axis(self.inverse, best[:, :, None], 1)
        slopes = (rotated * inverse) @ self.vectors.transpose(0, 2, 1)
        return np.concatenate([level - (slopes * self.mean).sum(2, keepdims=True), slopes], 2)


def _without_each(parts: list) -> np.ndarray:
    stacked = np.array(parts, float)
    return np.tensordot(1 - np.eye(len(parts)), stacked, 1)
