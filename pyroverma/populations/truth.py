"""The true effect, from intervening on the model: by quadrature, and by sampling to check it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from pyroverma.ask.question import Question
from pyroverma.errors import DataError, ModelError
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.policies import NATURAL
from pyroverma.modelling.sampling import Rows
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import Integrator, Points, Rule
from pyroverma.populations.targets import Target

_CHECK_ROWS, _CHECK_ROWS_IN_A_LOOP = 40_000, 1000
_CLEAR = 5.0  # standard errors
_CELLS = 10_000_000  # values that are held at once


@dataclass(frozen=True)
class Means:
    """`values` is (outcome, arm), and their Monte Carlo `covariance` (outcome, arm, arm)."""

    outcomes: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray

    def contrast(self, outcome: int, arms: tuple[int, ...], scale: str) -> tuple[float, float]:
        """One arm's mean, or the first's against the second's, with its error."""
        means, odds = self.values[outcome, list(arms)], scale == "odds_ratio"
        slope = np.array([1.0, -1.0])[: len(arms)]
        if scale == "difference":
            value = slope @ means
        elif means.min() <= 0 or (odds and means.max() >= 1):
            raise DataError(
                f"The {scale.replace('_', ' ')} is undefined: the true means of "
                f"{self.outcomes[outcome]} are {means[0]:.3g} and {means[1]:.3g}. Use "
                "scale='difference'."
            )
        else:
            value = np.exp(slope @ (special.logit(means) if odds else np.log(means)))
            slope = value * slope / (means * (1 - means) if odds else means)
        variance = slope @ self.covariance[outcome][np.ix_(arms, arms)] @ slope
        return float(value), max(float(variance), 0.0) ** 0.5


@dataclass(frozen=True)
class Effect:
    """The means of a `target` under each of the policies in `arms`."""

    model: CausalModel
    target: Target
    arms: tuple[Mapping[str, Any], ...]
    among: Mapping[str, Any]
    seed: int

    @staticmethod
    def of(model: CausalModel, question: Question, target: Target) -> Effect:
        options = question.options
        staying = {name: model._sites.going(name) for name in options.censoring}
        arms = tuple({**arm.policy, **staying} for arm in question.arms)
        return Effect(model, target, arms, options.among or {}, options.seed)

    def integrated(self, integrator: Integrator, rule: Rule) -> Means:
        means = []
        for policy in self.arms:
            points = integrator.points(rule, policy, among=self.among)
            possible = points.weight[0] > 0
            rows = {name: values[0, possible, None] for name, values in points.values.items()}
            means.append(points.weight[0, possible].numpy() @ self.target.read(rows))
        values = np.column_stack(means)
        return Means(self.target.outcomes, values, np.zeros((*values.shape, len(self.arms))))

    def _rows(
        self, size: int, policy: Mapping[str, Any], among: Mapping[str, Any], part: int = 0
    ) -> tuple[Rows, np.ndarray]:
        """Rows under a policy, and which of them are `among` those asked about."""
        seeds = np.random.SeedSequence([self.seed, part]).generate_state(2).tolist()
        setter = self.model._policy(policy).paired(among, seeds[0])
        rows = self.model._rows(size, seeds[1], setter, self.model._shared(self.seed))
        kept = torch.ones(size, dtype=torch.bool)
        for name, level in among.items():
            kept &= rows[name + NATURAL][:, 0] == level
        return rows, kept.numpy()

    def sampled(self, size: int) -> Means:
        """The arms share their noise where they can. Each mean is a ratio of two sums."""
        count, step = len(self.arms), max(1000, _CELLS // len(self.model._sites.units))
        sums: Any = 0.0  # (outcome, 2 * arm)
        products: Any = 0.0
        for part, start in enumerate(range(0, size, step)):
            tops, bottoms = [], []
            for policy in self.arms:
                rows, kept = self._rows(min(step, size - start), policy, self.among, part)
                tops.append(self.target.read(rows).T * kept)
                bottoms.append(np.broadcast_to(kept, tops[-1].shape))
            terms = np.stack(tops + bottoms, 1)
            sums, products = sums + terms.sum(2), products + terms @ terms.transpose(0, 2, 1)
        if not sums[:, count:].all():
            raise ModelError(f"No row of the model has {self.among}.")
        values, each = sums[:, :count] / sums[:, count:], np.eye(count) / sums[:, count:, None]
        slope = np.concatenate([each, -each * values[:, :, None]], 2)
        covariance = slope @ products @ slope.transpose(0, 2, 1)
        if self.target.follow_up:  # with no event at all, a risk is known only to one person
            covariance += each**2
        return Means(self.target.outcomes, values, covariance)

    def confirm(self, integrator: Integrator, rule: Rule) -> None:
        """Raise `NotExact` unless a quick sample agrees, in the world as it is and in each arm."""
        size = _CHECK_ROWS if self.model._sampler.quick else _CHECK_ROWS_IN_A_LOOP
        for policy, among in [({}, {}), *((policy, self.among) for policy in self.arms)]:
            points = integrator.points(rule, policy, among=among)
            if not among and abs(float(points.mass) - 1) > 1e-4:
                raise NotExact("the values that some site can take depend on its parents")
            rows, kept = self._rows(size, policy, among)
            for name in points.values:
                if not _agree(points, name, rows[name][:, 0].double().numpy()[kept]):
                    raise NotExact(
                        f"a sample from the model disagrees with the integral over {name}"
                    )


def _agree(points: Points, name: str, drawn: np.ndarray) -> bool:
    """In the share that is empty, in the mean, and in the spread about it."""
    values, weight = points.values[name][0].numpy(), points.weight[0].numpy()
    center = np.nan_to_num(values) @ weight
    for power in (0, 1, 2) if len(drawn) else ():
        exact, seen = (np.where(np.isnan(x), 0, (x - center) ** power) for x in (values, drawn))
        variance = max(seen.var(), (exact - exact @ weight) ** 2 @ weight)
        slack = _CLEAR * ((variance / len(seen)) ** 0.5 + abs(seen).max() / len(seen))
        if not abs(seen.mean() - exact @ weight) <= slack + 1e-5 * (1 + abs(center)) ** power:
            return False
    return True
