"""Which cells without data an estimate may not draw on."""

from functools import cache, reduce
from itertools import combinations

import torch
from torch import Tensor

from pyroverma.errors import OptionError
from pyroverma.plan.kinds import SMALL_TABLE
from pyroverma.read.schema import Column

BEYOND_CHANCE = 15  # rows that an empty cell would have, under independence, to be structural
MOST_SEARCHED = 1 << 14  # cells: in a larger table only pairs are searched
PROTOCOL_DEPTH = 4  # the most conditions that are looked for, in a rule that bars a treatment


def forbidden(counts: Tensor, strict: bool, depth: int = 2) -> Tensor | None:
    """The cells that stop an estimator if they are empty, or None if all do.

    In a large table some cells are empty by chance alone. Unless `strict`, a model stands
    in for those. Only a structural zero, or a pair of values that never occurs together, is
    held against it.
    """
    if strict or counts.numel() <= SMALL_TABLE or counts.dim() <= 2:
        return None
    found = structural(counts, depth)
    if not counts.all():
        for pair in combinations(range(counts.dim()), 2):
            found |= (
                counts.sum([d for d in range(counts.dim()) if d not in pair], keepdim=True) == 0
            )
    return found


def never(counts: Tensor, depth: int = 2) -> list[Tensor]:
    """Masks, which broadcast, of the levels of the last axis that other values rule out.

    The values of up to `depth` axes are tried together, and of all. A level must be absent where
    it would be expected even at the least of its rates under one condition fewer.
    """
    last, found = counts.dim() - 1, []

    @cache
    def margin(axes: tuple[int, ...]) -> Tensor:
        others = [d for d in range(last) if d not in axes]
        return counts.sum(others, keepdim=True) if others else counts

    def rate(axes: tuple[int, ...]) -> Tensor:
        return margin(axes) / margin(axes).sum(last, keepdim=True).clamp_min(1e-300)

    for size in sorted({*range(1, depth + 1), last} if counts.numel() <= MOST_SEARCHED else {1}):
        for axes in combinations(range(last), size) if size and not counts.all() else ():
            if (absent := margin(axes) == 0).any():
                least = reduce(torch.minimum, map(rate, combinations(axes, size - 1)))
                mask = absent & (margin(axes).sum(last, keepdim=True) * least >= BEYOND_CHANCE)
                found += [mask] if mask.any() else []
    return found


def structural(counts: Tensor, depth: int = 2) -> Tensor:
    """The empty cells that chance can hardly explain. The axes are in the order of time."""
    found = torch.zeros(counts.shape, dtype=torch.bool)
    for last in range(1, counts.dim()):
        for mask in never(counts.reshape(*counts.shape[: last + 1], -1).sum(-1), depth):
            found |= mask.view(*mask.shape, *[1] * (counts.dim() - 1 - last))
    return found


def empty_cells(counts: Tensor, only: Tensor | None) -> Tensor | None:
    """The mask for a table's `empty`, from counts with any leading dimensions."""
    empty = counts == 0 if only is None else (counts == 0) & only
    return empty if empty.any() else None


def impossible(counts: Tensor) -> Tensor:
    """The cells that hold a value of the last axis which one other value clearly rules out."""
    found, last = torch.zeros(counts.shape, dtype=torch.bool), counts.dim() - 1
    for axis in range(last):
        others = [d for d in range(last) if d != axis]
        pair = counts.sum(others, keepdim=True) if others else counts
        expected = pair.sum(axis, keepdim=True) * pair.sum(last, keepdim=True) / pair.sum()
        found |= (pair == 0) & (expected >= BEYOND_CHANCE)
    return found & ~found.all(last, keepdim=True)


def floors(column: Column, clip: float | None, learnt: bool) -> Tensor | None:
    """Each level's least probability: `clip`, or for a learner 0.01 or a tenth of its share."""
    shares = torch.tensor(column.shares, dtype=torch.float64)
    if clip is None:
        return (shares / 10).clamp_max(0.01) if learnt else None
    if clip * len(shares) >= 1:
        raise OptionError(f"clip={clip} is too high for the {len(shares)} levels of {column.name}.")
    return torch.full_like(shares, clip) if clip else None
