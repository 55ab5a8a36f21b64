"""Which cells without data an estimate may not draw on."""

from itertools import combinations

import torch
from torch import Tensor

SMALL_TABLE = 64


def forbidden(counts: Tensor, strict: bool) -> Tensor | None:
    """The cells that stop an estimator if they are empty, or None if all do.

    In a large table some cells are empty by chance alone. Unless `strict`, a model stands
    in for those, and only a pair of values that never occurs together is held against it.
    """
    if strict or counts.numel() <= SMALL_TABLE or counts.dim() <= 2:
        return None
    found = torch.zeros(counts.shape, dtype=torch.bool)
    if not counts.all():
        for pair in combinations(range(counts.dim()), 2):
            found |= (
                counts.sum([d for d in range(counts.dim()) if d not in pair], keepdim=True) == 0
            )
    return found


def empty_cells(counts: Tensor, only: Tensor | None) -> Tensor | None:
    """The mask for a table's `empty`, from counts with any leading dimensions."""
    empty = counts == 0 if only is None else (counts == 0) & only
    return empty if empty.any() else None
