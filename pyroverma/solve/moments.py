"""The "outputs" are one-step estimators, row by row. Constant weights mix them into estimators."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyroverma.read.records import Records
from pyroverma.solve.weights import WeightSums
from pyroverma.units import Units

VERMA, OPTIMAL, EQUAL, FIXED = "verma", "optimal", "equal", "fixed"


@dataclass(frozen=True)
class Moments:
    """The outputs' mean, their covariance for one row, and their need of empty cells."""

    mean: Tensor  # (batch, output)
    covariance: Tensor  # (batch, output, output)
    gap: Tensor | None


@dataclass(frozen=True)
class Mixture:
    mix: Tensor  # (batch, label, estimand, output)
    estimates: Tensor  # (batch, label, estimand), for the standardised outcome
    supported: Tensor  # (batch, label, estimand)

    def covariance(self, outputs: Tensor) -> Tensor:
        """(batch, label, estimand, estimand), from the outputs' covariance."""
        return self.mix @ outputs.unsqueeze(1) @ self.mix.mT

    def only(self, labels: list[int]) -> "Mixture":
        return Mixture(self.mix[:, labels], self.estimates[:, labels], self.supported[:, labels])


class Sums(NamedTuple):
    """Weighted sums of the outputs. `groups` and `clusters` lead with the weight itself."""

    weight: Tensor  # (batch,)
    first: Tensor  # (batch, output)
    second: Tensor  # (batch, output, output)
    gap: Tensor | None
    groups: Tensor | None = None  # (group, 1 + output)
    clusters: Tensor | None = None  # (cluster, 1 + output)
    weights: dict[str, WeightSums] | None = None
    trimmed: Tensor | None = None  # the rows with a weight that was capped

    @staticmethod
    def of(values: Tensor, weight: Tensor, records: Records, groups: int, clusters: int) -> "Sums":
        """From (batch, record, output) values. With `groups`, also what inference needs."""
        weighted = weight.unsqueeze(-1) * values
        sums = Sums(weight.sum(1), weighted.sum(1), weighted.mT @ values, None)
        if not groups:
            return sums
        terms, cluster = torch.cat([weight.T, weighted[0]], 1), records.cluster
        return sums._replace(
            groups=totals(terms, records.group, groups),
            clusters=None if cluster is None else totals(terms, cluster, clusters),
        )

    def moments(self) -> Moments:
        weight = self.weight[:, None, None]
        mean = self.first / weight[:, 0]
        covariance = self.second / weight - mean.unsqueeze(-1) * mean.unsqueeze(-2)
        return Moments(mean, covariance, None if self.gap is None else self.gap / weight)

    def sampling_covariance(self, units: Units) -> Tensor:
        """The Wald covariance of the outputs' means, (1, output, output)."""
        moments = self.moments()
        if self.clusters is None:
            return moments.covariance / self.weight
        each = (self.clusters[:, 1:] - self.clusters[:, :1] * moments.mean) / self.weight
        return covariance_of_sum(each, units)[None]


def covariance_of_sum(each: Tensor, units: Units) -> Tensor:
    """From each unit's totals, (unit, k)."""
    deviations = torch.from_numpy(units.deviations(each.numpy()))
    return deviations.T @ deviations


def totals(terms: Tensor, member: Tensor, count: int) -> Tensor:
    return terms.new_zeros(count, terms.shape[1]).index_add_(0, member, terms)
