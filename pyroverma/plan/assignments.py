"""What a policy does to one treatment, as a table over that treatment's levels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyroverma.ask import rules
from pyroverma.ask.policies import Rule
from pyroverma.graph.expression import natural_name
from pyroverma.read.grids import Grid, as_users_frame, grid_shape
from pyroverma.read.schema import Column


@dataclass(frozen=True, eq=False)
class LevelTable(ABC):
    """A known weight on each level of a column."""

    column: Column

    @abstractmethod
    def table(self, grid: Grid) -> Tensor:
        """(batch, row, *cells, level)."""

    def __call__(self, grid: Grid) -> Tensor:
        """The table at the grid's own values of the column."""
        chosen = grid[self.column.name].unsqueeze(-1) == torch.arange(self.column.size)
        return (self.table(grid) * chosen).sum(-1)


@dataclass(frozen=True, eq=False)
class Assignment(LevelTable):
    """One treatment's `level` or `rule`, as the table π(level | reads).

    Where the grid has no natural value for a rule that reads one, the table is the largest over
    them: the observed treatment follows the rule if anyone with that past might be given it.
    """

    level: int | None = None
    rule: Rule | None = None
    reads: tuple[Column, ...] = ()
    who: str = ""

    @property
    def modifies(self) -> bool:
        """Whether it reads the treatment's natural value."""
        return self.column in self.reads

    def table(self, grid: Grid) -> Tensor:
        if not self.modifies:
            return self._chances(grid)
        if (natural := grid.get(natural_name(self.column.name))) is not None:
            return self._chances({**grid, self.column.name: natural})
        return self.transitions(grid).amax(-2)

    def chance(self, grid: Grid, natural: Tensor) -> Tensor:
        """That it assigns each row its own level, from the `natural` chances, (row, level)."""
        assigned = (natural.unsqueeze(-1) * self.transitions(grid)[0]).sum(-2)
        return assigned.gather(1, grid[self.column.name][0, :, None])[:, 0]

    def transitions(self, grid: Grid) -> Tensor:
        """(batch, row, *cells, natural level, level)."""
        wider = {name: values.unsqueeze(-1) for name, values in grid.items()}
        rank, size = next(iter(grid.values())).dim(), self.column.size
        found = self._chances({**wider, self.column.name: torch.arange(size)[(None,) * rank]})
        return found.expand(*found.shape[:-2], size, size)

    def _chances(self, grid: Grid) -> Tensor:
        shape = grid_shape(self.reads, grid)
        table = np.zeros((shape.numel(), self.column.size))
        if self.rule is None:
            table[:, self.level] = 1
        else:
            rows = as_users_frame(self.reads, grid, shape, as_dates=True)
            for level, p in rules.chances(self.rule, rows, self.who, self.column.level).items():
                table[:, level] = p
        return torch.from_numpy(table).view(*shape, -1)


@dataclass(frozen=True, eq=False)
class Part(LevelTable):
    """For a treatment of two levels, π(a | natural) w(natural) = moved(a) + 1(a = natural) kept(a).

    w picks out those `among` whom the effect is wanted. Neither part needs both values at once.
    """

    whole: Assignment
    among: Assignment | None
    kept: bool

    def table(self, grid: Grid) -> Tensor:
        both = self.whole.transitions(grid)
        if self.among is not None:
            both = both * self.among.table(grid).unsqueeze(-1)
        same = both.diagonal(dim1=-2, dim2=-1)
        moved = both.sum(-2) - same
        return same - moved if self.kept else moved
