"""The pass back: every horizon's regressions at once, and the one-step estimator's terms.

With V the value of the rest of the policy and Q its regression on the frontier and the treatments,
a person's score is V₁ + Σ W (V_next − Q). At a visit's end Q = r + s G: the mean reward, plus the
chance of going on times G, the regression of the next visit's V among those who do.
Arrays are (horizon, row), for the horizons that are not yet past.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyroverma.cohort.endings import Ending
from pyroverma.longitudinal.courses import Course
from pyroverma.longitudinal.features import Features, Overrides
from pyroverma.longitudinal.forward import Weights
from pyroverma.longitudinal.nuisances import Model, Nuisances, Response
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.ridge import Ridge
from pyroverma.longitudinal.roles import Measure, Target
from pyroverma.longitudinal.routes import Stage
from pyroverma.longitudinal.threads import Memo


class VisitFits:
    """What the policies share at one visit: matrices, factorisations and hazards."""

    def __init__(self, nuisances: Nuisances, step: int) -> None:
        self.nuisances, self.step, self.visit = nuisances, step, nuisances.sets.visits[step]
        self._memo = Memo()

    def features(self, mask: int) -> Features:
        return self._memo.get(mask, lambda: self.nuisances.featurer(mask, self.step))

    def rows(self, among: str) -> np.ndarray:
        """Each row's share among "all", those whose outcome is "seen", or who go "onward"."""
        if among == "all":
            return np.ones(len(self.visit))
        return self.visit.seen if among == "seen" else 1.0 * (self.visit.ending == Ending.NONE)

    def ridge(self, mask: int, among: str) -> Ridge:
        weight, edges = self.visit.weight * self.rows(among), self.visit.edges
        return self._memo.get((mask, among), lambda: Ridge(self.features(mask), weight, edges))

    def residuals(self, targets: np.ndarray, mask: int, among: str) -> np.ndarray:
        predict = self.ridge(mask, among).fit(targets)
        fitted = predict(self.features(mask).x)
        return (targets - fitted) * (self.rows(among) > 0)

    def mean(self, model: Model | None, mask: int, given: Overrides) -> np.ndarray:
        if model is None:
            return np.zeros(len(self.visit))
        predict = self.nuisances(model)[self.step]
        key = id(predict), *((i, v if np.isscalar(v) else id(v)) for i, v in given.items())
        return self._memo.get(key, lambda: predict(self.features(mask).at(given)))


class Step(NamedTuple):
    """One stage, for the horizon of its own visit. `spread` is the outcome's fitted variance."""

    stage: Stage
    weights: Weights
    value: np.ndarray
    residual: np.ndarray
    spread: np.ndarray


@dataclass(eq=False)
class Backward:
    """`loads` has, by visit, (constant, row) amounts. `slopes` then gets the (constant, horizon)
    change in the scores' sum, were the outcome's mean raised by them.

    `least` is the variance of the sum that the hazards imply. `mass` is their weighted total.
    `spare` is the squared error that the sum is allowed where weight was cut: there, each
    regression may be out by as much as its mean absolute residual.
    """

    course: Course
    weights: Sequence[Weights]
    target: Target
    nuisances: Nuisances
    loads: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.sets, stages = self.nuisances.sets, self.course.route.stages
        self.horizons = [s for s in self.target.steps if s < len(self.sets.visits)]
        self.scores = np.zeros((len(self.horizons), self.sets.n))
        self.least, self.mass = np.zeros(len(self.horizons)), np.zeros(len(self.sets.visits))
        self.spare = np.zeros(len(self.horizons))
        self.slopes: dict[int, np.ndarray] = {}
        self.value = np.zeros((0, 0))
        self.waiting = [
            pair for pair in zip(stages, self.weights) if pair[0].step <= self.horizons[-1]
        ]

    def visit(self, fits: VisitFits) -> list[Step]:
        """Take one visit back, and give its stages in order."""
        first, steps = bisect_left(self.horizons, fits.step), []
        terms = np.zeros((len(self.horizons) - first, len(fits.visit)))
        while self.waiting and self.waiting[-1][0].step == fits.step:
            stage, weights = self.waiting.pop()
            residual, spread = (self._close if stage.closing else self._regress)(
                stage, weights, fits, terms
            )
            steps.append(Step(stage, weights, self.value[0].copy(), residual, spread))
            if stage.reward is not None:
                self.value[self._counted(fits.step)] += self._reward(stage, fits.step)
        self.scores[first:, fits.visit.who] += terms if fits.step else terms + self.value
        return steps[::-1]

    def _keep_spare(self, weights: Weights, residual: np.ndarray) -> None:
        if weights.cut > 0:
            self.spare[-len(residual) :] += np.square(weights.cut * abs(residual).mean(1))

    def _counted(self, step: int) -> slice:
        """The horizons that this visit's reward counts towards."""
        return slice(int(step in self.horizons) if self.target.measure is Measure.MEAN else None)

    def _reward(self, stage: Stage, step: int) -> np.ndarray | float:
        assigner, i = self.nuisances.assigner, stage.reward
        assert i is not None
        amounts = assigner.variable(i).amounts
        if any(setting.vertex == i for setting in stage.settings):
            worlds = assigner.worlds(stage.settings)
            return sum(p * amounts(np.atleast_1d(given[i]) + 0.0) for p, given in worlds)
        freed: list[Setting] = [s for s in self.course.route.freed if s.vertex == i]
        return amounts(np.array([freed[0].level], float) if freed else assigner.observed(i, step))

    def _regress(
        self, stage: Stage, weights: Weights, fits: VisitFits, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        features = fits.features(stage.regressors)
        predict = fits.ridge(stage.regressors, "all").fit(self.value)
        residual = self.value - predict(features.x)
        terms += weights.weight * residual
        self._keep_spare(weights, residual)
        self.value = np.zeros_like(residual)
        for chance, given in self.nuisances.assigner.worlds(stage.settings):
            self.value += chance * predict(features.at(given))
        return residual[0], np.zeros(1)

    def _means(
        self, stage: Stage, fits: VisitFits, given: Overrides
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean reward at a visit's end, and the chance of no event of either kind."""
        assert stage.closing is not None
        models, mask = self.course.models, stage.closing.outcome
        spared = 1 - fits.mean(models.get(Response.COMPETING), mask, given)
        hazard = spared * fits.mean(models.get(Response.EVENT), mask, given)
        if self.target.measure is Measure.RISK:
            return hazard, spared - hazard
        model = None if stage.closing.reward is None else models[Response.OUTCOME]
        return fits.mean(model, mask, given), spared - hazard

    def _outcome(self, stage: Stage, fits: VisitFits) -> np.ndarray:
        assigner = self.nuisances.assigner
        if stage.closing is None or (i := stage.closing.reward) is None:
            return (fits.visit.ending == Ending.EVENT) * float(self.target.measure is Measure.RISK)
        return assigner.variable(i).amounts(assigner.observed(i, fits.step))

    def _close(
        self, stage: Stage, weights: Weights, fits: VisitFits, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        visit, step, counted = fits.visit, fits.step, self._counted(fits.step)
        worlds, ahead = self.nuisances.assigner.worlds(stage.settings), len(self.value)
        later, value = slice(len(terms) - ahead, None), np.zeros_like(terms)
        reward, goes_on = self._means(stage, fits, {})
        residual = self._outcome(stage, fits) - reward
        terms[counted] += weights.weight * residual
        effect = np.zeros_like(terms)  # of the reward's mean on Q
        effect[counted] = self.target.measure is not Measure.TOTAL
        errors = effect * (residual * (visit.seen > 0)) if weights.cut > 0 else terms
        if ahead:
            assert weights.onward is not None
            following = np.zeros((ahead, len(visit)))
            following[:, self.sets.places(step, step + 1)] = self.value
            features = fits.features(stage.regressors)
            predict = fits.ridge(stage.regressors, "onward").fit(following)
            fitted = predict(features.x)
            alive = (visit.ending == Ending.NONE) | (visit.ending == Ending.LEFT)
            if weights.cut > 0:
                back = visit.ending == Ending.NONE
                errors[later] += (following - fitted) * back + fitted * (alive - goes_on) * (
                    visit.seen > 0
                )
            following *= weights.onward
            following += fitted * (weights.weight * (alive - goes_on) - weights.onward)
            terms[later] += following
            if Response.EVENT in self.course.models:
                effect[later] -= fitted
        for chance, given in worlds:
            own, carries = self._means(stage, fits, given)
            value[counted] += chance * own
            if ahead:
                value[later] += predict(features.at(given)) * (chance * carries)
        self.value, spread = value, np.zeros(1)
        self._keep_spare(weights, errors)
        sampled = self.sets.sampled[visit.who]
        if step in self.loads:
            self.slopes[step] = self.loads[step] * sampled @ effect.T
        if self.target.measure is Measure.RISK:
            spread, weight = reward * (1 - reward), weights.weight * sampled
            self.least[-len(terms) :] += np.square(effect, out=effect) @ (weight**2 * spread)
            self.mass[step] = weight @ reward
        return residual, spread
