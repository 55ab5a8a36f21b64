"""Which fold each row is in, in each of several splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from pyroverma.ask.options import Options
from pyroverma.errors import DataError
from pyroverma.read.records import Records
from pyroverma.read.schema import Column
from pyroverma.units import Units

# Each fold is a fit of its own. Few units need many folds, to learn from most of them, and many
# units need few. Averaging over splits takes the seed's noise out of a small table's estimate.
_UNITS_LEARNT_FROM = 20_000
_MOST_SPLITS, _VALUES_WORTH_REPEATING = 2, 50_000


@dataclass(frozen=True)
class Folds:
    """`member`, (row, split), is the fold of the rows at the sorted `positions`.

    `unit` marks the rows that stay together, if any do.
    """

    count: int
    positions: np.ndarray
    member: np.ndarray
    unit: np.ndarray | None

    @staticmethod
    def deal(
        records: Records, units: Units, columns: Sequence[Column], options: Options
    ) -> "Folds":
        """Whole units, spread over the folds in order of their rarest level."""
        clustered = units.clustered
        unit = None if records.cluster is None else records.cluster.numpy()
        strata = units.stratum[unit] if units.strata > 1 else None
        unit = unit if clustered else _copies(records, columns)
        units = Units.of(len(records), cluster=unit, strata=strata)
        size = units.count
        count = options.folds or int(np.clip(1 + _UNITS_LEARNT_FROM // size, 2, options.fold_count))
        if size < 2 * count:
            raise DataError(
                f"{size} {'clusters' if clustered else 'rows'} are too few for {count} folds. Use "
                "nuisance='glm'" + " or fewer folds=" * (size >= 4) + "."
            )
        rank = _rarest(records, units.member, [c for c in columns if c.discrete])
        splits = np.clip(_VALUES_WORTH_REPEATING // (len(records) * len(columns)), 1, _MOST_SPLITS)
        seeds = np.random.default_rng(options.seed).integers(2**32, size=splits)
        member = np.stack([units.folds(count, seed, rank) for seed in seeds], 1)
        return Folds(count, records.position.numpy(), member, unit)

    def of(self, position: Tensor) -> np.ndarray:
        """(row, split). A row that was not used in fitting joins the next one that was."""
        return self.member[self._nearest(position)]

    def unit_of(self, position: Tensor) -> np.ndarray | None:
        return None if self.unit is None else self.unit[self._nearest(position)]

    def _nearest(self, position: Tensor) -> np.ndarray:
        nearest = np.searchsorted(self.positions, position.flatten().numpy())
        return np.minimum(nearest, len(self.member) - 1)


def _copies(records: Records, columns: Sequence[Column]) -> np.ndarray | None:
    """A number for each row, shared by rows that are too alike to be different people.

    A resampled table has such copies, and one would give the other away. Equal rows are taken for
    copies if chance would not put even one person at their three rarest values.
    """
    frame = pd.DataFrame({c.name: records.columns[c.name].numpy() for c in columns})
    kind = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    if kind.max() == len(kind) - 1:
        return None
    codes = (pd.factorize(frame[name])[0] for name in frame)
    shares = np.stack([np.bincount(code)[code] for code in codes]) / len(kind)
    rare = len(kind) * np.sort(shares, 0)[:3].prod(0) < 1
    if not (rare & (np.bincount(kind)[kind] > 1)).any():
        return None
    return np.where(rare, kind, len(kind) + np.arange(len(kind)))


def _rarest(records: Records, unit: np.ndarray, discrete: list[Column]) -> np.ndarray:
    """A number for each row's rarest level, which is less where fewer units have that level."""
    rank = np.full(len(records), np.inf)
    for i, column in enumerate(sorted(discrete, key=lambda c: c.name)):
        codes = records.columns[column.name].numpy()
        holders = np.bincount(np.unique(unit * column.size + codes) % column.size)
        rank = np.minimum(rank, holders[codes] + (i + codes / column.size) / len(discrete))
    return rank
