"""How much less rows say about a term when they come in clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyroverma.fit.terms import Piece


@dataclass
class Clustering:
    """A term's design effect is 1 + ρ (m − 1) s, after Moulton.

    ρ is the residuals' correlation within clusters, m a cluster's size, and s the term's own
    correlation. A trait of clusters so counts as many observations as there are clusters.
    """

    starts: np.ndarray | None  # of each cluster, in rows that are sorted by it
    weight: np.ndarray
    correlation: float = 1.0
    _shares: dict[Piece, float] = field(default_factory=dict)

    @staticmethod
    def of(groups: np.ndarray | None, weight: np.ndarray) -> "Clustering":
        if groups is None or not (same := groups[1:] == groups[:-1]).any():
            return Clustering(None, weight)
        return Clustering(np.flatnonzero(np.append(True, ~same)), weight)

    def _excess(self, x: np.ndarray) -> float:
        """By how much the squares of clusters' totals exceed those of rows. `x` is (·, row)."""
        assert self.starts is not None
        weighted = x * self.weight
        squares = np.square(weighted).sum()
        return (
            np.square(np.add.reduceat(weighted, self.starts, 1)).sum() / squares - 1
            if squares
            else 0.0
        )

    def __post_init__(self) -> None:
        self.others = 0.0 if self.starts is None else self._excess(np.ones((1, len(self.weight))))

    def share(self, x: np.ndarray) -> float:
        """The correlation of (function, row) values within clusters."""
        return min(1.0, max(0.0, self._excess(x) / self.others)) if self.others else 0.0

    def shares(self, pieces: Sequence[Piece], done: dict[Piece, np.ndarray]) -> np.ndarray:
        for piece in pieces if self.others else ():
            if piece not in self._shares:
                self._shares[piece] = self.share(done[piece])
        return np.array([self._shares.get(piece, 0.0) for piece in pieces])

    def effect(self, share: np.ndarray) -> np.ndarray:
        return 1 + self.correlation * self.others * share

    def learn(self, residual: np.ndarray, spent: float) -> None:
        """From (output, row) residuals, whose fit `spent` degrees of freedom between clusters."""
        if self.starts is not None:
            count = len(self.starts)
            between = (1 + self._excess(residual)) * count / max(count - spent, 1)
            self.correlation = float(np.clip((between - 1) / self.others, 0, 1))
