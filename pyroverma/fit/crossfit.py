"""Cross-fitting: each row is predicted by a learner that never saw it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pyroverma.fit.estimators import Matrix, rows_of, train

Model = TypeVar("Model")


def without_each(fold: np.ndarray, count: int, fit: Callable[[np.ndarray], Model]) -> list[Model]:
    """For each fold, `fit` of the numbers of the rows outside it."""
    return [fit(np.flatnonzero(fold != k)) for k in range(count)]


def cross_fit(
    learner: Any,
    x: Matrix,
    y: np.ndarray,
    weight: np.ndarray | None,
    fold: np.ndarray,
    *,
    classify: bool,
    at: Sequence[Matrix] = (),
    groups: np.ndarray | None = None,
    seed: int = 0,
    name: str = "a nuisance",
) -> list[np.ndarray]:
    """Held-out predictions at `x`, and at each matrix in `at`, whose rows stand for those of `x`.

    `learner` is any scikit-learn estimator or pipeline. To `classify`, `y` holds codes from 0, and
    each prediction is (row, level). Otherwise it has the shape of `y`. A row of weight 0 is
    predicted but not learned from. A learner that tunes itself keeps `groups` of rows together.
    """
    y = np.asarray(y)
    weight = np.ones(len(y)) if weight is None else np.asarray(weight, float)
    levels = max(2, int(y[weight > 0].max(initial=0)) + 1) if classify else 0

    def fit(rows: np.ndarray) -> Callable[[Matrix], np.ndarray]:
        rows = rows[weight[rows] > 0]
        unit = None if groups is None else groups[rows]
        return train(learner, rows_of(x, rows), y[rows], weight[rows], levels, unit, seed, name)

    found = [np.empty((len(y), levels) if classify else y.shape) for _ in range(1 + len(at))]
    for k, predict in enumerate(without_each(fold, int(fold.max()) + 1, fit)):
        if len(held := np.flatnonzero(fold == k)):
            for values, matrix in zip(found, (x, *at)):
                values[held] = predict(rows_of(matrix, held))
    return found
