"""Users' own estimators, in scikit-learn's interface."""

import random
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from pyroverma.errors import OptionError
from pyroverma.fit.conditionals import Predictor
from pyroverma.read.grids import Grid, as_users_frame, grid_shape
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

_MOST_REPEATED_ROWS = 1e7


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


@dataclass(frozen=True)
class UsersLearner:
    """Sees a frame in the user's units, with an indicator column for each text label.

    A standardised response is shown to it as `center + scale × response`.
    """

    estimator: Any
    vertex: str
    inputs: tuple[Column, ...]
    seed: int
    center: float
    scale: float

    def frame(self, grid: Grid, shape: Sequence[int]) -> pd.DataFrame:
        frame = as_users_frame(self.inputs, grid, shape)
        frame = pd.get_dummies(frame, dtype=float) if self.inputs else frame.assign(constant=1.0)
        parts = (self.estimator, *self.estimator.get_params().values())
        if any(type(part).__module__.startswith(("xgboost", "lightgbm")) for part in parts):
            # These reject brackets, commas and the like in a name.
            names = [re.sub(r"\W", "_", name, flags=re.A) for name in frame.columns]
            frame.columns = pd.Index(
                [f"{n}_{i}" if names.count(n) > 1 else n for i, n in enumerate(names)]
            )
        return frame

    def _fit(self, records: Records, y: np.ndarray) -> Any:
        estimator = clone(self.estimator)
        unseeded = [
            k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, self.seed))
        x, weight = self.frame(records.columns, (len(records),)), records.weight.numpy()
        options = {}
        if np.ptp(weight) > 0:
            if has_fit_parameter(estimator, "sample_weight"):
                options["sample_weight"] = weight / max(weight.min(), 1)
            elif (weight % 1).any() or weight.sum() > _MOST_REPEATED_ROWS:
                raise OptionError(
                    f"The learner for {self.vertex} cannot take these weights or counts."
                )
            else:
                rows = np.repeat(np.arange(len(y)), weight.astype(int))
                x, y = x.iloc[rows], y[rows]
        try:
            with _seeded(self.seed):
                return estimator.fit(x, y, **options)
        except ValueError as error:
            raise OptionError(f"The learner for {self.vertex} failed: {error}") from error

    def classify(self, records: Records, column: Column) -> Predictor:
        if not hasattr(self.estimator, "predict_proba") and (
            column.size > 2 or is_classifier(self.estimator)
        ):
            raise OptionError(f"{self.vertex} is discrete, so its learner needs predict_proba.")
        codes = records.columns[column.name].numpy()
        if not hasattr(self.estimator, "predict_proba"):
            return _Probabilities(
                self, self._fit(records, codes), np.arange(column.size), column.size
            )
        present, consecutive = np.unique(codes, return_inverse=True)
        model = self._fit(records, consecutive) if len(present) > 1 else None
        return _Probabilities(self, model, present, column.size)

    def regress(self, records: Records, response: Tensor) -> Predictor:
        if is_classifier(self.estimator):
            raise OptionError(f"{self.vertex} is continuous, so its learner must be a regressor.")
        own = self.center + self.scale * response.numpy()
        # Undoing the standardisation must not move a whole number, such as a count of 0.
        own = np.where(
            abs(own - own.round()) < 1e-13 * (abs(self.center) + abs(own)), own.round(), own
        )
        return _Means(self, tuple(self._fit(records, y) for y in own.T))


@dataclass(frozen=True)
class _Means:
    learner: UsersLearner
    models: tuple[Any, ...]

    def __call__(self, grid: Grid) -> Tensor:
        learner, shape = self.learner, grid_shape(self.learner.inputs, grid)
        x = learner.frame(grid, shape)
        values = np.column_stack([np.asarray(model.predict(x), float) for model in self.models])
        return torch.from_numpy((values - learner.center) / learner.scale).reshape(*shape, -1)


@dataclass(frozen=True)
class _Probabilities:
    learner: UsersLearner
    model: Any
    present: np.ndarray
    levels: int

    def __call__(self, grid: Grid) -> Tensor:
        shape = grid_shape(self.learner.inputs, grid)
        x, values = self.learner.frame(grid, shape), np.zeros((shape.numel(), self.levels))
        if self.model is None:
            values[:, self.present] = 1
        elif hasattr(self.model, "predict_proba"):
            values[:, self.present] = self.model.predict_proba(x)
        else:
            p = np.clip(self.model.predict(x), 0, 1)
            values = np.stack([1 - p, p], 1)[:, : self.levels]
        return torch.from_numpy(values.astype(float)).reshape(*shape, -1)
