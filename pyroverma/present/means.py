"""From one estimator's standardised functionals to means and contrasts on the user's scale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pyroverma.errors import DataError


class Derived(NamedTuple):
    """A number, and its derivative in each functional."""

    value: float
    slope: np.ndarray


@dataclass(frozen=True, eq=False)
class Means:
    """`linear`, (functional, arm), says what each of the `values` is. With `shared`, one more
    comes first: the share of people that the others are to be divided by.
    """

    outcome: str
    linear: np.ndarray
    shared: bool
    center: float
    scale: float
    ends: tuple[float, float]
    values: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    supported: np.ndarray
    spare: np.ndarray | None = None  # variances that intervals allow for, beyond the covariance

    @cached_property
    def cautious(self) -> Means:
        if self.spare is None:
            return self
        return replace(self, covariance=self.covariance + np.diag(self.spare), spare=None)

    def _combination(self, places: tuple[int, ...]) -> np.ndarray:
        """The weights on the functionals for an arm's mean, or for a difference of two."""
        identity = np.eye(self.linear.shape[1])
        wanted = identity[places[0]] - identity[list(places[1:])].sum(0)
        for row in np.flatnonzero((self.linear == wanted).all(1)):
            return np.eye(len(self.linear))[row]
        if len(places) == 2:
            return self._combination(places[:1]) - self._combination(places[1:])
        row = np.flatnonzero(self.linear[:, places[0]] == 1)[0]
        return np.eye(len(self.linear))[row] + self._combination((int(self.linear[row].argmin()),))

    def difference(self, places: tuple[int, ...]) -> Derived:
        weights, share = self._combination(places), self.values[0] if self.shared else 1.0
        standard = weights @ self.values[int(self.shared) :] / share
        slope = np.append([-standard] * self.shared, weights) * self.scale / share
        return Derived(float(self.scale * standard + self.center * (len(places) == 1)), slope)

    def derive(self, places: tuple[int, ...], scale: str) -> Derived:
        if scale == "difference":
            return self.difference(places)
        odds = scale == "odds_ratio"
        if odds and not all(-1e-9 <= end <= 1 + 1e-9 for end in self.ends):
            raise DataError(
                f"An odds ratio needs an outcome between 0 and 1, and {self.outcome} is not. See "
                "event=."
            )
        first, second = (self.difference((place,)) for place in places)
        both = np.array([first.value, second.value])
        if both.min() <= 1e-9 * self.scale or (odds and both.max() >= 1 - 1e-9):
            raise DataError(
                f"The {scale.replace('_', ' ')} is undefined: the means of {self.outcome} are "
                f"estimated as {both[0]:.3g}, {both[1]:.3g}. Use scale='difference', or for a "
                "bounded outcome targeted=True."
            )
        link, rate = (
            (special.logit(both), 1 / (both * (1 - both))) if odds else (np.log(both), 1 / both)
        )
        value = float(np.exp(link[0] - link[1]))
        return Derived(value, value * (rate[0] * first.slope - rate[1] * second.slope))

    def variance(self, slope: np.ndarray) -> float:
        return max(float(slope @ self.covariance @ slope), 0.0)

    @property
    def arms(self) -> np.ndarray:
        """Each arm's mean, or NaN where only its contrasts are supported."""
        each = [self.difference((i,)) for i in range(self.linear.shape[1])]
        return np.array([d.value if self.supported[d.slope != 0].all() else np.nan for d in each])

    def moved_to(self, arms: np.ndarray) -> Means:
        share = self.values[: int(self.shared)]
        standard = self.linear @ (arms - self.center) / self.scale * share.prod()
        return replace(self, values=np.append(share, standard))
