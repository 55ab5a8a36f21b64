"""Training any scikit-learn estimator, pipeline or search, with weights and with groups."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from pyroverma.errors import DataError, OptionError
from pyroverma.fit.smooth import Smooth

Matrix: TypeAlias = np.ndarray | pd.DataFrame
_MOST_REPEATED_ROWS = 2_000_000


def rows_of(x: Matrix, rows: np.ndarray) -> Matrix:
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]


@dataclass(frozen=True)
class Trained:
    """Predicts the mean of a response of this `shape`, or else the chance of each of `levels`
    codes, of which the model was shown those that are `present`.
    """

    models: list[Any]
    shape: tuple[int, ...] = ()
    levels: int = 0
    present: np.ndarray | None = None

    def __call__(self, x: Matrix) -> np.ndarray:
        if not self.levels:
            each = [np.asarray(model.predict(x), float) for model in self.models]
            return (each[0] if len(each) == 1 else np.column_stack(each)).reshape(-1, *self.shape)
        found = np.zeros((len(x), self.levels))
        if not self.models:
            found[:, self.present] = 1
        elif hasattr(self.models[0], "predict_proba"):
            found[:, self.present] = self.models[0].predict_proba(x)
        else:
            found[:, 1] = np.clip(self.models[0].predict(x), 0, 1)
            found[:, 0] = 1 - found[:, 1]
        return found


def train(
    learner: Any,
    x: Matrix,
    y: np.ndarray,
    weight: np.ndarray,
    levels: int = 0,
    groups: np.ndarray | None = None,
    seed: int = 0,
    name: str = "a nuisance",
) -> Trained:
    """Fit copies of `learner` to `y`: codes if there are `levels`, and else a column or several."""
    if not len(y):
        raise DataError(f"Outside one fold, no row is left to learn {name} from.")
    fit = partial(_fit, learner, x, weight=weight, groups=groups, seed=seed, name=name)
    if not levels:
        if is_classifier(learner):
            raise OptionError(f"{name} is continuous, so its learner must be a regressor.")
        if y.ndim == 1 or isinstance(learner, Smooth):
            return Trained([fit(y)], y.shape[1:])
        return Trained([fit(column) for column in y.T], y.shape[1:])
    if not hasattr(learner, "predict_proba") and (levels > 2 or is_classifier(learner)):
        raise OptionError(f"{name} is discrete, so its learner needs predict_proba.")
    present, consecutive = np.unique(y.astype(np.int64), return_inverse=True)
    return Trained([fit(consecutive)] if len(present) > 1 else [], (), levels, present)


def _fit(
    learner: Any,
    x: Matrix,
    y: np.ndarray,
    weight: np.ndarray,
    groups: np.ndarray | None,
    seed: int,
    name: str,
) -> Any:
    model, given = clone(learner), {}
    if isinstance(model, Smooth):  # it takes both, draws nothing, and its errors are not the user's
        return model.fit(x, y, weight, groups)
    settings = model.get_params()
    model.set_params(
        **{k: seed for k, v in settings.items() if k.endswith("random_state") and v is None}
    )
    if (weight != 1).any():
        if keyword := _keyword(model, "sample_weight"):
            given[keyword] = weight
        else:
            rows = _repeated(weight, seed)
            x, y, groups = rows_of(x, rows), y[rows], rows if groups is None else groups[rows]
    if groups is not None and (count := len(np.unique(groups))) < len(y):
        if keyword := _keyword(model, "groups"):
            given[keyword] = groups
        elif count > 1:
            model.set_params(**_grouped_splits(settings, groups, count))
    try:
        with _seeded(seed), config_context(enable_metadata_routing=False):
            return model.fit(x, y, **given)
    except ValueError as error:
        raise OptionError(f"The learner for {name} failed: {error}") from error


def _keyword(model: Any, parameter: str) -> str | None:
    """The argument of `fit` that reaches the estimator at the end of pipelines and searches."""
    if isinstance(model, Pipeline):
        step, last = model.steps[-1]
        inner = _keyword(last, parameter)
        return inner and f"{step}__{inner}"
    if hasattr(model, "refit") and hasattr(model, "estimator"):
        if parameter == "groups":
            return parameter if "Group" in type(model.cv).__name__ else None
        return _keyword(model.estimator, parameter)
    return parameter if has_fit_parameter(model, parameter) else None


def _grouped_splits(settings: dict[str, Any], groups: np.ndarray, count: int) -> dict[str, Any]:
    """Splits of whole groups, for each outermost part that would otherwise tune itself on rows."""
    found: dict[str, Any] = {}
    for key in sorted((k for k in settings if k.split("__")[-1] == "cv"), key=len):
        inside = any(key.startswith(outer.removesuffix("cv")) for outer in found)
        if not inside and isinstance(folds := settings[key], int | None):
            found[key] = list(GroupKFold(min(folds or 5, count)).split(groups, groups=groups))
    return found


def _repeated(weight: np.ndarray, seed: int) -> np.ndarray:
    """Rows repeated in proportion to their weights, for a learner that takes none.

    Whole counts are repeated exactly. Other weights are rounded up or down at random.
    """
    expected = weight * min(1.0, max(_MOST_REPEATED_ROWS, len(weight)) / weight.sum())
    edges = np.floor(np.cumsum(expected) + np.random.default_rng(seed).random())
    return np.repeat(np.arange(len(weight)), np.diff(edges, prepend=0).astype(np.int64))


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """A splitter or a search inside an estimator draws from the global generators."""
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
