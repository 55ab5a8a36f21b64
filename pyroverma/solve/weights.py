"""Summaries of fixing weights that add up over chunks of rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

EDGES = torch.logspace(-2, 4, 121, dtype=torch.float64)
BARELY = 50  # a level is barely possible where its chance is this many times under its share


@dataclass(frozen=True)
class _Largest:
    """Adding two keeps the larger, so that it passes through a sum over chunks."""

    value: float

    def __add__(self, other: "_Largest") -> "_Largest":
        return _Largest(max(self.value, other.value))


class WeightSums(NamedTuple):
    sums: Tensor  # of the rows, the weights, their squares, clipped rows, and barely possible rows
    histogram: Tensor
    largest: _Largest

    @staticmethod
    def of(weight: Tensor, rows: Tensor, clipped: Tensor, barely: Tensor) -> "WeightSums":
        """`rows` is how many each record stands for."""
        weight = weight * (rows > 0)
        terms = [torch.ones_like(weight), weight, weight.square(), clipped, barely]
        histogram = torch.bucketize(weight, EDGES[1:-1]).bincount(rows, len(EDGES) - 1)
        return WeightSums(torch.stack(terms) @ rows, histogram, _Largest(float(weight.max())))
