"""Boosted trees on what a smooth fit leaves, grown only where it leaves a clear pattern."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from pyroverma.fit.terms import Values

_MOST_TREES, _MOST_TRAINING_ROWS = 120, 60_000
_LEAST_GAIN = 0.01  # of the residual variance
_MOST_COMPONENTS = 2
_SIDE = 6  # of the grid on which two columns are searched for a pattern


def _edges(x: np.ndarray, bins: int) -> np.ndarray:
    ordered = np.sort(x[:: max(1, len(x) // 20_000)])
    return np.unique(ordered[np.arange(1, bins) * len(ordered) // bins])


def _components(residual: np.ndarray) -> np.ndarray:
    """The directions, (output, k), in which (output, row) residuals are largest."""
    size, vectors = np.linalg.eigh(residual @ residual.T)
    return vectors[:, size >= 0.05 * size[-1]][:, ::-1][:, :_MOST_COMPONENTS]


def worthwhile(
    values: Values, pairs: Collection[tuple[int, int]], residual: np.ndarray, weight: np.ndarray
) -> bool:
    """Whether the residuals' means vary, clearly and by enough, over some pairs of columns."""
    score = weight * (_components(residual)[:, 0] @ residual)
    columns = {j for pair in pairs for j in pair}
    bins = {j: np.searchsorted(_edges(values[j], _SIDE), values[j]) for j in columns}
    excess = cells = 0.0
    for a, b in pairs:
        cell = bins[a] * _SIDE + bins[b]
        total, squares = np.bincount(cell, score), np.bincount(cell, score**2)
        filled = squares > 0
        excess += (total[filled] ** 2 / squares[filled] - 1).sum()
        cells += filled.sum()
    return excess > max(3 * np.sqrt(2 * cells), _LEAST_GAIN * len(score))


@dataclass(frozen=True)
class Boosted:
    edges: dict[int, np.ndarray]
    components: np.ndarray
    models: list[Any]  # by component

    @staticmethod
    def fit(
        values: Values, columns: Collection[int], residual: np.ndarray, weight: np.ndarray
    ) -> "Boosted":
        found = Boosted({j: _edges(values[j], 127) for j in columns}, _components(residual), [])
        rows = np.random.default_rng(0).permutation(len(weight))[:_MOST_TRAINING_ROWS]
        x, weight = found._binned([v[rows] for v in values]), weight[rows]
        for y in found.components.T @ residual[:, rows]:
            model = HistGradientBoostingRegressor(
                max_iter=_MOST_TREES,
                learning_rate=0.15,
                max_depth=4,
                early_stopping=True,
                validation_fraction=0.2,
                random_state=0,
            )
            # Whole-numbered ranks need no weighted quantiles, which would cost more than the trees.
            model.fit(
                x, y / y.std(), sample_weight=weight / weight.mean() if np.ptp(weight) else None
            )
            found.models.append((model, y.std()))
        return found

    def _binned(self, values: Values) -> np.ndarray:
        ranks = (np.searchsorted(edges, values[j]) for j, edges in self.edges.items())
        return np.stack(np.broadcast_arrays(*ranks), -1).astype(np.float64)

    def __call__(self, values: Values) -> np.ndarray:
        """(output, …)."""
        x = self._binned(values)
        each = [scale * model.predict(x.reshape(-1, x.shape[-1])) for model, scale in self.models]
        return (self.components @ np.stack(each)).reshape(-1, *x.shape[:-1])
