"""Boosted trees on what a smooth fit leaves, used only if they help on unseen rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from pyroverma.fit.terms import Values

_FEWEST_ROWS, _TRIAL_ROWS, _MOST_TRAINING_ROWS = 600, 9000, 60_000
_TRIALS = (6, 120)  # trees: a few to see whether they help at all, then enough to see how far
_LEAST_GAIN = 0.01  # of the residual variance
_MOST_COMPONENTS = 2


def _trees(x: np.ndarray, y: np.ndarray, weight: np.ndarray, count: int, bins: int = 127) -> Any:
    model = HistGradientBoostingRegressor(
        max_iter=count,
        learning_rate=0.15,
        max_depth=4,
        max_bins=bins,
        early_stopping=False,
        random_state=0,
    )
    # Whole-numbered ranks need no weighted quantiles, which would cost more than the trees.
    return model.fit(x, y, sample_weight=None if np.ptp(weight) == 0 else weight / weight.mean())


def _edges(values: Values, bins: int) -> dict[str, np.ndarray]:
    ranks = np.arange(1, bins) / bins
    return {
        name: np.unique(np.quantile(v[:: max(1, len(v) // 20_000)], ranks))
        for name, v in values.items()
    }


def _binned(values: Values, edges: dict[str, np.ndarray]) -> np.ndarray:
    columns = np.broadcast_arrays(*(np.searchsorted(edges[name], v) for name, v in values.items()))
    return np.stack(columns, -1).astype(np.float64)


def _components(residual: np.ndarray) -> np.ndarray:
    """The directions, (output, k), in which the outputs' residuals are largest."""
    size, vectors = np.linalg.eigh(residual.T @ residual)
    return vectors[:, size > 0.05 * size[-1]][:, ::-1][:, :_MOST_COMPONENTS]


def worthwhile(values: Values, residual: np.ndarray, weight: np.ndarray) -> int:
    """How many trees to grow: none unless they clearly predict the residuals of other rows."""
    if len(residual) < _FEWEST_ROWS or len(values) < 2 or not residual.any():
        return 0
    order = np.random.default_rng(0).permutation(len(residual))[:_TRIAL_ROWS]
    test, train = order[: len(order) // 3], order[len(order) // 3 :]
    values = {name: v[np.concatenate([test, train])] for name, v in values.items()}
    x, y = _binned(values, _edges(values, 63)), residual @ _components(residual)[:, 0]
    best = 0
    for count, least in zip(_TRIALS, (_LEAST_GAIN / 4, _LEAST_GAIN)):
        stages = _trees(x[len(test) :], y[train], weight[train], count).staged_predict(
            x[: len(test)]
        )
        gains = np.array([weight[test] * (y[test] ** 2 - (y[test] - p) ** 2) for p in stages])
        best = int(gains.mean(1).argmax())
        chance = 2 * gains[best].std() / len(test) ** 0.5
        if gains[best].mean() <= max(chance, least * (weight[test] * y[test] ** 2).mean()):
            return 0
    return best + 1


@dataclass(frozen=True)
class Boosted:
    edges: dict[str, np.ndarray]
    components: np.ndarray
    models: list[list[Any]]  # by fold, then component

    @staticmethod
    def fit(
        values: Values,
        residual: np.ndarray,
        weight: np.ndarray,
        fold: np.ndarray,
        folds: int,
        count: int,
    ) -> "Boosted":
        edges, components = _edges(values, 127), _components(residual)
        rows = np.random.default_rng(0).permutation(len(fold))[:_MOST_TRAINING_ROWS]
        x = _binned({name: v[rows] for name, v in values.items()}, edges)
        models = [
            [
                _trees(x[used], y[used], weight[rows][used], count)
                for y in (residual[rows] @ components).T
            ]
            for used in (fold[rows] != k for k in range(folds))
        ]
        return Boosted(edges, components, models)

    def __call__(self, values: Values, fold: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        x = _binned(values, self.edges)
        x, found = np.broadcast_to(x, (*shape[:-1], x.shape[-1])), np.zeros(shape)
        for k in np.unique(fold):
            part = x[fold == k]
            each = [model.predict(part.reshape(-1, part.shape[-1])) for model in self.models[k]]
            found[fold == k] = (np.stack(each, -1) @ self.components.T).reshape(
                *part.shape[:-1], -1
            )
        return found
