"""Whether the data cover what the estimate draws on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from pyroverma.errors import listing
from pyroverma.fit.support import BEYOND_CHANCE
from pyroverma.fit.table_fits import CellCounts
from pyroverma.plan.kinds import SMALL_TABLE
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.solving import Estimators
from pyroverma.solve.weights import EDGES, WeightSums

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THIN = 5
_MOST_LISTED = 200


def _name(table: CellCounts, axes: Sequence[int], cell: Sequence[int]) -> str:
    columns = (table.columns[axis] for axis in axes)
    return ", ".join(f"{c.name} = {(c.labels or ())[level]}" for c, level in zip(columns, cell))


def _zeros(table: CellCounts) -> list[tuple[str, float]]:
    """The shortest combinations that never occur, each with the rows expected by chance."""
    counts, rank = table.counts, table.counts.dim()
    found: list[tuple[str, float]] = []
    unexplained = counts == 0
    if table.outside is not None:
        unexplained &= ~table.outside
    for size in sorted({*range(1, min(rank, 3 if rank < 8 else 2) + 1), rank} - {0}):
        for axes in combinations(range(rank), size):
            if not unexplained.any():
                return found
            others = [d for d in range(rank) if d not in axes]
            absent = (counts.sum(others, keepdim=True) if others else counts) == 0
            fresh = absent & (unexplained.sum(others, keepdim=True) > 0 if others else unexplained)
            for cell in fresh.nonzero()[:_MOST_LISTED, axes].tolist():
                shares = (table.columns[a].shares[level] for a, level in zip(axes, cell))
                found.append((_name(table, axes, cell), float(counts.sum()) * math.prod(shares)))
            unexplained = unexplained & ~absent
    return found


@dataclass(frozen=True, repr=False)
class Overlap:
    """Empty and thin cells, structural zeros and fixing weights, in the user's names.

    `trimmed` is the number of rows with a weight that was capped.
    """

    _tables: Sequence[CellCounts]
    _weights: Mapping[str, WeightSums]
    _weighted: Sequence[str]
    _whole_counts: bool
    _lacking: Sequence[str] = ()
    trimmed: float = 0.0

    @staticmethod
    def of(found: Estimators, whole_counts: bool) -> Overlap:
        weights, weighted = found.sums.weights or {}, found.scorer.weighted
        if not isinstance(found, RegressionEstimators):
            return Overlap(found.fitted.cells, weights, weighted, whole_counts)
        lacking = [need.cell for needs in found.needs.values() for need in needs]
        trimmed = 0.0 if found.sums.trimmed is None else float(found.sums.trimmed)
        return Overlap((), weights, weighted, whole_counts, lacking, trimmed)

    @cached_property
    def empty(self) -> dict[str, float]:
        """Each combination without a row, and how many it would have under independence."""
        found = dict(zero for table in self._tables for zero in _zeros(table))
        return found | dict.fromkeys(self._lacking, 0.0)

    @property
    def structural_zeros(self) -> list[str]:
        """The empty combinations that chance can hardly explain."""
        return [name for name, expected in self.empty.items() if expected >= BEYOND_CHANCE]

    @cached_property
    def thin(self) -> dict[str, float]:
        """Cells with under five rows: at most 200 for each table."""
        found = {}
        for table in self._tables if self._whole_counts else ():
            for cell in (
                ((table.counts > 0) & (table.counts < THIN)).nonzero()[:_MOST_LISTED].tolist()
            ):
                if cell:
                    found[_name(table, range(len(cell)), cell)] = float(table.counts[tuple(cell)])
        return found

    @property
    def cells(self) -> pd.DataFrame:
        """The empty and thin cells."""
        rows = [
            (n, 0.0, "structural zero" if n in self.structural_zeros else "empty")
            for n in self.empty
        ]
        rows += [(name, count, "thin") for name, count in self.thin.items()]
        return pd.DataFrame(rows, columns=["cell", "rows", "kind"])

    @property
    def weights(self) -> pd.DataFrame:
        """For each weighted vertex, the largest fixing weight and Kish's effective sample size."""
        return pd.DataFrame(self._weight_rows(), columns=["vertex", "largest", "effective_n"])

    def _weight_rows(self) -> list[tuple[str, float, float]]:
        found = ((v, self._weights[v]) for v in self._weighted)
        return [(v, w.largest.value, float(w.sums[1] ** 2 / w.sums[2])) for v, w in found]

    @property
    def clipped(self) -> dict[str, float]:
        """For each vertex, the rows in which a fitted probability was raised to its floor."""
        return {v: float(w.sums[3]) for v, w in self._weights.items() if w.sums[3] > 0}

    @property
    def has_large_tables(self) -> bool:
        return any(table.counts.numel() > SMALL_TABLE for table in self._tables)

    def histograms(self) -> dict[str, tuple[Tensor, Tensor]]:
        return {v: (EDGES, self._weights[v].histogram) for v in self._weighted}

    def plot(self) -> Figure:
        """The distribution of the fixing weights."""
        from pyroverma.drawing.estimates import draw_weights

        return draw_weights(self.histograms(), {v: n for v, _, n in self._weight_rows()})

    def absences(self) -> str:
        """A sentence or two on the empty cells."""
        structural = self.structural_zeros
        shown = listing((f"({name})" for name in dict.fromkeys([*structural, *self.empty])), 4)
        why = " Chance can hardly explain this: it looks like a structural zero."
        return f"No row has {shown}." + why * bool(structural)

    def complaints(self, even: bool = True) -> list[str]:
        """The weights that deserve a warning. `even` says that everyone needs every level."""
        found = []
        for vertex, largest, effective in self._weight_rows():
            n, total, barely = (float(self._weights[vertex].sums[i]) for i in (0, 1, 4))
            explained = any(f"{vertex} = " in name for name in self.empty)
            if even and effective < n / 5:
                found.append(
                    f"The weights of {vertex} are extreme: the largest is "
                    f"{largest:.3g}, and "
                    f"{n:,.0f} rows count for {effective:,.0f}. The interval may be too short; "
                    f"consider restricting the data to where every value of {vertex} is plausible."
                )
            elif barely > n / 50 and not explained:
                found.append(
                    f"In {barely:,.0f} of {n:,.0f} rows some value of {vertex} is fitted as nearly "
                    "impossible, so there the estimate rests on extrapolation. Consider "
                    f"restricting the data to where every value of {vertex} occurs."
                )
            elif even and total < 0.8 * n and not explained:
                found.append(
                    f"The weights of {vertex} average {total / n:.2f}, and should "
                    "average 1. "
                    "Its distributions under different causes hardly overlap, so the estimate "
                    "rests on extrapolation and the interval may be too short."
                )
        return found

    def to_dict(self) -> dict[str, Any]:
        return {
            "empty": list(self.empty),
            "structural_zeros": self.structural_zeros,
            "thin": self.thin,
            "clipped": self.clipped,
            "trimmed": self.trimmed,
            "weights": {v: {"largest": w, "effective_n": n} for v, w, n in self._weight_rows()},
        }

    def __repr__(self) -> str:
        parts = [f"{len(self.empty)} empty and {len(self.thin)} thin cells"]
        if rows := self._weight_rows():
            parts.append("effective n " + listing(f"{n:,.0f} for {v}" for v, _, n in rows))
        if self.clipped:
            parts.append(
                "clipped " + listing(f"{n:,.0f} rows of {v}" for v, n in self.clipped.items())
            )
        if self.trimmed:
            parts.append(f"weights capped in {self.trimmed:,.0f} rows")
        return "; ".join(parts)
