"""A user's table, checked and coded."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pyroverma.data import frames
from pyroverma.data.records import Rows, each
from pyroverma.data.schema import Column, Role, Survey, describe, survey
from pyroverma.errors import DataError, listing, warn


@dataclass(frozen=True)
class Dataset:
    """`parts` are `Rows`, or Dask tasks that make them. `n` is the sum of the weights."""

    columns: Mapping[str, Column]
    parts: Sequence[Any]
    n: float
    rows: int
    dropped: int = 0
    clusters: int = 0
    fractional: bool = False


class _Summary(NamedTuple):
    surveys: dict[str, Survey]
    missing: dict[str, int]
    rows: int
    dropped: int
    weight: float
    fractional: bool


def load(
    frame: Any,
    roles: Mapping[str, Role],
    counts: str | None = None,
    cluster: str | None = None,
    missing: str = "raise",
    known: Mapping[str, Column] | None = None,
) -> Dataset:
    """Read the columns that `roles` names. Those in `known` keep the coding given there."""
    for option, name in (("counts", counts), ("cluster", cluster)):
        if name in roles:
            raise DataError(f"{name} cannot be both a variable and the column of {option}=.")
    wanted: dict[str, Role] = {**roles, **({cluster: "label"} if cluster else {})}
    where = frames.locate([*wanted, *([counts] if counts else [])], list(frame.columns))
    extract = partial(frames.extract, where=where)
    if frames.is_dask(frame):
        from dask import delayed as task

        parts = [task(extract)(part) for part in frame[list(where.values())].to_delayed()]
    else:
        parts, task = [extract(frame)], lambda fn, **_: fn
    summaries = each(parts, partial(_summarise, roles=wanted, counts=counts))
    rows, dropped = sum(s.rows for s in summaries), sum(s.dropped for s in summaries)
    if dropped:
        report_missing(
            sum((Counter(s.missing) for s in summaries), Counter()), rows, dropped, missing
        )
    n = sum(s.weight for s in summaries)
    if not n > 0:
        raise DataError("The data have no complete row with a positive count.")
    columns = {
        name: (known or {}).get(name) or describe(name, [s.surveys[name] for s in summaries], role)
        for name, role in wanted.items()
    }
    for name, column in columns.items():
        if aliases := frames.value_labels(frame, where[name]):
            columns[name] = replace(column, aliases=tuple(aliases.items()))
    encode = task(partial(_encode, columns=dict(columns), counts=counts, cluster=cluster))
    starts = accumulate((s.rows for s in summaries), initial=0)
    parts = [encode(part, start) for part, start, s in zip(parts, starts, summaries) if s.rows]
    clusters = columns.pop(cluster).size if cluster else 0
    if clusters == 1:
        raise DataError(f"{cluster} has one value, and an interval needs several clusters.")
    return Dataset(columns, parts, n, rows, dropped, clusters, any(s.fractional for s in summaries))


def weights(arrays: frames.Arrays, counts: str | None) -> np.ndarray | None:
    if counts is None:
        return None
    try:
        weight = np.array(arrays.columns[counts], dtype=np.float64)
    except ValueError:
        raise DataError(f"The counts in {counts} must be numbers.") from None
    if (weight < 0).any():
        raise DataError(f"The counts in {counts} must not be negative; one is {weight.min():g}.")
    return weight


def _summarise(arrays: frames.Arrays, roles: Mapping[str, Role], counts: str | None) -> _Summary:
    weight = weights(arrays, counts)
    rows = len(next(iter(arrays.columns.values())))
    return _Summary(
        {name: survey(arrays.columns[name], weight, role) for name, role in roles.items()},
        arrays.missing,
        rows,
        0 if arrays.kept is None else len(arrays.kept) - rows,
        rows if weight is None else float(weight.sum()),
        weight is not None and bool((weight % 1).any()),
    )


def report_missing(by_column: Mapping[str, int], rows: int, dropped: int, missing: str) -> None:
    where = listing(f"{name}: {count:,}" for name, count in by_column.items())
    if missing == "raise":
        raise DataError(
            f"{dropped:,} of {rows + dropped:,} rows have missing values ({where}). "
            "Pass missing='drop' (--missing drop) to use the complete rows."
        )
    warn(f"Dropped {dropped:,} of {rows + dropped:,} rows for missing values ({where}).")


def _encode(
    arrays: frames.Arrays,
    start: int,
    columns: Mapping[str, Column],
    counts: str | None,
    cluster: str | None,
) -> Rows:
    coded = {name: column.encode(arrays.columns[name]) for name, column in columns.items()}
    position = range(start, start + len(next(iter(coded.values()))))
    clusters = coded.pop(cluster) if cluster else None
    return Rows(coded, position, weights(arrays, counts), clusters)
