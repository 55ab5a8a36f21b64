"""A table as one row to a person, so that counts and repeated rows are analysed alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyroverma.read.records import Rows, Source, each

MOST_PEOPLE = 200_000  # that learners are trained on; past it, a row may stand for several


def one_to_a_row(source: Source) -> Source:
    """Counted rows in pieces, which folds and resamples can then part."""
    (rows,) = source.parts
    return _taken(source, *_pieces(rows.weight))


def in_order(source: Source, counted: bool, keys: Sequence[Sequence[str]]) -> tuple[Source, Source]:
    """The table's own rows, each at the position of its first person; and the people.

    They are put in an order that their values decide, by each set of columns in `keys` in turn. So
    the folds are the same however the rows were sorted, counted or partitioned.
    """
    rows = _gathered(source)
    gathered = replace(source, parts=[rows])
    origin, weight = np.arange(len(rows.position)), rows.weight
    if counted:
        assert weight is not None
        origin, weight = _pieces(weight)
    ranks = [_fingerprint(rows, names, origin) for names in keys]
    if rows.cluster is not None:
        units = source.units
        ranks += [(rows.cluster if units.clustered else units.stratum[rows.cluster])[origin]]
    order = np.lexsort([*([] if weight is None else [weight]), *ranks[::-1]])
    origin = origin[order]
    if source.in_memory:
        first = np.zeros(len(rows.position), np.int64)
        first[origin[::-1]] = np.arange(len(origin))[::-1]
        source = replace(source, parts=[replace(rows, position=first)])
    return source, _taken(gathered, origin, None if weight is None else weight[order])


def _pieces(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's row, and its count."""
    pieces = np.ceil(counts)
    if pieces.sum() > MOST_PEOPLE:
        # Half are shared out by the counts, and half evenly, which keeps a rare row divisible.
        half = MOST_PEOPLE // 2
        pieces = pieces.clip(0, (counts * half // counts.sum() + half // len(counts)).clip(1))
    origin = np.repeat(np.arange(len(counts)), pieces.astype(np.int64))
    return origin, counts[origin] / pieces[origin]


def _taken(source: Source, origin: np.ndarray, weight: np.ndarray | None) -> Source:
    """The rows at `origin`. Where each row was a unit, each of these is."""
    rows = replace(source.parts[0].take(origin), weight=weight, position=range(len(origin)))
    units = source.units
    if units.listed and not units.clustered:
        kept = np.append(origin, np.arange(len(source.parts[0].position), units.listed))
        share = np.ones(len(kept))
        if units.counted and weight is not None:
            share[: len(origin)] = weight / units.copies[origin]
        units = replace(
            units,
            weight=units.weight[kept] * share,
            member=np.arange(len(kept)),
            stratum=units.stratum[kept],
            copies=units.copies[kept] * share,
        )
        rows = replace(rows, cluster=np.arange(len(origin)))
    return replace(source, parts=[rows], units=units)


def _fingerprint(rows: Rows, names: Sequence[str], origin: np.ndarray) -> np.ndarray:
    """A number for each person that the columns' ranks decide, and not their names or units."""
    total, copies = (
        np.zeros(len(rows.position), np.uint64),
        np.bincount(origin, None, len(rows.position)),
    )
    for name in names:
        code = np.unique(rows.columns[name], return_inverse=True)[1]
        size = np.bincount(code, copies).astype(np.int64)
        total += pd.util.hash_array(2 * np.cumsum(size) - size)[code]
    return total[origin]


def _gathered(source: Source) -> Rows:
    parts = each(source.parts, lambda part: part)
    if len(parts) == 1:
        return parts[0]

    def joined(values: list[np.ndarray | None]) -> np.ndarray | None:
        return None if values[0] is None else np.concatenate(values)  # type: ignore[arg-type]

    return Rows(
        {name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns},
        range(sum(len(p.position) for p in parts)),
        joined([p.weight for p in parts]),
        joined([p.cluster for p in parts]),
    )
