"""What each column holds, learnt in one pass that can be split over partitions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyroverma.data.frames import TRUTH_VALUES, Array, plain
from pyroverma.errors import DataError, listing, suggest, warn

Role = Literal[
    "covariate", "vertex", "treatment", "outcome", "levels", "discrete", "continuous", "label"
]
FEW_LEVELS, MOST_CODED_LEVELS, MOST_LEVELS = 10, 100, 1000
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
    """A discrete column has `labels` and their `shares`. A continuous one is standardised."""

    name: str
    labels: tuple[Any, ...] | None = None
    shares: tuple[float, ...] = ()
    center: float = 0.0
    scale: float = 1.0
    quantiles: tuple[float, ...] = ()  # standardised, from the least value to the greatest
    aliases: tuple[tuple[Any, str], ...] = ()  # (code, what its file calls it)

    @property
    def discrete(self) -> bool:
        return self.labels is not None

    @property
    def size(self) -> int:
        return len(self.labels or ())

    def numbers(self) -> np.ndarray | None:
        """The labels as numbers, if they are numbers or yes and no."""
        found = [
            v if isinstance(v, Real) else TRUTH_VALUES.get(plain(v)) for v in self.labels or ()
        ]
        return None if None in found else np.array(found, dtype=float)

    def level(self, label: Any) -> int:
        """The position of a label. Case is free, and 1 and 0 stand for yes and no."""
        labels = self.labels or ()
        if isinstance(label, str) and not label.isdigit():
            label = next(
                (code for code, name in self.aliases if plain(name) == plain(label)), label
            )
        number: Any = TRUTH_VALUES.get(plain(label), pd.to_numeric(str(label), errors="coerce"))
        numbers = self.numbers()
        for matches in (
            [i for i, v in enumerate(labels) if v == label],
            [i for i, v in enumerate(labels) if plain(v) == plain(label)],
            []
            if numbers is None
            else np.flatnonzero(np.isclose(numbers, number, 1e-7, 0)).tolist(),
        ):
            if len(matches) == 1:
                return matches[0]
        hint = suggest(label, labels) if isinstance(label, str) else f"It takes {listing(labels)}."
        raise DataError(f"{self.name} never takes the value {label!r}. {hint}")

    def encode(self, values: Array) -> np.ndarray:
        """Codes, or standardised numbers. An unknown label, in a row of weight 0, gets code 0."""
        if self.labels is None:
            centred = np.subtract(np.asarray(values), self.center, dtype=np.float64)
            return np.divide(centred, self.scale, out=centred)
        dtype = np.min_scalar_type(-self.size)
        if not isinstance(values, pd.Categorical):
            if self.labels == tuple(range(self.size)):
                codes = values.astype(dtype)
                return codes.clip(0, self.size - 1, out=codes)
            values = pd.Categorical.from_codes(*pd.factorize(values))
        position = {label: i for i, label in enumerate(self.labels)}
        return np.array([position.get(v, 0) for v in values.categories], dtype)[values.codes]


@dataclass(frozen=True)
class Survey:
    """One partition's summary of a column. `levels` is None if there are too many."""

    numeric: bool
    levels: dict[Any, float] | None
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    sample: Any = ()


def survey(values: Array, weight: np.ndarray | None, role: Role) -> Survey:
    if weight is not None and not weight.all():
        values, weight = values[weight > 0], weight[weight > 0]
    if not len(values):
        return Survey(True, {})
    if isinstance(values, pd.Categorical):
        if role not in ("outcome", "continuous") or values.categories.dtype.kind not in "iuf":
            return Survey(False, _tally(values.codes, list(values.categories), weight))
        values = np.asarray(values)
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
    return Survey(True, levels, total, mean, squares, sample)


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
    numeric = all(s.numeric for s in surveys)
    if not numeric and any(s.numeric for s in surveys):
        raise DataError(f"{name} holds numbers in some partitions and text in others.")
    levels: Any = None
    if all(s.levels is not None for s in surveys):
        levels = Counter()
        for part in surveys:
            levels.update(part.levels)
    if not numeric:
        if role == "continuous":
            raise DataError(f"{name} cannot be continuous: it holds {listing(levels)}.")
        _check_labels(name, list(levels), role)
        return _discrete(name, levels, 0.0, 1.0)
    total = sum(s.weight for s in surveys)
    center = sum(s.weight * s.mean for s in surveys) / total
    scale = (sum(s.squares + s.weight * (s.mean - center) ** 2 for s in surveys) / total) ** 0.5
    if levels is not None and _is_discrete(levels, role):
        return _discrete(name, levels, center, scale or 1.0)
    if role == "treatment":
        raise DataError(
            f"The treatment {name} is continuous, and only discrete treatments are supported. "
            f"Group its values, or if they are levels pass discrete=[{name!r}]."
        )
    if role == "discrete":
        raise DataError(f"{name} has over {MOST_LEVELS:,} values, too many to be discrete.")
    sample = np.sort(np.concatenate([s.sample for s in surveys]))
    quantiles = sample[np.linspace(0, len(sample) - 1, 41).round().astype(int)]
    scale = scale or 1.0
    return Column(name, None, (), center, scale, tuple((quantiles - center) / scale))


def _is_discrete(levels: dict[Any, float], role: Role) -> bool:
    if len(levels) > _LEVELS_SOUGHT[role]:
        return False
    if len(levels) <= FEW_LEVELS or role in ("levels", "discrete", "label"):
        return True
    # Whole numbers are codes if none is rare; a count or a score has a thin tail.
    average = sum(levels.values()) / len(levels)
    even = min(levels.values()) >= average / 5 and average >= 20
    return all(float(v).is_integer() for v in levels) and (even or role == "treatment")


def _check_labels(name: str, labels: list[Any], role: Role) -> None:
    if role == "label":
        return
    if len(labels) > MOST_LEVELS:
        raise DataError(
            f"{name} has {len(labels):,} different labels ({listing(labels, 3)}); "
            f"the limit is {MOST_LEVELS:,}. If these are numbers, convert them."
        )
    spellings = Counter(map(plain, labels))
    if alike := [v for v in labels if spellings[plain(v)] > 1]:
        warn(
            f"{name} has labels that differ only in case or type: {listing(map(repr, alike))}. "
            "They are kept as separate levels; recode them if they mean the same."
        )


def _discrete(name: str, levels: dict[Any, float], center: float, scale: float) -> Column:
    order = sorted(levels, key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, plain(v)))
    total = sum(levels.values())
    labels = tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in order)
    column = Column(name, labels, tuple(levels[v] / total for v in order), center, scale)
    numbers = column.numbers()
    if numbers is not None and (np.diff(numbers) < 0).any():
        raise DataError(f"{name} mixes numbers with yes or no: {listing(map(repr, labels))}.")
    return column
