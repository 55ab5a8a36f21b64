"""The true effect, from intervening on the model: by quadrature, and by sampling to check it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.question import Question
from pyroverma.errors import ModelError
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import Integrator, Points, Rule

_CHECK_ROWS, _CHECK_ROWS_IN_A_LOOP = 40_000, 600
_CLEAR = 5.0  # standard errors


@dataclass(frozen=True)
class Effect:
    """The sum over `arms` of a sign times the outcome's mean under a policy."""

    model: CausalModel
    outcome: str
    arms: tuple[tuple[Mapping[str, Any], int], ...]
    among: Mapping[str, Any]
    seed: int

    @staticmethod
    def of(model: CausalModel, question: Question) -> Effect:
        options = question.options
        policies = ({**arm.policy, **dict.fromkeys(options.censoring, 0)} for arm in question.arms)
        return Effect(
            model,
            question.outcomes[0],
            tuple(zip(policies, (1, -1))),
            options.among or {},
            options.seed,
        )

    def integrated(self, integrator: Integrator, rule: Rule) -> float:
        return sum(
            sign * float(integrator.points(rule, policy, among=self.among).mean(self.outcome))
            for policy, sign in self.arms
        )

    def _rows(self, size: int, policy: Mapping[str, Any], among: Mapping[str, Any]) -> pd.DataFrame:
        return self.model._sample(
            size, self.seed + 1, policy, False, self.model._shared(self.seed), among
        )

    def sampled(self, size: int) -> tuple[float, float]:
        """With its Monte Carlo error. The arms share their noise where they can."""
        each = [
            sign * self._rows(size, policy, self.among)[self.outcome] for policy, sign in self.arms
        ]
        if any(y.empty for y in each):
            raise ModelError(f"No row of the model has {self.among}.")
        if all(y.index.equals(each[0].index) for y in each):
            each = [sum(each)]
        return float(sum(y.mean() for y in each)), float(
            sum(y.var(ddof=0) / len(y) for y in each) ** 0.5
        )

    def confirm(self, integrator: Integrator, rule: Rule) -> None:
        """Raise `NotExact` unless a quick sample agrees, in the world as it is and in each arm."""
        quick = self.model.vectorised or self.model._sites.rows >= 100
        size = _CHECK_ROWS if quick else _CHECK_ROWS_IN_A_LOOP
        for policy, among in [({}, {}), *((policy, self.among) for policy, _ in self.arms)]:
            points = integrator.points(rule, policy, among=among)
            if not among and abs(float(points.mass) - 1) > 1e-4:
                raise NotExact("the values that some site can take depend on its parents")
            rows = self._rows(size, policy, among)
            for name in (
                name
                for name in points.values
                if not _agree(points, name, rows[name].to_numpy(float))
            ):
                raise NotExact(f"a sample from the model disagrees with the integral over {name}")


def _agree(points: Points, name: str, drawn: np.ndarray) -> bool:
    """In the mean, and in the spread about it."""
    values, weight = points.values[name][0].numpy(), points.weight[0].numpy()
    center = values @ weight
    for power in (1, 2) if len(drawn) else ():
        exact, seen = (values - center) ** power, (drawn - center) ** power
        variance = max(seen.var(), (exact - exact @ weight) ** 2 @ weight)
        slack = _CLEAR * ((variance / len(seen)) ** 0.5 + abs(seen).max() / len(seen))
        if not abs(seen.mean() - exact @ weight) <= slack + 1e-5 * (1 + abs(center)) ** power:
            return False
    return True
