"""Users' tables as pandas or Dask frames, and finding their columns."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, suggest
from pyroverma.read.files import read_table
from pyroverma.read.text import plain

Data = pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | Any  # or Polars, Arrow or Dask


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "npartitions")


def as_frame(data: Any) -> Any:
    """A pandas or Dask frame from pandas, Dask, Polars, Arrow, a path or a dict of arrays."""
    if isinstance(data, pd.DataFrame) or is_dask(data):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = {series.name: _from_polars(series) for series in data.get_columns()}
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if not isinstance(data, Mapping):
        raise DataError(
            f"Expected a DataFrame, a dict of arrays or a path, not {type(data).__name__}."
        )
    return _from_mapping(data)


def with_index(frame: Any, wanted: Iterable[Any]) -> Any:
    """With the index as columns, if it holds something that is wanted and is no column."""
    lacking = {plain(name) for name in wanted if name} - set(map(plain, frame.columns))
    levels = [frame.index.name] if is_dask(frame) else frame.index.names
    return frame.reset_index() if lacking & {plain(n) for n in levels if n} else frame


def _from_polars(series: Any) -> Any:
    kind = str(series.dtype)
    if kind.startswith(("Categorical", "Enum")):
        return pd.Categorical(series.to_list())
    if kind in ("Int64", "UInt64") and series.null_count():  # NumPy would make floats of them
        return pd.array(series.to_list(), dtype=kind)
    return series.to_numpy()


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns: dict[Any, Any] = {}
    indexes = [v.index for v in data.values() if isinstance(v, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The Series have different indexes. Align them in one DataFrame first.")
    for name, values in data.items():
        if hasattr(values, "detach"):
            values = values.detach().cpu()
            values = (values.double() if values.is_floating_point() else values).numpy()
        if np.ndim(values) == 2:
            block = np.asarray(values).T
            wide = len(block) > 1
            columns |= {f"{name}[{j}]" if wide else name: v for j, v in enumerate(block)}
        elif np.ndim(values) == 1:
            columns[name] = values.array if isinstance(values, pd.Series) else values
        else:
            raise DataError(f"{name} must have one value, or one vector, for each row.")
    if len({len(v) for v in columns.values()}) > 1:
        lengths = (f"{name} has {len(v)}" for name, v in columns.items())
        raise DataError(f"The columns differ in length: {listing(lengths, 12)}.")
    return pd.DataFrame(columns)


def find_column(name: str, available: Sequence[Any], advice: str = "") -> Any:
    """The column of this name, or else the only one that differs in case or padding."""
    matches = [c for c in available if c == name] or [
        c for c in available if plain(c) == plain(name)
    ]
    if not matches:
        raise DataError(f"The data have no column {name!r}. {suggest(name, available)}{advice}")
    if len(matches) > 1:
        raise DataError(
            f"Several columns could be {name!r}: {listing(map(repr, matches))}. Rename all but one."
        )
    return matches[0]


def block_columns(name: str, available: Sequence[Any]) -> tuple[str, ...]:
    """`W`, or if it is absent `W[0]`, `W[1]`, …."""
    if any(c == name or plain(c) == plain(name) for c in available):
        return (name,)
    pattern = re.compile(re.escape(name) + r"\[\d+\]")
    return tuple(c for c in available if isinstance(c, str) and pattern.fullmatch(c)) or (name,)


def locate(wanted: Iterable[str], available: Sequence[Any]) -> dict[str, Any]:
    found = {name: find_column(name, available) for name in wanted}
    owners: dict[Any, str] = {}
    for name, column in found.items():
        if owners.setdefault(column, name) != name:
            raise DataError(
                f"{owners[column]!r} and {name!r} would both be read from the column {column!r}."
            )
    return found
