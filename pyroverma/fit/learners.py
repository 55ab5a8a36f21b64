"""How a nuisance is learnt from records: by a scikit-learn estimator, a GLM or cell means."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.fit.cell_means import CellMeans
from pyroverma.fit.conditionals import Predictor
from pyroverma.fit.crossfit import without_each
from pyroverma.fit.estimators import Trained, train
from pyroverma.fit.folds import Folds
from pyroverma.fit.glm import Glm, fit_regressions
from pyroverma.fit.matrices import Additive, Formula, Regressors
from pyroverma.fit.smooth import Points, SmoothClassifier, SmoothRegressor
from pyroverma.fit.terms import Input
from pyroverma.read.grids import Grid, as_users_frame, grid_shape
from pyroverma.read.records import POSITION, Records, Source
from pyroverma.read.schema import Column
from pyroverma.units import Groups

MOST_LINKS = 12


class Learner(Protocol):
    def classify(self, records: Records, column: Column) -> Predictor:
        """The probability of each level of a column."""

    def regress(self, records: Records, response: Tensor) -> Predictor:
        """The mean of each column of a (record, g) response."""


@dataclass(frozen=True)
class Stacked:
    parts: tuple[Predictor, ...]

    def __call__(self, grid: Grid) -> Tensor:
        parts = [part(grid) for part in self.parts]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)


@dataclass(frozen=True)
class Scikit:
    """A classifier and a regressor in scikit-learn's interface: ours, or the user's one estimator.

    A user's sees a frame in their units, with an indicator column for each text label, and a
    standardised response as `center + scale × response`. `picked` gathers what ours chose.
    """

    classifier: Any
    regressor: Any
    inputs: tuple[Column, ...]
    folds: Folds
    name: str = "a nuisance"
    seed: int = 0
    center: float = 0.0
    scale: float = 1.0
    picked: set[str] = field(default_factory=set)

    def points(self, grid: Grid, shape: Sequence[int]) -> Any:
        if isinstance(self.regressor, SmoothRegressor) and self.regressor.inputs is not None:
            values = [np.asarray(grid[c.name].numpy(), np.float64) for c in self.inputs]
            if len(shape) == 1:
                return Points(values, tuple(shape))
            return Points([v[0] for v in values], tuple(shape[1:]))  # cross-fits have no batch
        frame = as_users_frame(self.inputs, grid, shape)
        frame = pd.get_dummies(frame, dtype=float) if self.inputs else frame.assign(constant=1.0)
        parts = (self.regressor, *self.regressor.get_params().values())
        if any(type(part).__module__.startswith(("xgboost", "lightgbm")) for part in parts):
            # These reject brackets, commas and the like in a name.
            names = [re.sub(r"\W", "_", name, flags=re.A) for name in frame.columns]
            frame.columns = pd.Index(
                [f"{n}_{i}" if names.count(n) > 1 else n for i, n in enumerate(names)]
            )
        return frame

    def _train(self, estimator: Any, records: Records, y: np.ndarray, levels: int) -> Trained:
        x, weight = self.points(records.columns, (len(records),)), records.weight.numpy()
        groups = self.folds.unit_of(records.position)
        found = train(estimator, x, y, weight, levels, groups, self.seed, self.name)
        for surface in (s for model in found.models for s in getattr(model, "surfaces_", ())):
            self.picked.update(["penalised lines", *surface.picked])
        return found

    def classify(self, records: Records, column: Column) -> Predictor:
        codes = records.columns[column.name].numpy()
        return _OnGrids(self, self._train(self.classifier, records, codes, column.size))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        own = response.numpy()
        if (self.center, self.scale) != (0, 1):
            own = self.center + self.scale * own
            # Undoing the standardisation must not move a whole number, such as a count of 0.
            near = abs(own - own.round()) < 1e-13 * (abs(self.center) + abs(own))
            own = np.where(near, own.round(), own)
        return _OnGrids(self, self._train(self.regressor, records, own, 0), self.center, self.scale)


@dataclass(frozen=True)
class _OnGrids:
    learner: Scikit
    trained: Trained
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, grid: Grid) -> Tensor:
        shape = grid_shape(self.learner.inputs, grid)
        values = self.trained(self.learner.points(grid, shape))
        return torch.from_numpy((values - self.center) / self.scale).reshape(*shape, -1)


@dataclass(frozen=True)
class GlmLearner:
    """`regressors` gives the terms, with any knots, for the rows that are to be fitted."""

    regressors: Callable[[Grid], Regressors]

    def _fit(self, records: Records, column: Column, of_features: bool) -> Predictor:
        glm = Glm(column, self.regressors(records.columns), of_features)
        return fit_regressions({"": glm}, Source([records], Groups.deal(1, 1, 0)), None)[""]

    def classify(self, records: Records, column: Column) -> Predictor:
        return self._fit(records, column, False)

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._fit(replace(records, features=response), Column(""), True)


@dataclass(frozen=True)
class CrossFitted:
    """A learner fitted afresh without each fold, in each of the first `splits`."""

    learner: Learner
    folds: Folds
    splits: int

    def _each(self, records: Records, fit: Callable[[Records, Tensor], Predictor]) -> Predictor:
        def on(rows: np.ndarray) -> Predictor:
            # Where one fold has every row that this nuisance is for, there are no others.
            used = torch.from_numpy(rows) if len(rows) else torch.arange(len(records))
            return fit(records.take(used), used)

        member = self.folds.of(records.position).T[: self.splits]
        return _HeldOut([without_each(fold, self.folds.count, on) for fold in member], self.folds)

    def classify(self, records: Records, column: Column) -> Predictor:
        return self._each(records, lambda part, _: self.learner.classify(part, column))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._each(records, lambda part, used: self.learner.regress(part, response[used]))


@dataclass(frozen=True)
class _HeldOut:
    """Each row gets the mean, over the splits, of the fit that was made without it."""

    fits: Sequence[Sequence[Predictor]]  # by split, then fold
    folds: Folds

    def _parts(self, grid: Grid, member: np.ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        for fits, fold in zip(self.fits, member.T):
            for k in np.unique(fold):
                rows = torch.from_numpy(np.flatnonzero(fold == k))
                yield rows, fits[k](_Taken(grid, rows))

    def __call__(self, grid: Grid) -> Tensor:
        member, total = self.folds.of(grid[POSITION]), None
        for rows, part in self._parts(grid, member):
            if total is None:
                total = part.new_zeros(1, len(member), *part.shape[2:])
            total[:, rows] += part
        assert total is not None
        return total / len(self.fits)


class _Taken(Mapping[str, Tensor]):
    """Some rows of a grid. Only the columns that a fit reads are copied."""

    def __init__(self, grid: Grid, rows: Tensor) -> None:
        self.grid, self.rows, self.taken = grid, rows, dict[str, Tensor]()

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.taken:
            values = self.grid[name]
            self.taken[name] = values.index_select(1, self.rows) if values.shape[1] > 1 else values
        return self.taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.grid)

    def __len__(self) -> int:
        return len(self.grid)


def smooth_learner(
    inputs: tuple[Column, ...], links: tuple[Column, ...], folds: Folds, boost: bool = True
) -> CrossFitted:
    """The default. `links` are the inputs whose effect is the point, and so is not shrunk."""
    linked = {c.name for c in links[-MOST_LINKS:]}
    kinds = tuple(Input(c.size, c.numbers() is not None, c.name in linked) for c in inputs)
    pair = SmoothClassifier(kinds, boost), SmoothRegressor(kinds, boost)
    return CrossFitted(Scikit(*pair, inputs, folds), folds, folds.member.shape[1])


def learner_for(
    choice: Any,
    vertex: str,
    inputs: tuple[Column, ...],
    links: tuple[Column, ...],
    records: Records,
    folds: Folds | None,
    seed: int,
    scale: tuple[float, float] = (0.0, 1.0),
) -> Learner:
    """`choice` is "saturated", "ml", "glm", a formula, or a scikit-learn estimator.

    `scale` is the centre and the spread by which the response was standardised.
    """
    learner: Learner
    if not isinstance(choice, str):
        assert folds is not None
        learner = Scikit(choice, choice, inputs, folds, vertex, seed, *scale)
    elif choice == "ml":
        assert folds is not None
        return smooth_learner(inputs, links, folds)
    elif choice == "saturated":
        learner = CellMeans(inputs)
    elif choice == "glm":
        learner = GlmLearner(lambda _: Additive(inputs))
    elif folds is None:
        formula = Formula.of(choice, vertex, inputs, records.columns)
        learner = GlmLearner(lambda _: formula)
    else:
        learner = GlmLearner(partial(Formula.of, choice, vertex, inputs))
    return learner if folds is None else CrossFitted(learner, folds, 1)


def picked_by(learner: Learner) -> set[str]:
    """The kinds of term that the default learner took, in any fold."""
    inner = learner.learner if isinstance(learner, CrossFitted) else learner
    return inner.picked if isinstance(inner, Scikit) else set()
