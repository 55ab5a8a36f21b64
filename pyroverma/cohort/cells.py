"""Reading the columns that give a cohort its structure: identifiers, times and marks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.options import as_codes
from pyroverma.cohort.remarks import refuse
from pyroverma.errors import DataError, listing
from pyroverma.read import frames, meaning, text
from pyroverma.read.files import COLUMN_LABELS, VALUE_LABELS
from pyroverma.read.sheets import DECIMAL

NEITHER = 2.0  # a mark that is not 0, 1 or blank


def shown(value: Any) -> Any:
    """A cell as a plain Python value, with whole numbers as integers."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True)
class Cells:
    """A table in which every blank is NaN, and what its file says of its columns."""

    frame: pd.DataFrame
    attrs: Mapping[Any, Any]

    @staticmethod
    def of(frame: pd.DataFrame, missing_values: Any = None, exact: tuple[Any, ...] = ()) -> "Cells":
        """Codes given for all columns at once do not apply to those in `exact`: 99 may be an id."""
        attrs, available = dict(frame.attrs), list(frame.columns)
        if frame.columns.has_duplicates:
            twice = listing(map(repr, frame.columns[frame.columns.duplicated()].unique()))
            raise DataError(f"Several columns are called {twice}. Rename all but one.")
        if isinstance(missing_values, Mapping):
            codes = {frames.find_column(c, available): v for c, v in missing_values.items()}
        else:
            codes = {c: missing_values for c in available if c not in exact}
        labels = attrs.get(VALUE_LABELS, {})
        frame = pd.DataFrame(frame, copy=False).reset_index(drop=True)
        frame.attrs = {}  # pandas copies them deeply at every step
        for c in available:
            if (blank := _blank(frame[c], as_codes(codes.get(c)), labels.get(c, {}))) is not None:
                frame[c] = frame[c].mask(blank)
        if available and (empty := frame[available[0]].isna().to_numpy()).any():
            frame = frame[~(empty & frame.isna().all(axis=1).to_numpy())]
        return Cells(frame, attrs)

    def labels(self, column: Any) -> Mapping[Any, str]:
        return self.attrs.get(VALUE_LABELS, {}).get(column, {})

    def require(self, column: Any, id: Any = None) -> None:
        """Refuse blanks in a column that gives each row its place."""

        def name(row: int) -> str:
            who = "" if id is None else f" ({id} {shown(self.frame[id].iloc[row])})"
            return f"row {self.frame.index[row] + 1}{who}"

        blank = np.flatnonzero(self.frame[column].isna())
        fact = f"{column} is missing in {len(blank):,} rows, so they have no place"
        refuse(blank, name, fact, "Fill it in, or remove those rows.")

    def people(self, id: Any) -> tuple[np.ndarray, pd.Index]:
        """Each row's person, and the sorted identifiers."""
        if id is None:
            return np.arange(len(self.frame)), pd.RangeIndex(1, len(self.frame) + 1)
        self.require(id)
        return pd.factorize(identifiers(self.frame[id]), sort=True)

    def numbers(self, column: Any) -> tuple[np.ndarray | None, str]:
        """The column as numbers, with their unit; None if it holds other labels."""
        series = self.frame[column]
        hints = meaning.Hints("continuous", decimal=self.attrs.get(DECIMAL))
        worded = meaning.needs_values(series.dtype, hints)
        values = meaning.distinct(column, series) if worded else None
        meant = meaning.decide(column, series.dtype, values, hints)
        return None if meant.categorical else np.asarray(meant.apply(column, series)), meant.unit

    def marks(self, column: Any) -> np.ndarray:
        """A yes-or-no column as 1, 0, NaN or `NEITHER`."""
        series, labels = self.frame[column], self.labels(column)
        if series.dtype.kind in "iubf" and not labels:
            values = series.to_numpy(np.float32, na_value=np.nan)
            return np.where((values == 0) | (values == 1) | np.isnan(values), values, NEITHER)
        codes, found = pd.factorize(series)
        worded = any(text.plain(label) in text.TRUTH_VALUES for label in labels.values())
        meant = [_meant(labels.get(v, v) if worded else v) for v in found]
        return np.array([*(v if v in (0, 1) else NEITHER for v in meant), np.nan], "f4")[codes]

    def among(self, column: Any, value: Any) -> np.ndarray:
        """Where a column has a value, which may be given by its code or by its label."""
        (codes, found), labels = pd.factorize(self.frame[column]), self.labels(column)
        same = [_meant(v) == _meant(value) for v in found]
        if not any(same):
            same = [v in labels and _meant(labels[v]) == _meant(value) for v in found]
        return np.array([*same, False])[codes]


def with_labels(attrs: Mapping[Any, Any], sources: Mapping[Any, Sequence[Any]]) -> dict[Any, Any]:
    """With the labels of new columns, from those of the columns that each is made of."""
    values, names = (dict(attrs.get(key, {})) for key in (VALUE_LABELS, COLUMN_LABELS))
    for name, columns in sources.items():
        if codes := {k: v for c in columns for k, v in values.get(c, {}).items()}:
            values[name] = codes
        if len(called := {names[c] for c in columns if c in names}) == 1:
            names[name] = called.pop()
    found = {VALUE_LABELS: values, COLUMN_LABELS: names}
    return {**attrs, **{key: labels for key, labels in found.items() if labels}}


def opposite(marks: np.ndarray) -> np.ndarray:
    return np.where(marks <= 1, 1 - marks, marks)


def identifiers(values: pd.Series) -> pd.Series:
    """Identifiers that sort in one way, however the table was stored."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values), index=values.index, name=values.name)
    values = values.infer_objects()
    if values.dtype.kind == "f":
        largest = [float(values.abs().max())]
        meaning.decide(str(values.name), values.dtype, largest, meaning.Hints("label"))
        return values if (values % 1 != 0).any() else values.astype(np.int64)
    if values.dtype.kind in "iubmM":
        return values
    codes, found = pd.factorize(values)
    tidy = np.array([*(str(shown(v)).strip() for v in found), None], dtype=object)
    return pd.Series(tidy[codes], index=values.index, name=values.name, dtype=object)


def _meant(value: Any) -> Any:
    """A value as a number, if it is one or is yes or no; or else as plain text."""
    word = text.plain(value)
    try:
        return float(text.TRUTH_VALUES.get(word, word.replace(",", ".")))
    except ValueError:
        return word


def _blank(
    series: pd.Series, codes: tuple[Any, ...], labels: Mapping[Any, str]
) -> np.ndarray | None:
    """Where a column has a mark or a code for missing, if anywhere."""
    if series.dtype.kind in "iubfmMc" and not codes:
        return None
    try:
        where, found = pd.factorize(series)
    except TypeError:  # lists, which are refused if the column is ever used
        return None
    wanted = {_meant(code) for code in codes}
    if series.dtype.kind in "iuf":
        numbers = [c for c in wanted if isinstance(c, float)]
        numbers += [code for code, label in labels.items() if _meant(label) in wanted]
        gone = np.isin(found.to_numpy(np.float32), np.array(numbers, np.float32))
    else:
        tidy = text.blanked([v.strip() if isinstance(v, str) else v for v in found.tolist()])
        gone = np.array([v is None or (bool(wanted) and _meant(v) in wanted) for v in tidy], bool)
    return np.append(gone, False)[where] if gone.any() else None
