"""How a plain table's estimate and its moments move with the constants of missing edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyroverma.doubt.constants import Constant, constants_of
from pyroverma.doubt.exposure import Exposure
from pyroverma.doubt.missing_edges import identifies, joined
from pyroverma.doubt.moments import Reading, hazards_of, with_moments
from pyroverma.doubt.probes import (
    Cause,
    Fitted,
    Totals,
    Values,
)
from pyroverma.errors import DataError
from pyroverma.plan.assignments import Assignment
from pyroverma.plan.estimands import Estimands
from pyroverma.read.records import Records

_ROUNDING = 1e-9  # of a slope, against the range of its cause


class _Typical(NamedTuple):
    """Each cause's mean under each arm, (arm, constant), and how far from that it may lie."""

    mean: np.ndarray
    leeway: np.ndarray


@dataclass(frozen=True, eq=False)
class Slopes:
    """All of an estimator's functionals, exposed to some `written` edges."""

    fitted: Fitted
    written: tuple[str, ...]

    @cached_property
    def constants(self) -> tuple[Constant, ...]:
        return constants_of(self.fitted, self.written)

    @property
    def _estimands(self) -> Estimands:
        assert self.fitted.plan.estimands is not None
        return self.fitted.plan.estimands

    @cached_property
    def _hazards(self) -> dict[str, Values]:
        return hazards_of(self.fitted, self.constants)

    @cached_property
    def _totals(self) -> Totals:
        return self.fitted.totals(with_moments(self.fitted, self.constants, self._hazards))

    def _by_arm(self, terms: np.ndarray) -> np.ndarray:
        """(..., arm, constant) from (..., statistic, constant)."""
        estimands = self._estimands
        first, linear = int(estimands.among is not None), estimands.linear.numpy()
        return np.linalg.pinv(linear) @ terms[..., first : first + len(linear), :]

    @cached_property
    def _typical(self) -> _Typical:
        """From the policy's own level, or the plain mean; else from the graph with the edges in it.

        Where that graph identifies nothing, only the cause's range is known.
        """
        plan = self.fitted.plan
        mean = np.full((len(self._estimands.policies), len(self.constants)), np.nan)
        affected = plan.graph.descendants([*plan.treatments, *plan.losses])
        for j, (_, cause, *_) in enumerate(self.constants):
            if cause.vertex not in affected and not plan.events:
                mean[:, j] = self._untouched_means[j]
            for i, policy in enumerate(self._estimands.policies):
                if cause.vertex in policy and (level := policy[cause.vertex].level) is not None:
                    mean[i, j] = cause.by_level[level]
        unknown = np.isnan(mean).any(0) & [not c.harmless for c in self.constants]
        for places in self._identified(list(np.flatnonzero(unknown))):
            own = mean[:, places]
            mean[:, places] = np.where(np.isnan(own), self._reweighted_means(places), own)
        low, high = np.array([c.cause.ends for c in self.constants]).T
        known = np.isfinite(mean)
        return _Typical(np.where(known, mean, (low + high) / 2), ~known * (high - low) / 2)

    @cached_property
    def _untouched_means(self) -> np.ndarray:
        causes = tuple(c.cause for c in self.constants)
        found = self.fitted.totals(partial(_among_those, causes, self._estimands.among))
        return found.terms / found.means

    def _identified(self, places: list[int]) -> list[list[int]]:
        """Groups of the constants whose edges the graph could have, and identify the effect."""
        plan = self.fitted.plan
        groups: list[list[int]] = []
        for j in places:
            for group in (*groups, []):
                pairs = [self.constants[k].pair for k in (*group, j)]
                wider = joined(plan.graph, pairs)
                if identifies(wider, self._estimands.shapes):
                    groups += [] if group else [group]
                    group.append(j)
                    break
        return groups

    def _reweighted_means(self, places: list[int]) -> np.ndarray:
        """By the weights of an estimator that the edges would not bias."""
        question, constants = self.fitted.question, tuple(self.constants[j] for j in places)
        pairs = [c.pair for c in constants]
        options = replace(question.options, method="verma", index=None, constraints="all")
        options = replace(options, targeted=False, bounds=None, inference="wald")
        drawn, graph = joined(question.drawn, pairs), joined(question.graph, pairs)
        try:
            wider = self.fitted.under(replace(question, drawn=drawn, graph=graph, options=options))
        except DataError:  # as when the edges make a table too large
            return np.full((len(self._estimands.arms), len(places)), np.nan)
        mass, total = self._by_arm(wider.totals(Reading(wider, constants, self._hazards)).terms)
        usable = wider.supported & (abs(mass) > 0)
        return np.divide(total, mass, out=np.full(mass.shape, np.nan), where=usable)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(statistic, constant): of each functional's bias, and of each moment's mean."""
        estimands, (mass, total) = self._estimands, self._totals.terms
        linear, first = estimands.linear.numpy(), int(estimands.among is not None)
        slopes, count = total.copy(), first + len(linear)
        slopes[first:count] -= linear @ (self._by_arm(mass) * self._typical.mean)
        slopes[:count, [c.harmless for c in self.constants]] = 0
        slopes[count:, [not c.testable for c in self.constants]] = 0
        return slopes

    def exposure(self, slope: np.ndarray, variance: float) -> Exposure:
        """Of a combination of the functionals, whose sampling `variance` is known."""
        constants, count = self.constants, len(slope)
        if not constants:
            return Exposure((), (), 0.0, np.zeros(0), np.array([[variance]]), np.zeros((1, 0)))
        means, covariance, (mass, _) = self._totals
        combined = np.eye(len(means))[count - 1 :]
        combined[0] = np.pad(slope, (0, len(means) - count))
        covariance, slopes = combined @ covariance @ combined.T, combined @ self._slopes
        # What refitting adds to the estimate's variance, it is taken to add to the moments'.
        ratio = variance / covariance[0, 0] if covariance[0, 0] > 0 else 1.0
        stretch = np.sqrt(np.r_[ratio, np.full(len(slopes) - 1, max(ratio, 1.0))])
        covariance = covariance * np.outer(stretch, stretch)
        covariance[1:, 1:] += np.diag(self.fitted.ridge(covariance.diagonal()[1:]))
        estimands = self._estimands
        arms = slope[int(estimands.among is not None) :] @ estimands.linear.numpy()
        weights = abs(arms[:, None] * self._by_arm(mass))
        ranges = np.array([np.ptp(c.cause.ends) for c in constants])
        slopes[0] *= abs(slopes[0]) > _ROUNDING * ranges * weights.sum(0)
        # Where the cause's mean under the policy is unknown, no moment can cancel that much.
        leeway = (weights * self._typical.leeway).sum(0) * [not c.harmless for c in constants]
        loose = np.flatnonzero(leeway)
        slopes = np.hstack([slopes, np.eye(len(slopes), 1) * leeway[loose]])
        constants += tuple(constants[j] for j in loose)
        return Exposure(
            tuple(c.edge for c in constants),
            tuple(c.name for c in constants),
            float(slope @ means[:count]),
            means[count:],
            covariance,
            slopes,
        )


def _among_those(
    causes: Sequence[Cause], among: Assignment | None, records: Records
) -> tuple[Tensor, Tensor]:
    chosen = torch.ones_like(records.weight)
    if among:
        chosen = (records.columns[among.column.name] == (among.level or 0)).double()
    return chosen[:, None], torch.stack([c(records) for c in causes]) @ (chosen * records.weight)
