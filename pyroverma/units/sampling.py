"""How the rows were sampled. Folds, tuning, resampling and the variance all ask this."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyroverma.errors import DataError


@dataclass(frozen=True, eq=False)
class Units:
    """Which rows are independent of each other, and what each weighs.

    >>> survey = Units.of(4, cluster=[1, 2, 1, 2], strata=["north", "north", "south", "south"])
    >>> survey.count, survey.df
    (4, 2.0)
    """

    weight: np.ndarray  # (row,): counts as they are, sampling weights with mean 1
    member: np.ndarray  # (row,): its unit, numbered from 0
    stratum: np.ndarray  # (unit,): numbered from 0
    copies: np.ndarray  # (unit,): how many it stands for, which only counts make other than 1
    counted: bool = False
    clustered: bool = False

    @staticmethod
    def people(n: float) -> Units:
        """So many independent people of equal weight, with no array of that length."""
        size, first = np.array([float(n)]), np.zeros(1, np.int64)
        return Units(size, first, first, size, counted=True)

    @staticmethod
    def of(
        n: int,
        *,
        counts: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Units:
        """From one entry for each of `n` rows. Clusters' labels are read within strata."""
        if counts is not None and weights is not None:
            raise DataError("Give counts or weights, not both. Repeat the rows, then weight them.")
        weight = np.ones(n)
        if counts is not None:
            weight = _amounts(counts, n, "counts")
        elif weights is not None:
            weight = _amounts(weights, n, "weights")
            weight /= weight.mean()
        layer = np.zeros(n, np.int64) if strata is None else _codes(strata, n, "strata")
        member, stratum = np.arange(n), layer
        if cluster is not None:
            pairs, member = np.unique(
                layer * n + _codes(cluster, n, "clusters"), return_inverse=True
            )
            stratum = pairs // max(n, 1)
        copies = np.ones(len(stratum))
        if counts is not None:
            copies = weight if cluster is None else np.sign(np.bincount(member, weight))
        return Units(
            weight, member, stratum, copies, counts is not None, cluster is not None
        ).checked()

    def checked(self, name: str = "") -> Units:
        """Itself, if it has enough units for a variance. `name` is the column that gives them."""
        if self.df < 1:
            kind = "cluster" if self.clustered else "row"
            raise DataError(
                f"There is one {kind}{f' of {name}' * bool(name)}"
                f"{' in each stratum' * (self.strata > 1)}, and an interval needs several {kind}s."
            )
        return self

    @property
    def n(self) -> float:
        """The number of people."""
        return float(self.weight.sum()) if self.counted else len(self.weight)

    @cached_property
    def present(self) -> np.ndarray:
        """(unit,): `copies`, but 0 for a unit that was sampled and has no row of any weight."""
        return self.copies * (self.totals(self.weight) > 0)

    @property
    def count(self) -> int:
        """The number of independent units."""
        return round(float(self.present.sum()))

    @cached_property
    def strata(self) -> int:
        return int(np.count_nonzero(np.bincount(self.stratum, self.present)))

    @property
    def df(self) -> float:
        """The degrees of freedom of a variance: units less strata, or infinite for plain rows."""
        return float(self.count - self.strata) if self.clustered or self.strata > 1 else math.inf

    @property
    def listed(self) -> int:
        """How many units' totals a variance needs. For counted people it needs moments alone."""
        plain = self.counted and not self.clustered and self.strata <= 1
        return 0 if plain else len(self.stratum)

    def of_rows(self, member: np.ndarray, weight: np.ndarray) -> Units:
        """The same units, for other rows that belong to them."""
        return replace(self, weight=weight, member=member, clustered=True)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(row, …) values summed within each unit."""
        return _sums(self.member, values, len(self.stratum)) if self.clustered else values

    def folds(self, k: int, seed: int, balance: ArrayLike | None = None) -> np.ndarray:
        """Each row's fold. Units stay whole, and are spread evenly over the strata and over the
        integer codes `balance`. A cluster has the least code among its rows.
        """
        code = np.zeros(len(self.stratum))
        if balance is not None:
            code = np.full(len(self.stratum), np.inf)
            np.minimum.at(code, self.member, np.asarray(balance, float))
        chance = np.random.default_rng(seed).random(len(code))
        order = np.lexsort([chance, self.stratum, code, self.present == 0])
        fold = np.empty(len(code), np.int64)
        fold[order] = np.arange(len(code)) % k
        return fold[self.member]

    def scores(self, influence: np.ndarray) -> np.ndarray:
        """(unit, k) from (row, k), so that `scores.T @ scores` is the covariance of the weighted
        means of the columns.
        """
        share = self.weight / self.weight.sum()
        return self.deviations(self.totals(share[:, None] * (influence - share @ influence)))

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """(unit, k) totals, centred and scaled so that cross-products give their sum's covariance.

        A unit alone in its stratum is compared with the whole sample, which errs on the wide side.
        """
        stratum = self.stratum
        size = np.bincount(stratum, self.copies)
        several = size > 1
        mean = _sums(stratum, totals, len(size)) / size.clip(1)[:, None]
        mean[~several] = totals.sum(0) / size.sum()
        root = np.sqrt(self.copies)[:, None]
        each = np.divide(totals, root, out=np.zeros(totals.shape), where=root > 0)
        each -= root * mean[stratum]
        if math.isinf(self.df):
            return each
        correction = np.divide(size, size - 1, out=np.ones(len(size)), where=several)
        return each * np.sqrt(correction)[stratum, None]


def _sums(code: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    total = np.empty((size, flat.shape[1]))
    for j in range(flat.shape[1]):
        total[:, j] = np.bincount(code, flat[:, j], size)
    return total.reshape(size, *values.shape[1:])


def _one_each(given: ArrayLike, n: int, kind: str) -> np.ndarray:
    values = np.asarray(given)
    if values.shape != (n,):
        raise DataError(f"The {kind} must have one entry for each of the {n:,} rows.")
    return values


def _amounts(given: ArrayLike, n: int, kind: str) -> np.ndarray:
    try:
        values = _one_each(given, n, kind).astype(np.float64)
    except (TypeError, ValueError):
        raise DataError(f"The {kind} must be numbers.") from None
    if bad := int((~np.isfinite(values)).sum()):
        raise DataError(f"The {kind} are missing or infinite in {bad:,} rows.")
    if (values < 0).any():
        raise DataError(f"The {kind} must not be negative; one is {values.min():g}.")
    if not values.any():
        raise DataError(f"The {kind} are all zero.")
    return values


def _codes(given: ArrayLike, n: int, kind: str) -> np.ndarray:
    values = _one_each(given, n, kind)
    if values.dtype == object:
        # Only a value that is present equals itself, and pandas' own says neither yes nor no.
        absent = np.array(
            [v is None or not isinstance(v == v, bool | np.bool_) or v != v for v in values]
        )
        values = values.astype(str)
    else:
        absent = values != values
    if absent.any():
        raise DataError(f"The {kind} are missing in {absent.sum():,} rows.")
    return np.unique(values, return_inverse=True)[1].astype(np.int64)
