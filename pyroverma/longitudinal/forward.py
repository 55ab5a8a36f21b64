"""The pass forward: each person's weight after each stage.

A weight is a product of factors. Once the frontier has dropped a vertex that a factor reads, the
factor is replaced by its mean given the frontier (Rotnitzky and Smucler, *Efficient adjustment
sets for population average causal treatment effect estimation in graphical models*; Kallus and
Uehara, *Double reinforcement learning for efficient off-policy evaluation*). At every step the
weights are scaled to keep the total that they had, as their means do.

Weights are capped where they are used, but go forward whole. Past the cap the estimate rests on the
regressions, and the interval allows for their being wrong.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from pyroverma.cohort.endings import Ending
from pyroverma.longitudinal.courses import Course
from pyroverma.longitudinal.nuisances import Learner, Lesson, Nuisances, Response
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.pooled import Link
from pyroverma.longitudinal.routes import Stage

Factor = tuple[int, np.ndarray]  # the vertices that it reads, and its values


@dataclass(frozen=True, eq=False)
class Weights:
    """`ratio` is the stage's own share of `weight`. At a visit's end, `onward` is the weight of
    those who are seen at the next.

    `shortfall` is by how much the treatments' ratio averaged less than 1, as it does where some
    people never follow the policy, and `noise` is the variance of that. `effective` is Kish's
    number before the cap, and `cut` the total weight that the cap takes, or that no one bears.
    """

    weight: np.ndarray
    ratio: np.ndarray
    onward: np.ndarray | None
    shortfall: float
    noise: float
    effective: float
    cut: float


def floor_for(units: int) -> float:
    """The least fitted probability, of one choice or of a whole course (Gruber, Phillips, Lee and
    van der Laan, *Data-adaptive selection of the propensity score truncation level*).
    """
    return min(5 / (math.sqrt(units) * math.log(units)), 0.1)


class _Product:
    """The factors so far, each filed under the stage at which it is forgotten."""

    def __init__(self, course: Course, nuisances: Nuisances) -> None:
        self.course, self.nuisances, self.sets = course, nuisances, nuisances.sets
        self.never = len(course.route.stages)
        self.factors = {self.never: np.ones(self.sets.n)}
        self.learners: dict[Hashable, Learner] = {}
        clip = nuisances.options.clip
        self.floor = max(floor_for(self.sets.units.count) if clip is None else clip, 1e-12)

    def value(self) -> np.ndarray:
        return math.prod(self.factors.values(), start=np.ones(1))

    def times(self, factors: list[Factor], k: int, total: float, sampled: np.ndarray) -> np.ndarray:
        """Multiply in some factors at stage k, and scale the product to a `total`."""
        route = self.course.route
        for reads, values in factors:
            due = self.never
            if route.forgets:
                due = bisect_left(route.forgotten, True, k + 1, key=lambda gone: bool(gone & reads))
            self.factors[due] = self.factors.get(due, 1.0) * values
        product = self.value()
        scale = total / found if (found := float(product @ sampled)) > 0 else 0.0
        self.factors[self.never] = self.factors[self.never] * scale
        return product * scale

    def forget(self, k: int, stage: Stage, total: float) -> np.ndarray:
        visit = self.sets.visits[stage.step]
        if (gone := self.factors.pop(k, None)) is None:
            return self.value()
        weight = visit.weight * (self.value() > 0)
        if (mean := float(gone @ weight)) > 0:
            timeline = self.nuisances.featurer.timeline
            kind = stage.closing is None and timeline.vertices[stage.settings[0].vertex].variable
            learner = self.learners.setdefault(kind, Learner(Link.LOG, "", self.nuisances.options))
            features = self.nuisances.featurer(stage.frontier, stage.step)
            gone = learner.fit(features, gone * weight.sum() / mean, weight, visit.edges)(
                features.x
            )
        return self.times([(stage.frontier, gone)], k, total, visit.weight)

    def treatment(self, setting: Setting, causes: int, step: int) -> Iterator[Factor]:
        assigner, own = self.nuisances.assigner, 1 << setting.vertex
        column = assigner.variable(setting.vertex).column
        name = assigner.timeline.vertices[setting.vertex].variable
        fitted = self.nuisances(self.course.models[name])[step]
        if not column.discrete:
            yield causes | setting.reads | own, fitted.clip(max=1 / self.floor)
            return
        done = assigner.observed(setting.vertex).astype(int)
        chance = fitted[done, np.arange(len(done))].clip(2 * self.floor / max(column.size, 2))
        if setting.natural:
            fitted = np.where(np.arange(column.size)[:, None] == done, chance, fitted)
            assigned = sum(p * assigner.agreement(setting, level) for level, p in enumerate(fitted))
            yield causes | setting.reads | own, assigned / chance
        else:
            yield setting.reads | own, assigner.agreement(setting)
            yield causes | own, 1 / chance

    def staying(self, response: Response, step: int) -> Iterator[Factor]:
        if model := self.course.models.get(response):
            lesson: Lesson = model.lessons[step]
            stays, chance = (
                self.nuisances.response(response, lesson)[0],
                self.nuisances(model)[step],
            )
            reads = lesson.inputs if np.ndim(chance) else 0
            yield reads, stays / np.maximum(chance, self.floor)


def weigh(course: Course, nuisances: Nuisances) -> list[Weights]:
    product, sets, found = _Product(course, nuisances), nuisances.sets, []
    weight, cap = product.value(), 1 / product.floor
    whole = sets.sampled.sum()  # the total that the weights had when someone last followed
    for k, stage in enumerate(course.route.stages):
        step, visit = stage.step, sets.visits[stage.step]
        total = float(weight @ visit.weight)
        before = product.forget(k, stage, total) * visit.weight / max(total, 1e-300)
        pairs = zip(stage.settings, stage.causes)
        factors = [factor for pair in pairs for factor in product.treatment(*pair, step)]
        excess = math.prod((values for _, values in factors), start=np.ones(len(visit))) - 1
        if stage.closing:
            factors += [*product.staying(Response.FOLLOWED, step)]
            factors += [*product.staying(Response.SPARED, step)]
        ratio = math.prod((values for _, values in factors), start=np.ones(len(visit)))
        weight, onward = product.times(factors, k, total, visit.weight), None
        if stage.closing and step + 1 < len(sets.visits):
            alive = np.isin(visit.ending, (Ending.NONE, Ending.LEFT))
            back = [*product.staying(Response.RETURNS, step)]
            onward = product.times(back, k, float(weight * alive @ visit.weight), visit.weight)
        spread = float(np.square(before * excess).sum())
        sampled, capped = sets.sampled[visit.who], np.minimum(weight, cap)
        whole = float(weight @ sampled) or whole
        squares = float(np.square(weight * sampled).sum())
        cut = float((weight - capped) @ sampled) if squares else whole
        effective = whole**2 / squares if squares else 0.0
        ahead = None if onward is None else np.minimum(onward, cap)
        found.append(Weights(capped, ratio, ahead, -float(before @ excess), spread, effective, cut))
        if onward is not None:
            places = sets.places(step, step + 1)
            product.factors = {due: values[places] for due, values in product.factors.items()}
            weight = onward[places]
    return found
