"""What a column's values mean. This is decided once, for every kind of frame and file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, Notice, listing
from pyroverma.read import dates, text
from pyroverma.read.text import TRUTH_VALUES, plain

Array: TypeAlias = np.ndarray | pd.Categorical
Role = Literal[
    "covariate", "vertex", "treatment", "outcome", "levels", "discrete", "continuous", "label"
]
FEW_LEVELS = 10
_NUMERIC_ROLES = ("outcome", "continuous")


@dataclass(frozen=True)
class Hints:
    """What the user and the file say about a column, beyond its values."""

    role: Role
    missing: tuple[Any, ...] = ()
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    decimal: str | None = None


@dataclass(frozen=True)
class Meaning:
    """`lookup` maps each distinct value to a number or a label; to None if it is missing.

    Without one, the column is plain numbers, among which `missing` are codes for missing.
    """

    why: str = ""
    lookup: Mapping[Any, Any] | None = None
    categorical: bool = False
    unit: str = ""
    missing: tuple[float, ...] = ()
    aliases: tuple[tuple[Any, str], ...] = ()
    notices: tuple[Notice, ...] = ()

    def apply(self, name: str, series: pd.Series) -> Array:
        """Numbers, with NaN for missing, or else a Categorical."""
        if self.lookup is not None:
            codes, found = _factorize(name, series)
            meant = pd.Series([*map(self.lookup.get, found), None], dtype=object)
            if not self.categorical:
                return meant.to_numpy(np.float64, na_value=np.nan)[codes]
            merged, labels = pd.factorize(meant)
            return pd.Categorical.from_codes(merged[codes], pd.Index(labels, dtype=object))
        if series.dtype.kind in "mM":
            days = dates.to_days(series)
            return np.where(np.isin(days, self.missing), np.nan, days)
        numeric = isinstance(series.dtype, np.dtype)
        bits = np.float32 if getattr(series.dtype, "numpy_dtype", None) == np.float32 else float
        values = series.to_numpy() if numeric else series.to_numpy(bits, na_value=np.nan)
        if self.missing:
            codes = np.array(self.missing, values.dtype if values.dtype.kind == "f" else float)
            values = np.where(np.isin(values, codes), np.nan, values)
        if values.dtype.kind == "f" and not np.isfinite(values).all() and np.isinf(values).any():
            row = series.index[np.isinf(values).argmax()]
            raise DataError(f"{name} is infinite in row {row}. Correct or remove that row.")
        return values


def needs_values(dtype: Any, hints: Hints) -> bool:
    """Whether the distinct values must be seen before the column can be read."""
    return dtype.kind not in "iubfmM" or bool(hints.value_labels) or hints.role == "label"


def _factorize(name: str, series: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise DataError(f"{name} holds lists or other objects, not numbers or labels.") from None
    return codes, found.tolist()


def distinct(name: str, series: pd.Series) -> list[Any]:
    return _factorize(name, series)[1]


def decide(name: str, dtype: Any, values: Sequence[Any] | None, hints: Hints) -> Meaning:
    """`values` are the column's distinct values, where `needs_values` asks for them."""
    if dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Turn them into plain numbers or labels.")
    codes = [n for code in hints.missing if not pd.isna(n := pd.to_numeric(code, errors="coerce"))]
    if dtype.kind == "M":
        codes = dates.codes_as_days(hints.missing)
    if values is None:
        unit = {"M": dates.DAYS, "m": "days"}.get(dtype.kind, "")
        return Meaning("dates or durations" if unit else "", unit=unit, missing=tuple(codes))
    absent = {plain(code) for code in hints.missing}
    tidy = text.blanked([v.strip() if isinstance(v, str) else v for v in values])
    if absent:
        named = hints.value_labels
        tidy = [
            None if {plain(v), plain(named.get(v, v))} & absent or v in codes else v for v in tidy
        ]
    kept = {raw: v for raw, v in zip(values, tidy) if v is not None}
    if hints.role == "label":
        return _identifiers(name, dtype, kept)
    if hints.value_labels and dtype.kind in "iuf":
        return _labelled(name, kept, hints)
    declared = isinstance(dtype, pd.CategoricalDtype)
    if text.has_leading_zeros(kept.values()) and hints.role not in _NUMERIC_ROLES:
        return Meaning("codes with leading zeros", kept, categorical=True)
    if kept and all(plain(v) in TRUTH_VALUES for v in kept.values()):
        first: dict[int, Any] = {}
        for label in sorted(kept.values(), key=str, reverse=True):
            first.setdefault(TRUTH_VALUES[plain(label)], label)
        lookup = {raw: first[TRUTH_VALUES[plain(v)]] for raw, v in kept.items()}
        return Meaning("yes or no", lookup, categorical=True)
    if declared and hints.role not in _NUMERIC_ROLES:
        return Meaning("a categorical type", kept, categorical=True)
    # With few values, their order and spacing do not matter, so neither does their spelling.
    labels_serve = hints.role in ("treatment", "discrete") or (
        len(kept) <= FEW_LEVELS and hints.role not in _NUMERIC_ROLES
    )
    found = _numbers(name, kept, hints, labels_serve)
    if found is None and not labels_serve and (days := dates.read_dates(name, list(kept.values()))):
        found = Meaning("dates or times", dict(zip(kept, days[0].tolist())), unit=days[1])
        codes = dates.codes_as_days(hints.missing)
    if found is not None:
        codes_gone = {k: v for k, v in (found.lookup or {}).items() if v not in codes}
        return Meaning(found.why, codes_gone, unit=found.unit)
    if not labels_serve and (stray := dates.strays(list(kept.values()))):
        raise DataError(
            f"{name} holds dates, but also {listing(map(repr, stray))}. Correct these values, or "
            "name them in missing_values=."
        )
    return Meaning("text", kept, categorical=True, notices=() if declared else _strays(name, kept))


def _identifiers(name: str, dtype: Any, kept: dict[Any, Any]) -> Meaning:
    exact = 2 ** (24 if getattr(dtype, "itemsize", 8) == 4 else 53)
    if dtype.kind == "f" and max(map(abs, kept), default=0) > exact:
        raise DataError(
            f"{name} holds identifiers as floating-point numbers, which are too short to keep "
            "them apart. Read the column as text or as integers."
        )
    return Meaning("identifiers", kept, categorical=True)


def _labelled(name: str, kept: dict[Any, Any], hints: Hints) -> Meaning:
    named = {code: label for code, label in hints.value_labels.items() if code in kept}
    if len(named) == len(kept) and text.decimal_marks(named.values())[:1] == ["."]:
        lookup = {code: text.parse_number(label, ".") for code, label in named.items()}
        return Meaning("value labels that are numbers", lookup, hints.role not in _NUMERIC_ROLES)
    aliases = tuple((int(c) if float(c).is_integer() else c, label) for c, label in named.items())
    if 2 * len(named) > len(kept) or len(kept) <= FEW_LEVELS:
        categorical = hints.role not in _NUMERIC_ROLES
        return Meaning("codes with value labels", kept, categorical, aliases=aliases)
    shown = listing(f"{code} as {label!r}" for code, label in aliases)
    notice = Notice(
        f"{name} is read as a number, but its file labels {shown}. If such a code means that the "
        "value is missing, name it in missing_values= (--missing-values)."
    )
    return Meaning("numbers, of which few have labels", kept, notices=(notice,) * bool(named))


def _numbers(name: str, kept: dict[Any, Any], hints: Hints, labels_serve: bool) -> Meaning | None:
    if not all(isinstance(v, str | Real) or hasattr(v, "as_tuple") for v in kept.values()):
        return None
    parts = []
    for value in kept.values():
        if (part := text.undress(value)) is None:
            return None
        parts.append(part)
    bare, units = [p[0] for p in parts], sorted({p[1] for p in parts} - {""})
    marks = text.decimal_marks(bare)
    if labels_serve and (units or marks[:1] != ["."] or any("," in str(v) for v in bare)):
        return None
    money = all(map(text.is_currency, units))
    unmarked = [v for v, unit in parts if not unit and str(v).strip("0.,")]
    if len(units) > 1 or (units and unmarked and not money):
        if len(units) > 3:
            return None  # codes such as 1a, 2b
        raise DataError(
            f"{name} mixes units: {listing(map(repr, units + ['none'] * bool(unmarked)))}. "
            "Convert it to one."
        )
    if not marks:
        raise DataError(f"{name} mixes decimal points with decimal commas. Write it in one way.")
    commas = any("," in str(v) for v in bare)
    if units and money:  # $1,234 has one meaning, but $1.234 and 1,234 € are prices somewhere
        usual = "." if commas and all(map(text.groups_by_commas, units)) else None
    else:
        usual = None if commas else "."
    likely = hints.decimal or usual
    mark = text.settle_mark(name, bare, marks, likely)
    lookup = {raw: text.parse_number(v, mark) for raw, v in zip(kept, bare)}
    if not np.isfinite(list(lookup.values())).all():
        raise DataError(f"{name} has an infinite value. Correct or remove that row.")
    if any(abs(v) > 2**53 for v in lookup.values()) and len(set(lookup.values())) < len(lookup):
        return None  # identifiers, which a float would merge
    unit = units[0] if units else ""
    return Meaning(
        f"numbers written with {unit}" if unit else "numbers written as text", lookup, unit=unit
    )


def _strays(name: str, kept: dict[Any, Any]) -> tuple[Notice, ...]:
    """Text among numbers is a mistake, unless there are so few that it may be one more level."""
    numeric = {v for v in kept.values() if (part := text.undress(v)) and not part[1].isalpha()}
    stray = [v for v in kept.values() if v not in numeric]
    if not numeric or not stray:
        return ()
    mixed = f"{name} holds numbers, but also {listing(map(repr, stray))}."
    if len(numeric) > max(FEW_LEVELS, len(stray)):
        raise DataError(f"{mixed} Correct these values, or name them in missing_values=.")
    return (
        Notice(
            f"{mixed} Each is taken as a level; if it means missing, name it in missing_values=."
        ),
    )
