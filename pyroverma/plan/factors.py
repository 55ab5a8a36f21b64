"""Known factors of a functional. Each maps a grid to (functional, batch, row, *cells)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from pyroverma.plan.kinds import COUNT_LEVELS
from pyroverma.read.grids import Grid, main_effect
from pyroverma.read.schema import Column

KnownFactor = Callable[[Grid], Tensor]


@dataclass(frozen=True)
class Stacked:
    """One table for each functional."""

    tables: tuple[Callable[[Grid], Tensor], ...]

    def __call__(self, grid: Grid) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(table(grid) for table in self.tables)))


@dataclass(frozen=True)
class ByLevel:
    column: Column
    weights: Tensor  # (functional, batch, level)

    def __call__(self, grid: Grid) -> Tensor:
        return self.weights[:, :, grid[self.column.name][0]]


@dataclass(frozen=True)
class OutcomeValue:
    """The standardised outcome. `by_level` gives it for a discrete one."""

    column: Column
    by_level: Tensor

    def __call__(self, grid: Grid) -> Tensor:
        values = grid[self.column.name]
        return (self.by_level[values] if self.column.discrete else self.column.standard(values))[
            None
        ]


def _is_count(column: Column) -> bool:
    return column.size >= COUNT_LEVELS and column.numbers() is not None


@dataclass(frozen=True)
class Scores:
    """Centred, light-tailed functions of a vertex: levels, a count's rank, or a normal score."""

    columns: tuple[Column, ...]

    @property
    def width(self) -> int:
        return sum(c.size - 1 if c.discrete and not _is_count(c) else 1 for c in self.columns)

    def __call__(self, grid: Grid) -> Tensor:
        parts = []
        for column in self.columns:
            values = main_effect(column, grid[column.name])
            if _is_count(column):
                shares = values.new_tensor(column.shares)
                parts.append(
                    (3 * (shares.cumsum(0) - shares / 2 - 0.5))[grid[column.name]].unsqueeze(-1)
                )
            elif column.discrete:
                parts.append(values - values.new_tensor(column.shares[1:]))
            else:
                ranks = np.linspace(0.005, 0.995, len(column.quantiles))
                parts.append(
                    torch.from_numpy(np.interp(values, column.quantiles, special.ndtri(ranks)))
                )
        return torch.cat(parts, -1).movedim(-1, 0)


@dataclass(frozen=True)
class Weighted:
    """For each functional one of the scores, or else 1. With `shares`, times the level's share."""

    scores: Scores
    which: tuple[int | None, ...]
    shares: bool

    def __call__(self, grid: Grid) -> Tensor:
        scores, column = self.scores(grid), self.scores.columns[0]
        one = scores.new_ones(scores.shape[1:])
        found = torch.stack([one if j is None else scores[j] for j in self.which])
        return found * found.new_tensor(column.shares)[grid[column.name]] if self.shares else found
