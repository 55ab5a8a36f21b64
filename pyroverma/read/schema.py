"""What each column holds, learnt in one pass that can be split over partitions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, suggest
from pyroverma.read import dates
from pyroverma.read.meaning import FEW_LEVELS, Array, Role
from pyroverma.read.text import TRUTH_VALUES, matching, plain, unaliased

MOST_CODED_LEVELS, MOST_LEVELS = 100, 1000
_LEVELS_SOUGHT: dict[Role, float] = {
    "covariate": FEW_LEVELS,
    "outcome": FEW_LEVELS,
    "vertex": MOST_CODED_LEVELS,
    "treatment": MOST_CODED_LEVELS,
    "levels": MOST_CODED_LEVELS,  # discrete if it can be, as saturated nuisances ask
    "discrete": MOST_LEVELS,
    "continuous": 0,
    "label": np.inf,
}


@dataclass(frozen=True)
class Column:
    """A discrete column has `labels` and their `shares`. A continuous one keeps its own units."""

    name: str
    labels: tuple[Any, ...] | None = None
    shares: tuple[float, ...] = ()
    center: float = 0.0
    scale: float = 1.0
    quantiles: tuple[float, ...] = ()  # standardised, from the least value to the greatest
    aliases: tuple[tuple[Any, str], ...] = ()  # (code, what its file calls it)
    unit: str = ""
    why: str = ""
    single: bool = False  # its numbers came in 32 bits

    @property
    def discrete(self) -> bool:
        return self.labels is not None

    @property
    def size(self) -> int:
        return len(self.labels or ())

    def numbers(self) -> np.ndarray | None:
        """The labels as numbers, if they are numbers or yes and no."""
        found = [v if isinstance(v, Real) else _number(plain(v)) for v in self.labels or ()]
        return None if None in found else np.array(found, dtype=float)

    def standard(self, values: Any) -> Any:
        return (values - self.center) / self.scale

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value of a continuous column."""
        low, high = self.quantiles[0], self.quantiles[-1]
        return self.center + self.scale * low, self.center + self.scale * high

    @property
    def heap(self) -> float:
        """About the largest share of the rows that one value of a continuous column has."""
        return (max(Counter(self.quantiles).values()) - 1) / len(self.quantiles)

    def decode(self, values: np.ndarray, as_dates: bool = False) -> Any:
        """Coded values in the user's labels and units. Only `as_dates` gives them the user's type.

        That is for rules: a date is a date, and a 32-bit 0.3 is at most 0.3.
        """
        if self.labels is not None:
            if not all(isinstance(v, Real) or plain(v) in TRUTH_VALUES for v in self.labels):
                return pd.Categorical.from_codes(values, pd.Index(self.labels))
            values = np.asarray(self.numbers())[values]
        if as_dates and self.unit == dates.DAYS:
            return dates.as_dates(values)
        return np.asarray(values, np.float32) if as_dates and self.single else values

    def level(self, label: Any) -> int:
        """The position of a label. Case is free, and 1 and 0 stand for yes and no."""
        labels = self.labels or ()
        if len(found := matching(unaliased(label, self.aliases), labels)) == 1:
            return found[0]
        hint = suggest(label, labels) if isinstance(label, str) else f"It takes {listing(labels)}."
        raise DataError(f"{self.name} never takes the value {label!r}. {hint}")

    def encode(self, values: Array) -> np.ndarray:
        """Codes, or numbers. What is not known, by design or at weight 0, gets a placeholder."""
        gaps = (
            isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.isnan(values.sum())
        )
        if self.labels is None:
            numbers = np.array(values, dtype=np.float64)
            return np.nan_to_num(numbers, False, self.center) if gaps else numbers
        dtype = np.min_scalar_type(-self.size)
        if not isinstance(values, pd.Categorical):
            if self.labels == tuple(range(self.size)) and not gaps:
                codes = values.astype(dtype)
                return codes.clip(0, self.size - 1, out=codes)
            values = pd.Categorical.from_codes(*pd.factorize(values))
        position = {label: i for i, label in enumerate(self.labels)}
        return np.array([*(position.get(v, 0) for v in values.categories), 0], dtype)[values.codes]


def _number(label: str) -> float | None:
    return int(label) if label.isascii() and label.isdigit() else TRUTH_VALUES.get(label)


def absent(values: Array) -> np.ndarray | None:
    """Which values are missing, if any is."""
    if isinstance(values, pd.Categorical):
        found = values.codes < 0
    elif values.dtype.kind == "f" and np.isnan(values.sum()):
        found = np.isnan(values)
    else:
        return None
    return found if found.any() else None


@dataclass(frozen=True)
class Survey:
    """One partition's summary of a column. `levels` is None if there are too many."""

    numeric: bool
    levels: dict[Any, float] | None
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    sample: Any = ()
    single: bool = False


def survey(values: Array, weight: np.ndarray | None, role: Role) -> Survey:
    if (gaps := absent(values)) is not None:
        values, weight = values[~gaps], None if weight is None else weight[~gaps]
    if weight is not None and not weight.all():
        values, weight = values[weight > 0], weight[weight > 0]
    if not len(values):
        return Survey(True, {})
    if isinstance(values, pd.Categorical):
        return Survey(False, _tally(values.codes, list(values.categories), weight))
    single = values.dtype == np.float32
    levels = _levels(values, weight, _LEVELS_SOUGHT[role])
    total = len(values) if weight is None else weight.sum()
    if levels is not None:
        values, weight = np.array(list(levels), float), np.array(list(levels.values()))
    mean = float(np.average(values.astype(np.float64, copy=False), weights=weight))
    squares = 0.0
    for start in range(0, len(values), 1 << 16):
        part = slice(start, start + (1 << 16))
        centred = np.subtract(values[part], mean, dtype=np.float64)
        squares += float((centred * (centred if weight is None else centred * weight[part])).sum())
    sample = np.append(values[:: max(1, len(values) // 2000)], [values.min(), values.max()])
    return Survey(True, levels, total, mean, squares, sample, single)


def _levels(values: np.ndarray, weight: np.ndarray | None, most: float) -> dict[Any, float] | None:
    if values.dtype.kind in "ib" and values.min() >= 0 and values.max() < 1 << 12:
        counts = np.bincount(values, weight)
        kind = bool if values.dtype.kind == "b" else int
        found = {kind(v): float(counts[v]) for v in np.flatnonzero(counts)}
    elif len(pd.unique(values[:5000])) > most:
        return None
    else:
        codes, labels = pd.factorize(values)
        found = _tally(codes, labels.tolist(), weight)
    return found if len(found) <= most else None


def _tally(codes: np.ndarray, labels: list[Any], weight: np.ndarray | None) -> dict[Any, float]:
    return {label: float(c) for label, c in zip(labels, np.bincount(codes, weight)) if c > 0}


def describe(name: str, surveys: Sequence[Survey], role: Role) -> Column:
    """Merge the partitions' surveys, and decide whether the column is discrete."""
    surveys = [s for s in surveys if s.levels != {}]
    if not surveys:
        raise DataError(f"{name} is empty in every row that could be used.")
    numeric = all(s.numeric for s in surveys)
    levels: Any = None
    if all(s.levels is not None for s in surveys):
        levels = Counter()
        for part in surveys:
            levels.update(part.levels)
    if not numeric:
        if role == "continuous":
            raise DataError(f"{name} cannot be continuous: it holds {listing(levels)}.")
        _check_labels(name, levels, role)
        return _discrete(name, levels, 0.0, 1.0)
    total = sum(s.weight for s in surveys)
    center = sum(s.weight * s.mean for s in surveys) / total
    scale = (sum(s.squares + s.weight * (s.mean - center) ** 2 for s in surveys) / total) ** 0.5
    single = all(s.single for s in surveys)
    if levels is not None and _is_discrete(levels, role):
        return replace(_discrete(name, levels, center, scale or 1.0), single=single)
    if role == "treatment":
        raise DataError(
            f"The treatment {name} is continuous. Shift it by a Rule that reads its natural value, "
            f"or group its values. If they are levels, pass discrete=[{name!r}]."
        )
    if role == "discrete":
        raise DataError(f"{name} has over {MOST_LEVELS:,} values, too many to be discrete.")
    sample = np.sort(np.concatenate([s.sample for s in surveys]))
    quantiles = sample[np.linspace(0, len(sample) - 1, 41).round().astype(int)]
    scale = scale or 1.0
    return Column(name, None, (), center, scale, tuple((quantiles - center) / scale), single=single)


def _is_discrete(levels: dict[Any, float], role: Role) -> bool:
    if len(levels) > _LEVELS_SOUGHT[role]:
        return False
    if len(levels) <= FEW_LEVELS or role in ("levels", "discrete", "label"):
        return True
    # Whole numbers are codes if none is rare; a count or a score has a thin tail.
    average = sum(levels.values()) / len(levels)
    even = min(levels.values()) >= average / 5 and average >= 20
    return all(float(v).is_integer() for v in levels) and (even or role == "treatment")


def _check_labels(name: str, levels: dict[Any, float], role: Role) -> None:
    count, rows = len(levels), sum(levels.values())
    crowded = role != "discrete" and count > 2 * FEW_LEVELS and rows / 4 < count <= rows
    if role != "label" and (count > MOST_LEVELS or crowded):
        raise DataError(
            f"{name} has {count:,} different labels ({listing(map(repr, levels), 3)}) in "
            f"{rows:,.0f} rows, too many for a category; the limit is {MOST_LEVELS:,}, and a "
            "quarter of the rows. If it identifies people, leave it out or pass it as cluster=. "
            "If it holds numbers or dates in a spelling that was not understood, convert it."
        )


def _discrete(name: str, levels: dict[Any, float], center: float, scale: float) -> Column:
    def rank(label: Any) -> tuple[int, Any, str]:
        number = (
            label if isinstance(label, Real) else int(label) if str(label).isdecimal() else None
        )
        return (1, 0, plain(label)) if number is None else (0, number, str(label))

    order, total = sorted(levels, key=rank), sum(levels.values())
    labels = tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in order)
    column = Column(name, labels, tuple(levels[v] / total for v in order), center, scale)
    numbers = column.numbers()
    if numbers is not None and (np.diff(numbers) < 0).any():
        raise DataError(f"{name} mixes numbers with yes or no: {listing(map(repr, labels))}.")
    return column
