"""Learners behind one interface: the default smoother, GLMs, cell means and users' estimators."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pyroverma.fit.cell_means import CellMeans
from pyroverma.fit.conditionals import Predictor
from pyroverma.fit.folds import Folds
from pyroverma.fit.glm import Glm, fit_regressions
from pyroverma.fit.matrices import Additive, Design, Formula
from pyroverma.fit.smooth import Link, Smoother
from pyroverma.fit.theirs import UsersLearner
from pyroverma.read.grids import Grid
from pyroverma.read.records import POSITION, Groups, Records, Source
from pyroverma.read.schema import Column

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
    inputs: tuple[Column, ...]
    links: tuple[Column, ...]
    folds: Folds
    smoothers: dict[tuple[int, Link], Smoother] = field(default_factory=dict)

    def _smoother(self, place: int, link: Link) -> Smoother:
        new = Smoother(self.inputs, self.links[-MOST_LINKS:], link, self.folds)
        return self.smoothers.setdefault((place, link), new)

    def classify(self, records: Records, column: Column) -> Predictor:
        logits = []
        for level in range(column.size - 1):
            reached = records.take(records.columns[column.name] >= level) if level else records
            stopped = (reached.columns[column.name] == level).double()
            logits.append(self._smoother(level, Link.LOGIT).fit(reached, stopped[:, None]))
        return StickBreaking(tuple(logits))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._smoother(0, Link.IDENTITY).fit(records, response)

    @property
    def picked(self) -> set[str]:
        """The kinds of term that the data called for."""
        return {kind for smoother in self.smoothers.values() for kind in smoother.picked}


@dataclass(frozen=True)
class GlmLearner:
    design: Design

    def _fit(self, records: Records, glm: Glm) -> Predictor:
        return fit_regressions({"": glm}, Source([records], Groups.deal(1, 1, 0)), None)[""]

    def classify(self, records: Records, column: Column) -> Predictor:
        return self._fit(records, Glm(column, self.design))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._fit(replace(records, features=response), Glm(Column(""), self.design, True))


@dataclass(frozen=True)
class ByFold:
    """Cross-fits a learner that knows nothing of folds, on the first split."""

    learner: Learner
    folds: Folds

    def _each(self, records: Records, fit: Callable[[Records, Tensor], Predictor]) -> Predictor:
        fold, held = self.folds.of(records.position)[:, 0], self.folds.held_out(records.weight)
        fits = []
        for k in range(self.folds.count):
            weight = records.weight - held * (fold == k)
            used = weight > 1e-9 * records.weight
            fits.append(fit(replace(records, weight=weight).take(used), used))
        return _FoldFits(tuple(fits), self.folds)

    def classify(self, records: Records, column: Column) -> Predictor:
        return self._each(records, lambda part, _: self.learner.classify(part, column))

    def regress(self, records: Records, response: Tensor) -> Predictor:
        return self._each(records, lambda part, used: self.learner.regress(part, response[used]))


@dataclass(frozen=True)
class _FoldFits:
    fits: tuple[Predictor, ...]
    folds: Folds

    def __call__(self, grid: Grid) -> Tensor:
        fold, found = self.folds.of(grid[POSITION])[:, 0], None
        for k in np.unique(fold):
            rows = fold == k
            part = self.fits[k](
                {name: v[:, rows] if v.shape[1] > 1 else v for name, v in grid.items()}
            )
            if found is None:
                found = part.new_empty(1, len(fold), *part.shape[2:])
            found[:, rows] = part
        assert found is not None
        return found


@dataclass(frozen=True)
class Units:
    """The scale on which a user's learner should see a standardised response."""

    center: float = 0.0
    scale: float = 1.0


def learner_for(
    choice: Any,
    vertex: str,
    inputs: tuple[Column, ...],
    links: tuple[Column, ...],
    records: Records,
    folds: Folds | None,
    seed: int,
    units: Units,
) -> Learner:
    """`choice` is "saturated", "ml", "glm", a formula, or a scikit-learn estimator."""
    learner: Learner
    if not isinstance(choice, str):
        learner = UsersLearner(choice, vertex, inputs, seed, units.center, units.scale)
    elif choice == "saturated":
        learner = CellMeans(inputs)
    elif choice == "ml":
        assert folds is not None
        return SmoothLearner(inputs, links, folds)
    elif choice == "glm":
        learner = GlmLearner(Additive(inputs))
    else:
        learner = GlmLearner(Formula.of(choice, vertex, inputs, records.columns))
    return learner if folds is None else ByFold(learner, folds)
