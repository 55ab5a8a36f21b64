"""Users' tables as plain arrays: the one place where columns are found and checked."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, suggest, warn

Array: TypeAlias = np.ndarray | pd.Categorical
VALUE_LABELS = "value_labels"
TRUTH_VALUES = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def plain(name: object) -> str:
    """A name or label without its padding, case or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "npartitions")


def as_frame(data: Any) -> Any:
    """A pandas or Dask frame from pandas, Dask, Polars, Arrow, a path or a dict of arrays."""
    if isinstance(data, pd.DataFrame) or is_dask(data):
        return data
    if isinstance(data, str | os.PathLike):
        from pyroverma.data.files import read_table

        return read_table(data)
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        data = {series.name: series.to_numpy() for series in data.get_columns()}
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if not isinstance(data, Mapping):
        raise DataError(
            f"Expected a DataFrame, a dict of arrays or a path, not {type(data).__name__}."
        )
    return _from_mapping(data)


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


def find_column(name: str, available: Sequence[Any]) -> Any:
    """The column of this name, or else the only one that differs in case or padding."""
    matches = [c for c in available if c == name] or [
        c for c in available if plain(c) == plain(name)
    ]
    if not matches:
        raise DataError(f"The data have no column {name!r}. {suggest(name, available)}")
    if len(matches) > 1:
        raise DataError(
            f"Several columns could be {name!r}: {listing(map(repr, matches))}. Rename all but one."
        )
    return matches[0]


def value_labels(frame: Any, column: Any) -> dict[Any, str]:
    """What a Stata or SPSS file calls the codes of a column."""
    return (
        frame.attrs.get(VALUE_LABELS, {}).get(column, {}) if isinstance(frame, pd.DataFrame) else {}
    )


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


@dataclass(frozen=True)
class Arrays:
    """The complete rows of some columns. `kept` is None when that is every row."""

    columns: dict[str, Array]
    kept: np.ndarray | None
    missing: dict[str, int]


def extract(frame: pd.DataFrame, where: Mapping[str, Any]) -> Arrays:
    columns = {name: _array(name, frame[column]) for name, column in where.items()}
    absent = {}
    for name, values in columns.items():
        if isinstance(values, pd.Categorical):
            absent[name] = values.codes < 0
        elif values.dtype.kind == "f" and not np.isfinite(values).all():
            if np.isinf(values).any():
                row = frame.index[np.isinf(values).argmax()]
                raise DataError(f"{name} is infinite in row {row}. Correct or remove that row.")
            absent[name] = np.isnan(values)
    missing = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    if not missing:
        return Arrays(columns, None, {})
    kept = ~np.logical_or.reduce(list(absent.values()))
    return Arrays({name: values[kept] for name, values in columns.items()}, kept, missing)


def _array(name: str, series: pd.Series) -> Array:
    """Numbers, or a Categorical for anything else."""
    dtype: Any = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iubf":
        return series.to_numpy()
    if dtype.kind in "mMc":
        raise DataError(f"{name} holds {dtype} values. Turn them into plain numbers or labels.")
    if dtype.kind in "iubf":
        return series.to_numpy(np.float64, na_value=np.nan)
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise DataError(f"{name} holds lists or other objects, not numbers or labels.") from None
    labels = pd.Series(np.asarray(found, dtype=object), dtype=object)
    labels = labels.map(lambda v: (v.strip() or None) if isinstance(v, str) else v).astype(object)
    numbers = pd.to_numeric(labels, errors="coerce")
    stray = labels[numbers.isna() & labels.notna()]
    if stray.empty and not isinstance(dtype, pd.CategoricalDtype):
        values = np.append(numbers.to_numpy(np.float64), np.nan)[codes]
        if numbers.nunique() == labels.nunique() or not all(isinstance(v, str) for v in labels):
            return values
    if len(stray) and numbers.notna().any() and not isinstance(dtype, pd.CategoricalDtype):
        mixed = f"{name} holds numbers, but also {listing(map(repr, stray))}."
        if numbers.nunique() > 10:
            raise DataError(f"{mixed} Correct these values, or make them missing.")
        warn(f"{mixed} Each is taken as a level; if it means that a value is missing, blank it.")
    if all(plain(v) in TRUTH_VALUES for v in labels.dropna()):
        first: dict[int, Any] = {}
        for label in sorted(labels.dropna(), key=str, reverse=True):
            first.setdefault(TRUTH_VALUES[plain(label)], label)
        labels = labels.map(lambda v: first[TRUTH_VALUES[plain(v)]], na_action="ignore")
    merged, categories = pd.factorize(labels)
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], categories)
