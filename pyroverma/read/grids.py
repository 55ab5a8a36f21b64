"""Coded columns on grids that broadcast, and the same as users' code sees them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.ask.rules import VALUE_LABELS
from pyroverma.read.schema import Column

# Columns are (batch, row, *cells), each of length one on the axes that it does not vary along.
Grid = Mapping[str, Tensor]


def grid_shape(inputs: Sequence[Column], grid: Grid) -> torch.Size:
    rank = next(iter(grid.values())).dim()
    return torch.Size(np.broadcast_shapes((1,) * rank, *(grid[c.name].shape for c in inputs)))


def as_users_frame(
    inputs: Sequence[Column], grid: Grid, shape: Sequence[int], as_dates: bool = False
) -> pd.DataFrame:
    """The grid's points, one to a row, in the user's units and labels."""
    frame = {
        c.name: c.decode(grid[c.name].expand(*shape).flatten().numpy(), as_dates) for c in inputs
    }
    rows = pd.DataFrame(frame, index=pd.RangeIndex(int(np.prod(shape))))
    if as_dates and (labels := {c.name: dict(c.aliases) for c in inputs if c.aliases}):
        rows.attrs[VALUE_LABELS] = labels
    return rows


def main_effect(column: Column, values: Tensor) -> Tensor:
    """The standardised number, or indicators of all levels but the first, on a new last axis."""
    if column.discrete:
        return (values.unsqueeze(-1) == torch.arange(1, column.size)).double()
    return column.standard(values).unsqueeze(-1)
