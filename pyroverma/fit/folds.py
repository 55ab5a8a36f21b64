"""Cross-fitting: each row is scored by learners that did not see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyroverma.errors import DataError
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

# Averaging over several splits takes the seed's noise out of a small table's estimate.
_ROWS_WORTH_REPEATING, _MOST_SPLITS = 12_000, 6


@dataclass(frozen=True)
class Folds:
    """`member`, (row, split), is the fold of the rows at the sorted `positions`.

    A row that stands for several people holds out `unit` of its weight: one of them.
    """

    count: int
    positions: Tensor
    member: Tensor
    unit: float

    @staticmethod
    def deal(
        records: Records, columns: Sequence[Column], count: int, seed: int, unit: float
    ) -> "Folds":
        splits = int(np.clip(_ROWS_WORTH_REPEATING // len(records), 1, _MOST_SPLITS))
        rng, discrete = np.random.default_rng(seed), [c for c in columns if c.discrete]
        return Folds(count, records.position, _dealt(records, discrete, count, splits, rng), unit)

    def of(self, position: Tensor) -> Tensor:
        """(row, split). A row that was not used in fitting joins the next one that was."""
        nearest = torch.searchsorted(self.positions, position.flatten().contiguous())
        return self.member[nearest.clamp_max(len(self.member) - 1)]

    def held_out(self, weight: Tensor) -> Tensor:
        return weight.clamp_max(self.unit)


def _dealt(
    records: Records, discrete: list[Column], folds: int, splits: int, rng: np.random.Generator
) -> Tensor:
    """Deal rows, or whole clusters, to folds in order of their rarest level."""
    unit = records.position if records.cluster is None else records.cluster
    _, first, member = np.unique(unit.numpy(), return_index=True, return_inverse=True)
    if len(first) < 2 * folds:
        kind = "rows" if records.cluster is None else "clusters"
        raise DataError(
            f"{len(first)} {kind} are too few for {folds} folds. Use nuisance='glm' or "
            "fewer folds=."
        )
    rank = np.full(len(records), np.inf)
    for i, column in enumerate(sorted(discrete, key=lambda c: c.name)):
        codes = records.columns[column.name].numpy()
        # Distinct for each level of each column, and least for the rarest.
        rank = np.minimum(
            rank, np.bincount(codes)[codes] + (i + codes / column.size) / len(discrete)
        )
    rarest = np.full(len(first), np.inf)
    np.minimum.at(rarest, member, rank)
    fold = np.empty((len(first), splits), dtype=np.int64)
    for split in range(splits):
        fold[np.lexsort([rng.random(len(first)), rarest]), split] = np.arange(len(first)) % folds
    return torch.from_numpy(fold[member])
