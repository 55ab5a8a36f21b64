"""From people's scores to the mean of a quantity under each policy, and its covariance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyroverma.doubt.exposure import Exposure
from pyroverma.longitudinal.moments import Moment
from pyroverma.longitudinal.roles import Measure
from pyroverma.longitudinal.runner import Runner
from pyroverma.longitudinal.tallies import Curve, Tally
from pyroverma.units import Units


@dataclass(frozen=True)
class Quantity:
    """At the visit in position `step`: `own` times the outcome, plus each column's total so far
    times its cost. With `lasting`, the outcome is the number of visits completed with no event.
    """

    step: int
    own: float = 1.0
    lasting: bool = False
    costs: tuple[tuple[str, float], ...] = ()

    @property
    def is_outcome(self) -> bool:
        return self == Quantity(self.step)


class _Part(NamedTuple):
    """The `weights` on the horizons of the outcome, or of a column's `total`."""

    total: str | None
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimator:
    """The estimator of one cohort or subgroup. With `plain`, the g-formula beside it."""

    runner: Runner
    plain: bool = False
    _exposed: dict[tuple[tuple[str, ...], Quantity], Exposure] = field(default_factory=dict)

    @property
    def tally(self) -> Tally:
        return self.runner.tally()

    @cached_property
    def units(self) -> Units:
        return Units.of(self.tally.n, **self.tally.sampling)

    @cached_property
    def total(self) -> float:
        """Of the sampling weights, on the scale of a tally's sums."""
        weights = self.tally.sampling.get("weights")
        return float(self.tally.n if weights is None else weights.sum())

    def mean(self, values: np.ndarray) -> np.ndarray:
        return values @ self.units.weight / self.tally.n

    def curves(self, tally: Tally | None = None) -> tuple[Curve, ...]:
        tally = tally or self.tally
        return tally.plain if self.plain and tally.plain else tally.curves

    @cached_property
    def _raw(self) -> np.ndarray:
        found = np.array([self.mean(curve.scores) for curve in self.curves()])
        return found.clip(0, 1) if self.tally.reading.is_risk else found

    @cached_property
    def outcomes(self) -> np.ndarray:
        """(arm, horizon). A risk is raised to the one before, so no visit moves an earlier one."""
        is_curve = self.tally.reading.roles.target.measure is Measure.RISK
        return np.maximum.accumulate(self._raw, 1) if is_curve else self._raw

    def _parts(self, quantity: Quantity) -> Iterator[_Part]:
        steps = np.array(self.tally.horizons)
        if quantity.own:
            weights = (
                -1.0 * (steps <= quantity.step) if quantity.lasting else steps == quantity.step
            )
            yield _Part(None, quantity.own * weights)
        for name, cost in quantity.costs:
            yield _Part(name, cost * (np.array(self._tally(name).horizons) == quantity.step))

    def _tally(self, total: str | None, edges: tuple[str, ...] | None = None) -> Tally:
        known = total is None and set(edges or ()) == set(self.tally.reading.at_stake)
        return self.runner.tally(None if known else edges, total)

    def scores(self, quantity: Quantity) -> np.ndarray:
        """(person, arm), up to a constant."""
        found = np.zeros((len(self.tally.curves), self.tally.n))
        for total, weights in self._parts(quantity):
            used = np.flatnonzero(weights)
            for own, curve in zip(found, self.curves(self._tally(total))):
                own += weights[used] @ curve.scores[used]
        return found.T

    def values(self, quantity: Quantity) -> np.ndarray:
        found = np.full(len(self.outcomes), quantity.own * quantity.lasting * (quantity.step + 1.0))
        for total, weights in self._parts(quantity):
            if total is None:
                found += self.outcomes @ weights
            else:
                found += [self.mean(weights @ c.scores) for c in self.curves(self._tally(total))]
        return found

    def covariance(self, quantity: Quantity) -> np.ndarray:
        """(arm, arm). No variance is below what the fitted hazards imply: the scores miss that
        part where no one with a large weight happens to have had the event.
        """
        scores = self.units.scores(self.scores(quantity))
        added = self._topped(quantity, scores) + self._doubtful(quantity) * self._is_wary
        return scores.T @ scores + np.diag(added)

    def topped(self, quantity: Quantity) -> np.ndarray:
        """(arm,): what that adds to each variance."""
        return self._topped(quantity, self.units.scores(self.scores(quantity)))

    def _topped(self, quantity: Quantity, scores: np.ndarray) -> np.ndarray:
        if not quantity.own or quantity.lasting:
            return np.zeros(scores.shape[1])
        at = self.tally.horizons.index(quantity.step)
        least = np.array([curve.least[at] for curve in self.curves()])
        return (least * (quantity.own / self.total) ** 2 - np.square(scores).sum(0)).clip(0)

    @property
    def _is_wary(self) -> bool:
        """The g-formula assumes the least, so its standard error trusts no model either."""
        return self.plain or not self.runner.request.frees

    def spare(self, quantity: Quantity) -> np.ndarray:
        """(arm,): the variance that intervals allow for, beyond the covariance."""
        return self._doubtful(quantity) * (not self._is_wary)

    def _doubtful(self, quantity: Quantity) -> np.ndarray:
        """(arm,): the squared error allowed for capped weights, at its most for a sum of visits;
        and the square of what a risk was raised by.
        """
        capped, raised = np.zeros((2, len(self.tally.curves)))
        for total, weights in self._parts(quantity):
            capped += [abs(weights) @ np.sqrt(c.spare) for c in self.curves(self._tally(total))]
            raised += 0.0 if total else (self.outcomes - self._raw) @ weights
        return np.square(capped / self.total) + np.square(raised)

    def grain(self, step: int) -> np.ndarray:
        """(arm,): what one more event would add to a risk, over the visits where events fall."""
        found = []
        for curve in self.curves():
            weight, squares, _, _, mass, *_ = (own[: step + 1] for own in curve.sums)
            each = np.divide(squares, weight * self.total, out=np.ones(step + 1), where=weight > 0)
            # With no event so far, one is as likely at any visit.
            found.append(np.average(each, weights=mass + 1e-9 * weight.max(initial=1.0)))
        return np.array(found)

    def moments(self, moments: list[Moment], beside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their means; and the covariance of the (person, k) scores `beside` them, then of them."""
        values = np.column_stack([beside, *(moment.values for moment in moments)])
        scores = self.units.scores(values)
        covariance, k = scores.T @ scores, beside.shape[1]
        least = np.array([0.0] * k + [moment.least for moment in moments]) / self.total**2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), least))
        return self.mean(values.T[k:]), covariance

    def exposure(self, edges: tuple[str, ...], quantity: Quantity, slope: np.ndarray) -> Exposure:
        """Of the combination `slope` of the arms. Only the visits up to the quantity's count."""
        if (edges, quantity) not in self._exposed:
            self._exposed[edges, quantity] = self._exposure(edges, quantity)
        each, arms = self._exposed[edges, quantity], len(slope)
        join = np.eye(len(each.covariance))[arms - 1 :]
        join[0, :arms] = slope
        covariance, value = join @ each.covariance @ join.T, float(slope @ self.values(quantity))
        return replace(each, estimate=value, covariance=covariance, slopes=join @ each.slopes)

    def _gaps(self, quantity: Quantity) -> Iterator[Moment]:
        """Each arm less its g-formula, which limits the harm where no other moment does."""
        if self.tally.plain and not self.plain:
            plain = Estimator(self.runner, plain=True)
            gaps = (self.scores(quantity) - plain.scores(quantity)).T
            seen = np.square(self.units.scores(gaps.T)).sum(0)
            for gap, variance in zip(gaps, seen + plain._doubtful(quantity)):
                yield Moment(gap, variance * self.total**2)

    def _exposure(self, edges: tuple[str, ...], quantity: Quantity) -> Exposure:
        """With a row for each arm in place of the estimate's."""
        tally, arms = self._tally(None, edges), len(self.tally.curves)
        constants = [c for c in tally.constants if c.step <= quantity.step]
        moments = [tally.effects[c] for c in constants if c in tally.effects and not self.plain]
        slopes = np.zeros((arms + len(moments), len(constants)))
        for total, weights in () if self.plain else self._parts(quantity):
            for own, curve in zip(slopes, self._tally(total, edges).curves):
                own += [_slope(curve.slopes, c.name, weights) for c in constants]
        for own, moment in zip(slopes[arms:], moments):
            own += [moment.slopes.get(c.name, 0.0) for c in constants]
        if len(moments) < len(constants) and all(c.assigned for c in constants):
            gaps = list(self._gaps(quantity))
            moments, slopes = moments + gaps, np.vstack([slopes, slopes[: len(gaps)]])
        means, covariance = self.moments(moments, self.scores(quantity))
        covariance[:arms, :arms] = self.covariance(quantity)
        names = tuple(c.edge for c in constants), tuple(c.name for c in constants)
        return Exposure(*names, 0.0, means, covariance, slopes / self.total)


def _slope(slopes: Mapping[str, np.ndarray], name: str, weights: np.ndarray) -> float:
    return float(slopes[name] @ weights) if name in slopes else 0.0
