"""Whether the data cover what the estimate draws on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from pyroverma.data.records import Records
from pyroverma.data.schema import Column
from pyroverma.errors import listing
from pyroverma.estimators.problem import Problem
from pyroverma.functionals.influence import Observed
from pyroverma.functionals.law import Law
from pyroverma.nuisance.support import SMALL_TABLE

THIN = 5
EDGES = torch.logspace(-2, 4, 121, dtype=torch.float64)
_MOST_LISTED = 200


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


def weighted_vertices(problem: Problem) -> list[str]:
    """The vertices whose probabilities end up in denominators."""
    plan = problem.plan
    found = {v for d in problem.directions for v in plan.statements[d.invariance].fixed}
    if plan.functional:
        treatment, outcome = plan.functional.treatment, plan.functional.outcome
        found |= {treatment, *plan.functional.index}
        if treatment in plan.graph.position:
            found |= plan.graph.descendants(treatment) & plan.graph.parents[outcome]
    return [v for v in problem.layout.parents if v in found and v != problem.layout.outcome]


def fixing_weight(problem: Problem, law: Law, observed: Observed, vertex: str) -> Tensor:
    """p̃(v) / p(v | past) at each record, with the vertex's own margin as p̃."""
    level = observed.levels[vertex]
    own = observed.conditional(law, vertex)[0].gather(1, level[:, None])[:, 0]
    if problem.layout.discrete(vertex):
        return own.new_tensor(problem.layout.blocks[vertex][0].shares)[level] / own
    table = law.tables[vertex]
    return (table.flat(table.values[..., -1]) * table.flat(table.mass)).sum(-1)[
        0, observed.row
    ] / own


def weight_sums(
    problem: Problem, nuisance: Any, law: Law, observed: Observed, records: Records
) -> dict[str, WeightSums]:
    found, floors, weighted = {}, getattr(nuisance, "floors", {}), weighted_vertices(problem)
    for vertex in (v for v in problem.layout.parents if v in weighted or v in floors):
        one = torch.ones_like(records.weight)
        weight = fixing_weight(problem, law, observed, vertex) if vertex in weighted else one
        weight = weight * (records.weight > 0)
        clipped = barely = torch.zeros_like(one)
        if problem.layout.discrete(vertex) and problem.layout.covariates + tuple(floors):
            p = observed.conditional(law, vertex)[0]
            shares = p.new_tensor(problem.layout.blocks[vertex][0].shares)
            if vertex in floors:
                clipped = (p <= floors[vertex] * (1 + 1e-9)).any(-1).double()
            if vertex in weighted and law.row_mass is None:
                barely = torch.maximum(clipped, (p < shares / 50).any(-1).double())
        sums = torch.stack([one, weight, weight.square(), clipped, barely]) @ records.weight
        histogram = torch.bucketize(weight, EDGES[1:-1]).bincount(records.weight, len(EDGES) - 1)
        found[vertex] = WeightSums(sums, histogram, _Largest(float(weight.max())))
    return found


@dataclass(frozen=True)
class CellCounts:
    vertex: str
    columns: Sequence[Column]
    counts: Tensor
    outside: Tensor | None = None  # cells that are no part of the population

    def name(self, axes: Sequence[int], cell: Sequence[int]) -> str:
        columns = (self.columns[axis] for axis in axes)
        return ", ".join(f"{c.name} = {(c.labels or ())[level]}" for c, level in zip(columns, cell))

    def zeros(self) -> list[tuple[str, float]]:
        """The shortest combinations that never occur, each with the rows expected by chance."""
        rank = self.counts.dim()
        found: list[tuple[str, float]] = []
        unexplained = self.counts == 0
        if self.outside is not None:
            unexplained &= ~self.outside
        for size in sorted({*range(1, min(rank, 3 if rank < 8 else 2) + 1), rank} - {0}):
            for axes in combinations(range(rank), size):
                if not unexplained.any():
                    return found
                others = [d for d in range(rank) if d not in axes]
                absent = (self.counts.sum(others, keepdim=True) if others else self.counts) == 0
                fresh = absent & (
                    unexplained.sum(others, keepdim=True) > 0 if others else unexplained
                )
                for cell in fresh.nonzero()[:_MOST_LISTED, axes].tolist():
                    shares = (self.columns[a].shares[level] for a, level in zip(axes, cell))
                    found.append(
                        (self.name(axes, cell), float(self.counts.sum()) * math.prod(shares))
                    )
                unexplained = unexplained & ~absent
        return found


@dataclass(frozen=True, repr=False)
class Overlap:
    """Empty and thin cells, structural zeros and fixing weights, in the user's names."""

    _tables: Sequence[CellCounts]
    _weights: Mapping[str, WeightSums]
    _weighted: Sequence[str]
    _whole_counts: bool

    @cached_property
    def empty(self) -> dict[str, float]:
        """Each combination without a row, and how many it would have under independence."""
        return dict(zero for table in self._tables for zero in table.zeros())

    @property
    def structural_zeros(self) -> list[str]:
        """The empty combinations that chance can hardly explain."""
        return [name for name, expected in self.empty.items() if expected >= 15]

    @cached_property
    def thin(self) -> dict[str, float]:
        """Cells with under five rows: at most 200 for each table."""
        found = {}
        for table in self._tables if self._whole_counts else ():
            for cell in (
                ((table.counts > 0) & (table.counts < THIN)).nonzero()[:_MOST_LISTED].tolist()
            ):
                if cell:
                    found[table.name(range(len(cell)), cell)] = float(table.counts[tuple(cell)])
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

    def plot(self) -> Any:
        """The distribution of the fixing weights."""
        from pyroverma.plots.estimates import draw_weights

        return draw_weights(self)

    def complaints(self, consequence: str) -> list[str]:
        """What deserves a `PositivityWarning`."""
        found = []
        if self.empty:
            structural = self.structural_zeros
            shown = listing((f"({name})" for name in dict.fromkeys([*structural, *self.empty])), 4)
            why = (
                " Chance can hardly explain this: it looks like a structural zero."
                if structural
                else ""
            )
            found.append(f"No row has {shown}.{why} {consequence}")
        for vertex, largest, effective in self._weight_rows():
            n, total, barely = (float(self._weights[vertex].sums[i]) for i in (0, 1, 4))
            explained = any(f"{vertex} = " in name for name in self.empty)
            if effective < n / 5:
                found.append(
                    f"The fixing weights of {vertex} are extreme: the largest is "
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
            elif total < 0.8 * n and not explained:
                found.append(
                    f"The fixing weights of {vertex} average {total / n:.2f}, and should "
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
        return "; ".join(parts)
