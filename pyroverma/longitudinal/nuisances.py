"""The models of treatments, losses and outcomes: pooled over visits, and shared by policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyroverma.ask.options import Options
from pyroverma.cohort.endings import Ending
from pyroverma.fit.crossfit import without_each
from pyroverma.fit.estimators import train
from pyroverma.longitudinal.assignments import Assigner, Hints
from pyroverma.longitudinal.features import Family, Featurer, Features
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.pooled import Link, Pooled, held_out
from pyroverma.longitudinal.threads import Memo

Predictor = Callable[[np.ndarray], np.ndarray]  # from a matrix to each row's held-out mean


class Response(Enum):
    TREATMENT = auto()  # gives (level, row) chances
    SHIFT = auto()  # gives the density of the assigned dose over that of the observed
    FOLLOWED = auto()  # these three give the chance of staying: not lost in the visit,
    SPARED = auto()  # no competing event that is to be eliminated,
    RETURNS = auto()  # and back at the next visit
    COMPETING = auto()  # these three give a Predictor
    EVENT = auto()
    OUTCOME = auto()


class Lesson(NamedTuple):
    """One visit of a model. `vertex` is its response's, where that is a column."""

    step: int
    inputs: int
    vertex: int = -1
    shift: Setting | None = None
    hints: Hints | None = None


class Model(NamedTuple):
    response: Response
    variable: str
    lessons: tuple[Lesson, ...]


@dataclass(eq=False)
class Learner:
    """Ours, which carries on from visit to visit; or a user's, which is fitted anew at each."""

    link: Link
    name: str
    options: Options
    pooled: Pooled | None = None
    standard: tuple[float, float] = (0.0, 1.0)

    def fit(
        self,
        features: Features,
        y: np.ndarray,
        weight: np.ndarray,
        edges: np.ndarray,
        x: np.ndarray | None = None,
    ) -> Predictor:
        x, known = features.x if x is None else x, y[weight > 0]
        if not len(known) or known.min() == known.max():
            return partial(_constant, float(known[0]) if len(known) else 0.0)
        choice = self.options.models.get(self.name, self.options.nuisance)
        lines = features.families <= Family.HISTORY
        if hasattr(choice, "fit") and lines.sum() > 1:
            return self._theirs(choice, x, np.flatnonzero(lines)[1:], y, weight, edges)
        if self.pooled is None:
            self.pooled = Pooled(self.link, len(edges) - 1, shrinks=choice != "glm")
            if self.link is Link.IDENTITY:
                self.standard = float(known.mean()), float(known.std())
        used: Any = lines if choice == "glm" else slice(None)
        names = [n for n, own in zip(features.names, lines) if own or choice != "glm"]
        center, scale = self.standard
        coefficients = np.zeros((len(edges) - 1, len(x)))
        coefficients[:, used] = scale * self.pooled.advance(
            x[used], names, features.families[used], (y - center) / scale, weight, edges
        )
        coefficients[:, 0] += center
        return lambda at: self.link.mean(held_out(coefficients, at, edges))

    def _theirs(
        self,
        learner: Any,
        x: np.ndarray,
        lines: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        edges: np.ndarray,
    ) -> Predictor:
        fold, levels = (
            np.repeat(np.arange(len(edges) - 1), np.diff(edges)),
            2 * (self.link is Link.LOGIT),
        )
        y = np.ceil(y) if levels else y

        def fit(rows: np.ndarray) -> Predictor:
            if not len(rows := rows[weight[rows] > 0]):
                return lambda at: np.zeros((len(at), 2)[: 1 + bool(levels)])
            given = x[np.ix_(lines, rows)].T, y[rows], weight[rows] / weight[rows].mean()
            return train(learner, *given, levels, None, self.options.seed, self.name)

        models = without_each(fold, len(edges) - 1, fit)

        def predict(at: np.ndarray) -> np.ndarray:
            parts = [m(at[lines, a:b].T) for m, a, b in zip(models, edges, edges[1:]) if a < b]
            return np.concatenate(parts)[:, 1] if levels else np.concatenate(parts)

        return predict


def _constant(value: float, x: np.ndarray) -> np.ndarray:
    return np.full(x.shape[1], value)


class Nuisances:
    """Calling it with a model gives what was learnt at each of its visits."""

    def __init__(self, featurer: Featurer, assigner: Assigner, options: Options) -> None:
        self.featurer, self.assigner, self.options = featurer, assigner, options
        self.sets, self._memo = featurer.sets, Memo()

    def __call__(self, model: Model) -> dict[int, Any]:
        learn = {Response.TREATMENT: self._treatment, Response.SHIFT: self._shift}
        found = learn.get(model.response, self._ending)
        return self._memo.get(model, lambda: dict(found(model)))

    def _learner(self, model: Model, link: Link = Link.LOGIT) -> Learner:
        return Learner(link, model.variable, self.options)

    def _treatment(self, model: Model) -> Iterator[tuple[int, np.ndarray]]:
        """Each level against the later ones, among those who took no earlier one."""
        size = self.sets.variables[model.variable].column.size
        learners = [self._learner(model) for _ in range(size - 1)]
        for step, inputs, vertex, _, hints in model.lessons:
            visit, done = self.sets.visits[step], self.assigner.observed(vertex)
            features = self.featurer(inputs, step, hints.lines if hints else ())
            weight = visit.weight / self.sets.design_effect(done, step)
            chances = np.ones((size, len(visit)))
            for level, learner in enumerate(learners):
                later = (done > level).astype(float)
                goes_on = learner.fit(features, later, weight * (done >= level), visit.edges)
                chances[level + 1] = chances[level] * goes_on(features.x)
                chances[level] -= chances[level + 1]
            yield step, chances

    def _shift(self, model: Model) -> Iterator[tuple[int, np.ndarray]]:
        """The odds that a row is a shifted copy, and not the observed one (Díaz, Williams, Hoffman
        and Schenck, *Nonparametric causal effects based on longitudinal modified treatment
        policies*).
        """
        learner = self._learner(model)
        for step, inputs, vertex, setting, _ in model.lessons:
            assert setting is not None
            visit, features = self.sets.visits[step], self.featurer(inputs | 1 << vertex, step)
            doses = self.assigner.doses(setting)
            if (doses == self.assigner.observed(vertex)).all():
                yield step, np.ones(len(visit))
                continue
            both = np.stack([features.x, features.at({vertex: doses})], 2).reshape(
                len(features.x), -1
            )
            y, weight = np.tile([0.0, 1.0], len(visit)), np.repeat(visit.weight, 2)
            chance = learner.fit(features, y, weight, 2 * visit.edges, both)(both)[::2]
            yield step, chance / (1 - chance).clip(1e-12)

    def _ending(self, model: Model) -> Iterator[tuple[int, Any]]:
        variable = self.sets.variables.get(model.variable)
        measured = model.response is Response.OUTCOME and variable and not variable.is_switch
        learner = self._learner(model, Link.IDENTITY if measured else Link.LOGIT)
        predicts = model.response in (Response.COMPETING, Response.EVENT, Response.OUTCOME)
        for lesson in model.lessons:
            step, visit = lesson.step, self.sets.visits[lesson.step]
            y, share = self.response(model.response, lesson)
            if not predicts and (y[share > 0] == 1).all():
                yield step, 1.0
                continue
            features = self.featurer(lesson.inputs, step)
            weight = share * visit.weight / self.sets.design_effect(y, step)
            predict = learner.fit(features, y, weight, visit.edges)
            yield step, predict if predicts else predict(features.x)

    def response(self, response: Response, lesson: Lesson) -> tuple[np.ndarray, np.ndarray]:
        """Its value in each row, and the share of each row that it is known for."""
        visit = self.sets.visits[lesson.step]
        ending = visit.ending
        match response:
            case Response.FOLLOWED:
                return visit.followed, np.ones(len(visit))
            case Response.SPARED:
                return (visit.seen / visit.followed.clip(1e-300)).clip(0, 1), visit.followed
            case Response.RETURNS:
                back = (ending == Ending.NONE).astype(float)
                return back, back + (ending == Ending.LEFT)
            case Response.COMPETING:
                return (ending == Ending.COMPETING).astype(float), visit.seen
            case Response.EVENT:
                return (ending == Ending.EVENT).astype(float), visit.seen * (
                    ending != Ending.COMPETING
                )
        values = self.assigner.observed(lesson.vertex, lesson.step)
        return self.assigner.variable(lesson.vertex).amounts(values), visit.seen
