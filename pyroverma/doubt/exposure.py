"""How an estimate would be biased by edges that the graph leaves out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_RANK_TOLERANCE = 1e-10


class Whitened(NamedTuple):
    """The moments, recombined to be independent with variance 1."""

    values: np.ndarray  # (moment,)
    shared: np.ndarray  # (moment,): the covariance with the estimate
    slopes: np.ndarray  # (moment, constant)


@dataclass(frozen=True, eq=False)
class Exposure:
    """An estimate, and m `moments` that have mean 0 under the graph. There may be none.

    Each missing edge would add a constant to a mean or a hazard. `constants[j]`, such as
    "test3 -> death3", belongs to `edges[j]` as it was written, such as "test[t] -> death[t]".
    `covariance`, (1 + m, 1 + m), is that of the estimate and the moments. `slopes`,
    (1 + m, constant), are the derivatives of the estimate's bias and of each moment's mean.
    """

    edges: tuple[str, ...]
    constants: tuple[str, ...]
    estimate: float
    moments: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray

    @cached_property
    def whitened(self) -> Whitened:
        block = self.covariance[1:, 1:]
        spread = np.sqrt(block.diagonal().clip(0))
        scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
        size, vectors = np.linalg.eigh(block * np.outer(scale, scale))
        kept = size > _RANK_TOLERANCE
        root = (vectors[:, kept] / np.sqrt(size[kept])).T * scale
        return Whitened(root @ self.moments, root @ self.covariance[1:, 0], root @ self.slopes[1:])

    def owned(self, edge: str) -> np.ndarray:
        """Which constants belong to a written edge."""
        return np.array([own == edge for own in self.edges], dtype=bool)

    def harmless(self, edge: str) -> bool:
        return not self.slopes[0, self.owned(edge)].any()

    def common_effect(self, edge: str) -> tuple[float, float] | None:
        """The edge's effect and its standard error, were its constants equal and all others 0.

        None if the data say nothing of it.
        """
        slope = self.whitened.slopes @ self.owned(edge)
        if not (information := float(slope @ slope)):
            return None
        return float(slope @ self.whitened.values) / information, information**-0.5
