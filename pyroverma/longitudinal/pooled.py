"""A generalised linear model that is carried from visit to visit, without each fold in turn.

What earlier visits said of the coefficients is kept as a quadratic, so a visit costs only its own
rows, and never hears of a later one. The past is discounted where it predicts the new visit
badly. Terms are shrunk by heavy-tailed priors, whose scales the training rows choose.

scikit-learn has no learner that resumes in this way, and refitting one at each visit on all earlier
rows costs the square of the visits.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import special

from pyroverma.longitudinal.features import SPREAD, Family

_DRIFT = 0.25  # the variance of a change in the level from one visit to the next
_DISCOUNTS = np.array([1.0, 0.3, 0.03, 0.0])
_LOYALTY = 1.0  # the log evidence that it takes to discount at all
_TAILS = 3.0  # the degrees of freedom of a coefficient's prior
_CONVICTION = 0.5  # how many coefficients the prior scale of a family is worth
_MOST_STEPS, _LONGEST_STEP, _STALE = 30, 3.0, 0.15  # the last two on the scale of the link


class Link(Enum):
    LOGIT = auto()
    LOG = auto()
    IDENTITY = auto()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        if self is Link.LOGIT:
            return 1 / (1 + np.exp(np.minimum(-eta, 700)))  # three times as fast as expit
        return np.exp(np.minimum(eta, 30)) if self is Link.LOG else eta

    def variance(self, mean: np.ndarray) -> np.ndarray:
        if self is Link.LOGIT:
            return mean * (1 - mean)
        return mean if self is Link.LOG else np.ones_like(mean)

    def of(self, mean: np.ndarray) -> np.ndarray:
        if self is Link.LOGIT:
            return special.logit(mean.clip(1e-4, 1 - 1e-4))
        return np.log(mean.clip(1e-4)) if self is Link.LOG else mean


def held_out(coefficients: np.ndarray, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(…, row) from (fold, …, term): each row by the coefficients that were found without it."""
    found = np.empty((*coefficients.shape[1:-1], x.shape[1]))
    for k, own in enumerate(coefficients):
        rows = slice(edges[k], edges[k + 1])
        np.matmul(own, x[:, rows], out=found[..., rows])
    return found


class Quadratic(NamedTuple):
    """The log likelihood b·β − β·Hβ / 2, for each fold."""

    curvature: np.ndarray  # (fold, term, term)
    pull: np.ndarray  # (fold, term)

    def plus(self, other: Quadratic, share: np.ndarray) -> Quadratic:
        return Quadratic(
            self.curvature + share[:, None, None] * other.curvature,
            self.pull + share[:, None] * other.pull,
        )

    def drifted(self) -> Quadratic:
        """After the level, which is the first term, has taken a random step."""
        row = self.curvature[:, 0]
        gain = row / (row[:, :1] + 1 / _DRIFT)
        return Quadratic(
            self.curvature - gain[:, :, None] * row[:, None], self.pull - gain * self.pull[:, :1]
        )

    def precision(self, prior: np.ndarray) -> np.ndarray:
        total = self.curvature.copy()
        np.einsum("kii->ki", total)[:] += 1 / prior
        return total

    def evidence(self, prior: np.ndarray) -> np.ndarray:
        """The log of its integral over a normal prior, up to a constant."""
        # The factor of the bordered matrix has both the determinant and the solve.
        count, size = self.pull.shape
        bordered = np.full((count, size + 1, size + 1), 1e30)
        bordered[:, :size, :size] = self.precision(prior)
        bordered[:, size, :size] = bordered[:, :size, size] = self.pull
        factor = np.linalg.cholesky(bordered)
        spread = np.log(np.einsum("kii->ki", factor)[:, :size]).sum(1)
        return np.square(factor[:, size, :size]).sum(1) / 2 - spread


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[:, :, None])[:, :, 0]


@dataclass(eq=False)
class _Belief:
    past: Quadratic
    coefficients: np.ndarray
    scale: np.ndarray  # (fold, family)
    stretch: np.ndarray  # (fold, term): a term's prior variance, over its family's

    def widened(self, old: Sequence[Hashable], new: Sequence[Hashable]) -> _Belief:
        """For other terms. Nothing is known of one that is new."""
        if old == new:
            return self
        place = {name: i for i, name in enumerate(old)}
        index = np.array([place.get(name, -1) for name in new])
        known = index >= 0
        past = Quadratic(
            self.past.curvature[:, index][:, :, index] * np.outer(known, known),
            self.past.pull[:, index] * known,
        )
        stretch = np.where(known, self.stretch[:, index], 1.0)
        return _Belief(past, self.coefficients[:, index] * known, self.scale, stretch)


class Pooled:
    """Without `shrinks`, the priors only keep the coefficients finite."""

    def __init__(self, link: Link, folds: int, shrinks: bool = True) -> None:
        self.link, self.shrinks = link, shrinks
        self.names: Sequence[Hashable] = ()
        empty = np.zeros((folds, 1))
        scale = np.tile(SPREAD if shrinks else np.full(len(SPREAD), SPREAD[0] / 4), (folds, 1))
        self.belief = _Belief(Quadratic(empty[:, None], empty), empty, scale, empty + 1)

    def advance(
        self,
        x: np.ndarray,
        names: Sequence[Hashable],
        families: np.ndarray,
        y: np.ndarray,
        weight: np.ndarray,
        edges: np.ndarray,
    ) -> np.ndarray:
        """Take in one visit's rows. The coefficients, (fold, term), are for `held_out`."""
        fresh, belief = not self.names, self.belief.widened(self.names, names)
        fold = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        if not (used := weight > 0).all():
            x, y, weight, fold = x[:, used], y[used], weight[used], fold[used]
        training = weight * (fold != np.arange(len(edges) - 1)[:, None])  # (fold, row)
        edges = np.searchsorted(fold, np.arange(len(edges)))
        if fresh:
            belief.coefficients[:, 0] = self.link.of(training @ y / training.sum(1).clip(1e-300))
        past, eta = belief.past.drifted(), belief.coefficients @ x
        moved, kept = np.inf, np.ones(len(training))
        for _ in range(_MOST_STEPS):
            mean = self.link.mean(eta)
            variance = self.link.variance(mean)
            if moved > _STALE:
                share = training / self._dispersion(y - mean, variance, training, len(x))[:, None]
                curvature = _grams(x, share * variance, edges)
            pull = (share * (y - mean)) @ x.T + _times(curvature, belief.coefficients)
            now = Quadratic(curvature, pull)
            if moved > _STALE and not fresh:
                kept = _discount(past, now, belief.scale[:, families] * belief.stretch)
            total = now.plus(past, kept)
            step = self._mode(total, belief, families) - belief.coefficients
            change = step @ x
            length = np.sqrt(np.square(change).mean(1))
            reach = abs(change).max(1) * (self.link is not Link.IDENTITY)
            damping = 1 / np.maximum(1, reach / _LONGEST_STEP)
            belief.coefficients = belief.coefficients + damping[:, None] * step
            eta += damping[:, None] * change
            moved = length.max() + (moved if moved <= _STALE else 0.0)
            if (step * _times(total.curvature, step)).sum(1).max() < 1 or length.max() < _STALE / 5:
                break
        belief.past, self.belief, self.names = total, belief, names
        return belief.coefficients.copy()

    def _dispersion(
        self, residual: np.ndarray, variance: np.ndarray, training: np.ndarray, terms: int
    ) -> np.ndarray:
        if self.link is Link.LOGIT:
            return np.ones(len(training))
        # One row's worth of a unit variance keeps a perfect fit from claiming certainty.
        squares = (training * np.square(residual)).sum(1) + 1
        return squares / ((training * variance).sum(1) + 1)

    def _mode(self, total: Quadratic, belief: _Belief, families: np.ndarray) -> np.ndarray:
        """The coefficients, after a round of choosing the priors' scales by the evidence (MacKay,
        *Bayesian Interpolation*).
        """
        member = families == np.arange(len(SPREAD))[:, None]  # (family, term)
        prior = belief.scale[:, families] * belief.stretch
        if self.shrinks:
            covariance = np.linalg.inv(total.precision(prior))
            squares = np.square(_times(covariance, total.pull))
            doubt = np.einsum("kii->ki", covariance)
            informed = (1 - doubt / prior) @ member.T + _CONVICTION
            belief.scale = ((squares / belief.stretch) @ member.T + _CONVICTION * SPREAD) / informed
            belief.scale[:, Family.LEVEL] = SPREAD[Family.LEVEL]
            belief.stretch = (_TAILS + (squares + doubt) / belief.scale[:, families]) / (_TAILS + 1)
            prior = belief.scale[:, families] * belief.stretch
        return np.linalg.solve(total.precision(prior), total.pull[:, :, None])[:, :, 0]


def _grams(x: np.ndarray, weight: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(fold, term, term), from each fold's (row,) weights, which are 0 on its own rows."""
    found = np.zeros((len(weight), len(x), len(x)))
    for k, root in enumerate(np.sqrt(weight)):
        for rows in (slice(edges[k]), slice(edges[k + 1], None)):
            scaled = x[:, rows] * root[rows]
            found[k] += scaled @ scaled.T
    return found


def _discount(past: Quadratic, now: Quadratic, prior: np.ndarray) -> np.ndarray:
    """For each fold, the share of the past under which the new visit is most probable."""
    nothing = Quadratic(np.zeros_like(past.curvature), np.zeros_like(past.pull))
    scores = []
    for discount in _DISCOUNTS:
        share = np.full(len(prior), discount)
        before = nothing.plus(past, share).evidence(prior)
        scores.append(now.plus(past, share).evidence(prior) - before + _LOYALTY * (discount == 1))
        if len(scores) > 1 and (scores[-1] < scores[-2]).all():
            break
    return _DISCOUNTS[np.argmax(scores, 0)]
