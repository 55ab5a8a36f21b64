"""The saturated learner of the regressions route. It holds only the cells that have rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pyroverma.fit.support import PROTOCOL_DEPTH, forbidden
from pyroverma.read.grids import Grid, grid_shape
from pyroverma.read.records import Records
from pyroverma.read.schema import Column


@dataclass(frozen=True)
class CellMeans:
    """The mean in each cell of discrete inputs, and a main-effects fit in a cell with no rows."""

    inputs: tuple[Column, ...]

    def classify(self, records: Records, column: Column) -> "FittedCells":
        levels = one_hot(records.columns[column.name], column.size)
        return replace(self.regress(records, levels.double()), probabilities=True)

    def regress(self, records: Records, response: Tensor) -> "FittedCells":
        code = records.code({c.name: c.size for c in self.inputs})
        cells, member = code.unique(return_inverse=True)
        terms = pad(response, (1, 0), value=1.0) * records.weight[:, None]
        sums = terms.new_zeros(len(cells), terms.shape[1]).index_add_(0, member, terms)
        return FittedCells(self.inputs, cells, sums[:, 0], sums[:, 1:] / sums[:, :1])


@dataclass(frozen=True)
class FittedCells:
    inputs: tuple[Column, ...]
    cells: Tensor  # sorted
    counts: Tensor
    means: Tensor  # (cell, output)
    probabilities: bool = False

    def __call__(self, grid: Grid) -> Tensor:
        code = self._code(grid)
        place, unseen = self._find(code)
        found = self.means[place]
        if unseen.any():
            cells, member = code[unseen].unique(return_inverse=True)
            guess = (self._design(cells) @ self._effects).clamp(*self.means.aminmax(dim=0))
            if self.probabilities:
                guess = guess / guess.sum(-1, keepdim=True)
            found[unseen] = guess[member]
        return found

    def unseen(self, grid: Grid) -> Tensor:
        return self._find(self._code(grid))[1]

    def beyond_chance(self, grid: Grid) -> Tensor:
        """The cells without rows for which the main-effects fit may not stand in."""
        unseen = self.unseen(grid)
        return unseen if self._forbidden is None else unseen & self._forbidden[self._code(grid)]

    @cached_property
    def _forbidden(self) -> Tensor | None:
        counts = self.counts.new_zeros([c.size for c in self.inputs])
        counts.view(-1)[self.cells] = self.counts
        mask = forbidden(counts, strict=False, depth=PROTOCOL_DEPTH)
        return None if mask is None else mask.flatten()

    def _code(self, grid: Grid) -> Tensor:
        code = torch.zeros(grid_shape(self.inputs, grid), dtype=torch.long)
        for column in self.inputs:
            code = code * column.size + grid[column.name]
        return code

    def _find(self, code: Tensor) -> tuple[Tensor, Tensor]:
        place = torch.searchsorted(self.cells, code).clamp_max(len(self.cells) - 1)
        return place, self.cells[place] != code

    def _design(self, code: Tensor) -> Tensor:
        dummies = []
        for column in reversed(self.inputs):
            dummies.append(one_hot(code % column.size, column.size))
            code = code // column.size
        return pad(torch.cat(dummies, 1).double(), (1, 0), value=1.0)

    @cached_property
    def _effects(self) -> Tensor:
        design = self._design(self.cells)
        weighted = design.T * (self.counts / self.counts.sum())
        ridge = 1e-9 * torch.eye(design.shape[1], dtype=design.dtype)
        return torch.linalg.solve(weighted @ design + ridge, weighted @ self.means)
