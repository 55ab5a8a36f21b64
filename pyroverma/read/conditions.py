"""Conditions as a file writes them, such as `cd4[t] < 350 and sex == female`. None is run."""

import operator
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.policies import VISIT, reference
from pyroverma.ask.rules import VALUE_LABELS, Fault
from pyroverma.errors import OptionError, suggest
from pyroverma.read.text import as_number, matching, unaliased

_SIGNS = {
    "==": (operator.eq, "is"),
    "!=": (operator.ne, "is not"),
    "<=": (operator.le, "is at most"),
    ">=": (operator.ge, "is at least"),
    "<": (operator.lt, "is below"),
    ">": (operator.gt, "is above"),
}
_SPELLINGS = {"=": "==", "≠": "!=", "≤": "<=", "≥": ">="}
_QUOTED = r"`[^`]*`|\"[^\"]*\"|(?<!\w)'[^']*'"
_SIDE = rf"(?:{_QUOTED}|[^=!<>≠≤≥])++"
_COMPARISON = re.compile(rf"({_SIDE})(==|!=|<=|>=|[=<>≠≤≥])({_SIDE}!*)")
_EMPTINESS = re.compile(r"(.+) is (not )?empty")


@dataclass(frozen=True)
class Comparison:
    """Of a column with a `value`, with an `other` column, or, given neither, with emptiness."""

    name: str
    sign: str
    value: Any = None
    other: str | None = None

    @property
    def words(self) -> str:
        against = "empty" if self.value is None else shown(self.value)
        right = spoken(self.other) if self.other else against
        return f"{spoken(self.name)} {_SIGNS[self.sign][1]} {right}"

    def holds(self, rows: pd.DataFrame) -> np.ndarray:
        """An empty value, such as the result of a test not done, meets no comparison."""
        column, compare = rows[self.name], _SIGNS[self.sign][0]
        known = column.notna().to_numpy()
        if self.other:
            left, right = column, rows[self.other]
            if "O" in (left.dtype.kind, right.dtype.kind):
                self._require_equality(left.dropna().unique())
                left, right = left.astype(object), right.astype(object)
            return known & (right.notna() & compare(left, right)).to_numpy(bool)
        if self.value is None:
            return compare(known, False)
        value = unaliased(self.value, rows.attrs.get(VALUE_LABELS, {}).get(self.name, {}).items())
        if column.dtype.kind == "O":
            return known & compare(self._is_label(column.astype("category"), value), True)
        if column.dtype.kind == "M":
            return known & compare(column, pd.Timestamp(str(value))).to_numpy(bool)
        numbers, number = column.to_numpy(float, na_value=np.nan), as_number(value)
        if number is not None:
            return known & compare(as_typed(numbers, number), number)
        if reference(self.name).lag is None or np.nan_to_num(numbers).any():
            raise Fault(f" compares {self.name}, which holds numbers, with {self.value!r}.")
        return known & (self.sign == "!=")  # before the first visit, where nothing has a label

    def _is_label(self, column: pd.Series, value: Any) -> np.ndarray:
        labels = column.cat.categories.tolist()
        self._require_equality(labels)
        found = matching(value, labels)
        if not found and reference(self.name).lag is None:  # else another visit may have it
            raise Fault(
                f" compares {self.name} with {self.value!r}, which is not among its labels. "
                + suggest(self.value, labels)
            )
        return np.isin(column.cat.codes, found)

    def _require_equality(self, labels: Any) -> None:
        if self.sign not in ("==", "!=") and len(labels):
            raise Fault(
                f" asks whether {self.words}, but it holds labels such as {labels[0]!r}, which "
                "have no order. Name each with ==, joined by `or`."
            )


def as_typed(numbers: np.ndarray, number: float) -> np.ndarray:
    """With `number` in place of its 32-bit form, which a user reads as `number`."""
    if float(number).is_integer() or abs(number) > np.finfo(np.float32).max:
        return numbers
    return np.where(numbers == float(np.float32(number)), number, numbers)


def shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def spoken(name: str) -> str:
    variable, lag = reference(name)
    if name == VISIT:
        return "the visit"
    return f"{variable} {lag} visit{'s' * (lag > 1)} earlier" if lag else variable


class Tally:
    """Whether any row has met each alternative of a condition, since it was last asked.

    A copy that goes to another process sees rows that this one never hears of, so a tally that
    has been copied says nothing.
    """

    def __init__(self) -> None:
        self.met: dict[str, bool] = {}
        self.whole = True

    def __reduce__(self) -> Any:
        self.whole = False
        return Tally, ()

    def taken(self) -> dict[str, bool]:
        found = self.met if self.whole else {}
        self.met, self.whole = {}, True
        return found


@dataclass(frozen=True)
class Condition:
    """Holds where all the comparisons of any one alternative do."""

    alternatives: tuple[tuple[Comparison, ...], ...]
    tally: Tally = field(compare=False, repr=False)

    @staticmethod
    def parse(text: Any, where: str, tally: Tally) -> "Condition":
        def comparison(part: str) -> Comparison:
            if found := _COMPARISON.fullmatch(part):
                name, value = found[1].strip().strip("`"), found[3].strip()
                sign = _SPELLINGS.get(found[2], found[2])
                if value[:1] == "`" or reference(value).lag is not None:
                    return Comparison(name, sign, other=value.strip("`"))
                return Comparison(name, sign, value.strip("'\""))
            if found := _EMPTINESS.fullmatch(part):
                return Comparison(found[1].strip(" `"), "!=" if found[2] else "==")
            raise OptionError(
                f"Cannot read the condition {text!r} for {where}. Write comparisons such as "
                "cd4 < 350, joined by `and` or `or`."
            )

        parts = [_split(part, "and") for part in _split(str(text), "or")]
        return Condition(tuple(tuple(map(comparison, part)) for part in parts), tally)

    @property
    def reads(self) -> list[str]:
        return [v for part in self.alternatives for c in part for v in (c.name, c.other) if v]

    @property
    def words(self) -> str:
        joint = ", or " if any(len(part) > 1 for part in self.alternatives) else " or "
        return joint.join(map(_words, self.alternatives))

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        found = np.zeros(len(rows), bool)
        for part in self.alternatives:
            here = np.logical_and.reduce([comparison.holds(rows) for comparison in part])
            if here.any():
                self.tally.met[_words(part)] = True
            else:
                self.tally.met.setdefault(_words(part), False)
            found |= here
        return found


def _words(part: tuple[Comparison, ...]) -> str:
    return " and ".join(comparison.words for comparison in part)


def _split(text: str, word: str) -> list[str]:
    """At each `word` outside quotes."""
    cuts = [m.span() for m in re.finditer(rf"{_QUOTED}|(\s{word}\s)", text) if m[1]]
    ends = [0, *(end for cut in cuts for end in cut), len(text)]
    return [text[start:stop].strip() for start, stop in zip(ends[::2], ends[1::2])]
