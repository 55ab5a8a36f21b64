"""Learners behind one interface: the default smoother, scikit-learn estimators and GLMs."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from pyroverma.data.records import Groups, Records, Source
from pyroverma.data.schema import Column
from pyroverma.errors import OptionError
from pyroverma.nuisance.conditionals import Grid, Predictor
from pyroverma.nuisance.designs import Design, as_users_frame, grid_shape
from pyroverma.nuisance.glm import Regression, fit_regressions
from pyroverma.nuisance.smooth import Family, Smoother, Terms


class Learner(Protocol):
    smooth: ClassVar[bool]  # whether residuals on its own rows are about as large as on others

    def classify(self, records: Records, column: Column) -> Predictor:
        """The probability of each level of a column."""

    def regress(self, records: Records, response: Tensor) -> Predictor:
        """The mean of each column of a (record, g) response."""


@dataclass(frozen=True)
class Stacked:
    parts: tuple[Predictor, ...]

    def __call__(self, grid: Grid) -> Tensor:
        return torch.cat([part(grid) for part in self.parts], -1)


@dataclass(frozen=True)
class StickBreaking:
    """Probabilities from the log-odds of stopping at each level, having reached it."""

    logits: tuple[Predictor, ...]

    def __call__(self, grid: Grid) -> Tensor:
        left = torch.ones((1,) * (next(iter(grid.values())).dim() + 1), dtype=torch.float64)
        levels = []
        for logit in self.logits:
            stop = logit(grid).sigmoid()
            levels.append(left * stop)
            left = left * (1 - stop)
        return torch.cat([*levels, left], -1)


@dataclass
class SmoothLearner:
    smooth: ClassVar[bool] = True
    terms: Terms
    seed: int
    smoothers: dict[int, Smoother] = field(default_factory=dict)

    def _smoother(self, output: int, family: Family) -> Smoother:
        return self.smoothers.setdefault(output, Smoother(self.terms, family, self.seed, True))

    def classify(self, records: Records, column: Column) -> Predictor:
        logits = []
        for level in range(column.size - 1):
            reached = records.take(records.columns[column.name] >= level)
            stopped = (reached.columns[column.name] == level).double()
            fit = self._smoother(level, "binomial").fit(reached.columns, stopped, reached.weight)
            logits.append(fit)
        return StickBreaking(tuple(logits))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return Stacked(
            tuple(
                self._smoother(k, "gaussian").fit(records.columns, y, records.weight)
                for k, y in enumerate(response.T)
            )
        )


@dataclass(frozen=True)
class GlmLearner:
    smooth: ClassVar[bool] = True
    design: Design

    def _fit(self, records: Records, regression: Regression) -> Predictor:
        source = Source([records], Groups.deal(1, 1, 0))
        return fit_regressions({"": regression}, source, None)[""]

    def classify(self, records: Records, column: Column) -> Predictor:
        return self._fit(records, Regression(column, self.design))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._fit(
            replace(records, features=response), Regression(Column(""), self.design, True)
        )


@dataclass(frozen=True)
class SklearnLearner:
    """Sees a frame in the user's units, with an indicator column for each text label."""

    smooth: ClassVar[bool] = False
    estimator: Any
    vertex: str
    inputs: tuple[Column, ...]
    seed: int

    def frame(self, grid: Grid, shape: Any) -> pd.DataFrame:
        frame = as_users_frame(self.inputs, grid, shape)
        return pd.get_dummies(frame, dtype=float) if self.inputs else frame.assign(constant=1.0)

    def _fit(self, records: Records, y: np.ndarray) -> Any:
        estimator = clone(self.estimator)
        unseeded = [
            k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, self.seed))
        x, weight = self.frame(records.columns, (len(records),)), records.weight.numpy()
        options = {}
        if (weight != 1).any():
            if has_fit_parameter(estimator, "sample_weight"):
                options["sample_weight"] = weight
            elif (weight % 1).any() or weight.sum() > 1e7:
                raise OptionError(
                    f"The learner for {self.vertex} cannot take these counts as weights."
                )
            else:
                rows = np.repeat(np.arange(len(y)), weight.astype(int))
                x, y = x.iloc[rows], y[rows]
        try:
            return estimator.fit(x, y, **options)
        except ValueError as error:
            raise OptionError(f"The learner for {self.vertex} failed: {error}") from error

    def classify(self, records: Records, column: Column) -> Predictor:
        if not hasattr(self.estimator, "predict_proba") and (
            column.size > 2 or is_classifier(self.estimator)
        ):
            raise OptionError(f"{self.vertex} is discrete, so its learner needs predict_proba.")
        return SklearnFit(
            self, self._fit(records, records.columns[column.name].numpy()), column.size
        )

    def regress(self, records: Records, response: Tensor) -> Predictor:
        if is_classifier(self.estimator):
            raise OptionError(f"{self.vertex} is continuous, so its learner must be a regressor.")
        return Stacked(tuple(SklearnFit(self, self._fit(records, y.numpy())) for y in response.T))


@dataclass(frozen=True)
class SklearnFit:
    learner: SklearnLearner
    model: Any
    levels: int = 0

    def __call__(self, grid: Grid) -> Tensor:
        shape = grid_shape(self.learner.inputs, grid)
        x = self.learner.frame(grid, shape)
        if not self.levels:
            values = self.model.predict(x)
        elif hasattr(self.model, "predict_proba"):
            values = np.zeros((len(x), self.levels))
            values[:, self.model.classes_] = self.model.predict_proba(x)
        else:
            p = np.clip(self.model.predict(x), 0, 1)
            values = np.stack([1 - p, p], 1)[:, : self.levels]
        return torch.tensor(np.asarray(values, dtype=float)).reshape(*shape, -1)
