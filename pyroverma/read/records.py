"""Coded data in chunks. A record is one row, or several rows that agree but for the outcome."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.units import Groups, Units

T = TypeVar("T")
CHUNK = 1 << 16
POSITION = "\0position"  # no column's name
_PLAIN = Units.people(1)


@dataclass(frozen=True)
class Rows:
    """One partition. `position` numbers its rows within the whole data."""

    columns: Mapping[str, np.ndarray]
    position: range | np.ndarray
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None

    def take(self, which: Any) -> Rows:
        position = self.position if isinstance(which, slice) else _numbered(self.position)
        return Rows(
            {name: values[which] for name, values in self.columns.items()},
            position[which],
            None if self.weight is None else self.weight[which],
            None if self.cluster is None else self.cluster[which],
        )


def _numbered(position: range | np.ndarray) -> np.ndarray:
    return np.arange(position.start, position.stop) if isinstance(position, range) else position


@dataclass(frozen=True)
class Records:
    """`features` is a record's mean of g(Y), and `spread` their covariance within it."""

    columns: Mapping[str, Tensor]  # (record,): codes, or numbers in their own units
    weight: Tensor  # (record,)
    features: Tensor  # (record, g)
    group: Tensor  # (record,): the part of the data that is resampled as one
    position: Tensor
    spread: Tensor | None = None  # (record, g, g)
    cluster: Tensor | None = None

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, which: Any) -> Records:
        return Records(
            {name: values[which] for name, values in self.columns.items()},
            self.weight[which],
            self.features[which],
            self.group[which],
            self.position[which],
            None if self.spread is None else self.spread[which],
            None if self.cluster is None else self.cluster[which],
        )

    def grid(self, axes: int = 0) -> dict[str, Tensor]:
        """The columns and each record's `POSITION`, as (1, record, 1, …) to take more axes."""
        columns = {**self.columns, POSITION: self.position}
        return {name: values.view(1, -1, *[1] * axes) for name, values in columns.items()}

    def weights(self, multipliers: Tensor | None) -> Tensor:
        """(batch, record), from each resample's multiplier for each group."""
        return (
            self.weight[None] if multipliers is None else multipliers[:, self.group] * self.weight
        )

    def code(self, sizes: Mapping[str, int]) -> Tensor:
        """Each record's cell in the table over some discrete columns."""
        code = torch.zeros(len(self), dtype=torch.long)
        for name, size in sizes.items():
            code.mul_(size).add_(self.columns[name])
        return code

    def counts(self, sizes: Mapping[str, int], weight: Tensor | None = None) -> Tensor:
        """That table, with an axis for each column. `weight` replaces the records' own."""
        shape, weight = tuple(sizes.values()), self.weight if weight is None else weight
        return self.code(sizes).bincount(weight, math.prod(shape)).view(shape)


@dataclass(frozen=True)
class Source:
    """Data that can be passed over again and again, in memory or as Dask partitions.

    A row's `cluster`, where it has one, is its place among the `units`.
    """

    parts: Sequence[Any]
    groups: Groups
    features: Callable[[Mapping[str, np.ndarray]], np.ndarray] | None = None
    units: Units = _PLAIN

    @property
    def in_memory(self) -> bool:
        return isinstance(self.parts[0], Rows | Records)

    def map(self, fn: Callable[[Records], T], chunk: int = CHUNK) -> list[T]:
        """`fn` of every chunk."""
        return [r for part in each(self.parts, self._task(fn, chunk, list)) for r in part]

    def sum(self, fn: Callable[[Records], T], chunk: int = CHUNK) -> T:
        """The total of `fn` over the chunks, for tensors and tuples or dicts of them."""
        return _total(iter(each(self.parts, self._task(fn, chunk, _total))))

    def _task(self, fn: Any, chunk: int, gather: Any) -> Any:
        return partial(_apply, replace(self, parts=(), units=_PLAIN), fn, chunk, gather)

    def chunks(self, part: Rows | Records, size: int) -> Iterator[Records]:
        length = len(part.position)
        for start in range(0, length, size):
            piece = part if length <= size else part.take(slice(start, start + size))
            yield piece if isinstance(piece, Records) else self._records(piece)

    def _records(self, rows: Rows) -> Records:
        position = _numbered(rows.position)
        unit = position if rows.cluster is None else rows.cluster.astype(np.int64)
        features = self.features(rows.columns) if self.features else np.empty((len(position), 0))
        return Records(
            {
                name: torch.from_numpy(v if v.dtype.kind == "f" else v.astype(np.int64))
                for name, v in rows.columns.items()
            },
            torch.from_numpy(np.ones(len(position)) if rows.weight is None else rows.weight),
            torch.from_numpy(features),
            torch.from_numpy(self.groups.table.take(unit, mode="wrap")),
            torch.from_numpy(position),
            cluster=None if rows.cluster is None else torch.from_numpy(unit),
        )

    def compress(self, sizes: Mapping[str, int]) -> Source:
        """Reduce discrete columns and the outcome to their sufficient statistics, in one pass."""
        if math.prod(sizes.values()) * self.groups.count > 4 * CHUNK:
            return self
        moments = self.sum(partial(tally, sizes=sizes, groups=self.groups.count))
        return replace(self, parts=[from_moments(moments, sizes)])

    def subsample(self, share: float, seed: int) -> Records:
        """A seeded share of the records, gathered in one place."""
        if isinstance(self.parts[0], Records):
            return self.parts[0]
        pieces = self.map(partial(_thin, share=share, seed=seed))

        def joined(field: str) -> Any:
            found = [getattr(piece, field) for piece in pieces]
            return None if found[0] is None else torch.cat(found)

        columns = {name: torch.cat([p.columns[name] for p in pieces]) for name in pieces[0].columns}
        fields = ("weight", "features", "group", "position", "spread", "cluster")
        return Records(columns, *map(joined, fields))


def each(parts: Sequence[Any], fn: Callable[..., T]) -> list[T]:
    """`fn` of each part. Dask schedules those that are delayed."""
    if not hasattr(parts[0], "dask"):
        return [fn(part) for part in parts]
    import dask

    task = dask.delayed(_call)
    shared = dask.delayed(_Opaque(fn), traverse=False)
    return list(dask.compute(*(task(shared, part) for part in parts)))


class _Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn


def _call(wrapped: _Opaque, part: Any) -> Any:
    return wrapped.fn(part)


def _apply(source: Source, fn: Any, chunk: int, gather: Any, part: Any) -> Any:
    return gather(fn(records) for records in source.chunks(part, chunk))


def _total(terms: Iterator[Any]) -> Any:
    total = None
    for term in terms:
        total = add(total, term)
    return total


def add(a: Any, b: Any) -> Any:
    """a + b, through tuples and dicts. None adds nothing."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, dict):
        return {key: add(a.get(key), b.get(key)) for key in a | b}
    if isinstance(a, tuple):
        terms = map(add, a, b)
        return type(a)(*terms) if hasattr(a, "_fields") else tuple(terms)
    return a + b


def _thin(records: Records, share: float, seed: int) -> Records:
    if share >= 1:
        return records if records.weight.all() else records.take(records.weight > 0)
    unit = records.position if records.cluster is None else records.cluster
    chance = pd.util.hash_array(unit.numpy() + seed * 1_000_003) / 2.0**64
    return records.take(torch.from_numpy(chance <= share) & (records.weight > 0))


def tally(records: Records, sizes: Mapping[str, int], groups: int) -> Tensor:
    """Σ w·zz' with z = (1, g(Y)), in each group and cell: (group, cell, 1 + g, 1 + g)."""
    cells = math.prod(sizes.values())
    key = records.code(sizes).add_(records.group, alpha=cells).numpy()
    features = list(records.features.numpy().T)
    weight = records.weight.numpy()
    total = np.empty((groups * cells, len(features) + 1, len(features) + 1))
    total[:, 0, 0] = np.bincount(key, weight, len(total))
    for i, feature in enumerate(features, 1):
        weighted = weight * feature
        total[:, 0, i] = total[:, i, 0] = np.bincount(key, weighted, len(total))
        for j in range(1, i + 1):
            terms = weighted * features[j - 1]
            if records.spread is not None:
                terms += weight * records.spread[:, i - 1, j - 1].numpy()
            total[:, i, j] = total[:, j, i] = np.bincount(key, terms, len(total))
    return torch.from_numpy(total).unflatten(0, (groups, cells))


def from_moments(moments: Tensor, sizes: Mapping[str, int]) -> Records:
    """One record for each group and cell of a `tally` that has any weight."""
    group, cell = moments[..., 0, 0].nonzero().T
    sums = moments[group, cell]
    weight = sums[:, 0, 0]
    mean = sums[:, 0, 1:] / weight[:, None]
    spread = sums[:, 1:, 1:] / weight[:, None, None] - mean[:, :, None] * mean[:, None, :]
    codes = np.unravel_index(cell.numpy(), tuple(sizes.values())) if sizes else ()
    columns = {name: torch.from_numpy(code.copy()) for name, code in zip(sizes, codes)}
    return Records(columns, weight, mean, group, torch.arange(len(weight)), spread)
