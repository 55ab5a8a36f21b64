"""Cells that are empty by design: after dropout, after an event, or for a test not done."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing
from pyroverma.read.meaning import Array
from pyroverma.read.schema import absent
from pyroverma.read.text import TRUTH_VALUES, plain

Arrays = Mapping[str, Array]
NOT_DONE = "not done"


@dataclass(frozen=True)
class Design:
    """What the question says of the columns.

    `losses` are 1 for those who are lost, and `events` may be a risk curve. `before` gives each
    of those the columns that cannot follow it. `tests` gives a column its parents. `flags` gives
    an outcome that may be missing the name of a new column, which is 1 where it is.

    `asked` gives each event the label whose probability is wanted, if one was named. That label
    ends follow-up; or with `survival`, any other does. Either way what ends it is recoded as 1.
    """

    losses: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    before: Mapping[str, frozenset[str]] = field(default_factory=dict)
    tests: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)
    asked: Mapping[str, Any] = field(default_factory=dict)
    survival: bool = False

    def recoded(self, arrays: Arrays) -> dict[str, Array]:
        found = dict(arrays)
        for name, label in self.asked.items():
            ends, hole = equals(arrays[name], label) != self.survival, absent(arrays[name])
            found[name] = np.where(False if hole is None else hole, np.nan, ends)
        return found


def _meant(label: Any) -> Any:
    """A label as a number, if it is one or is yes or no."""
    if isinstance(label, Real):
        return label
    try:
        return float(TRUTH_VALUES.get(plain(label), label))
    except (TypeError, ValueError):
        return plain(label)


def equals(values: Array, label: Any) -> np.ndarray:
    """Where a column has a label. Case is free, and 1 and 0 stand for yes and no."""
    wanted = _meant(label)
    if isinstance(values, pd.Categorical):
        return np.array([*(_meant(v) == wanted for v in values.categories), False])[values.codes]
    return np.zeros(len(values), bool) if isinstance(wanted, str) else np.asarray(values == wanted)


def tally(arrays: Arrays, design: Design) -> Counter[tuple[str, ...]]:
    """The counts from which `Gaps.learn` sees the pattern. They add up over partitions."""
    found: Counter[tuple[str, ...]] = Counter()
    found["asked",] = sum(int(equals(arrays[y], label).sum()) for y, label in design.asked.items())
    arrays = design.recoded(arrays)
    holes = {name: mask for name, values in arrays.items() if (mask := absent(values)) is not None}
    nowhere = np.zeros(len(next(iter(arrays.values()))), bool)
    for group in (design.losses, design.events):
        earlier = nowhere
        for marker in group:
            one, zero = equals(arrays[marker], 1), equals(arrays[marker], 0)
            found["other", marker] = int((~(one | zero | holes.get(marker, nowhere))).sum())
            found["recovered", marker] = int((earlier & zero).sum())
            first, earlier = one & ~earlier, earlier | one
            found["first", marker] = int(first.sum())
            found.update({("after", marker, n): int(m[first].sum()) for n, m in holes.items()})
    ended = np.logical_or.reduce(
        [nowhere, *(equals(arrays[m], 1) for m in design.losses + design.events)]
    )
    for result, tests in design.tests.items():
        for test in tests:
            untested, hole = equals(arrays[test], 0), holes.get(result, nowhere)
            found["untested", test, result] = int((untested & hole).sum())
            found["filled", test, result] = int((untested & ~hole & ~ended).sum())
    return found


@dataclass(frozen=True)
class Gaps:
    """`after` gives each loss and each event of a risk curve the columns that it leaves empty.

    `tested` gives the result of a test the test itself.
    """

    design: Design = field(default_factory=Design)
    after: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    tested: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def learn(design: Design, names: Sequence[str], counts: Counter[tuple[str, ...]]) -> "Gaps":
        for loss in design.losses:
            if counts["other", loss]:
                raise DataError(
                    f"{loss} is in censoring=, so it must be 1 for those lost, and else 0."
                )
        unseen = bool(design.asked) and not counts["asked",]
        if unseen or any(counts[kind, y] for y in design.events for kind in ("other", "recovered")):
            design = replace(design, events=(), asked={}, survival=False)
        after = {}
        for marker in design.losses + design.events:
            rows, free = (
                counts["first", marker],
                (n for n in names if n not in design.before[marker]),
            )
            # A few who are lost may still be known to have died, so most is enough.
            after[marker] = tuple(n for n in free if 0 < rows < 2 * counts["after", marker, n])
        tested = {
            result: test
            for result, tests in design.tests.items()
            for test in tests
            if counts["untested", test, result] and not counts["filled", test, result]
        }
        return Gaps(design, after, tested)

    @property
    def events(self) -> tuple[str, ...]:
        return self.design.events

    @property
    def losses(self) -> tuple[str, ...]:
        return (*self.design.losses, *self.design.flags.values())

    def fill(self, arrays: Arrays) -> tuple[dict[str, Array], dict[str, np.ndarray]]:
        """The columns with what the design implies filled in, and the gaps that it leaves open."""
        filled, excused = self.design.recoded(arrays), dict[str, np.ndarray]()
        for result, test in self.tested.items():
            filled[result] = _with(filled[result], equals(arrays[test], 0), 0)
        happened = np.zeros(len(next(iter(arrays.values()))), bool)
        for event in self.events:
            filled[event] = _with(filled[event], happened, 1)
            happened = equals(filled[event], 1)
        for marker, later in self.after.items():
            ended = equals(filled[marker], 1)
            excused |= {name: excused.get(name, False) | ended for name in later}
        unexplained = {}
        for name, values in list(filled.items()):
            hole = absent(values)
            hole = None if hole is None else hole & ~excused.get(name, np.False_)
            if name in self.design.flags:
                filled[self.design.flags[name]] = (
                    np.zeros_like(happened) if hole is None else hole
                ).astype(np.int8)
            elif hole is not None and hole.any():
                unexplained[name] = hole
        return filled, unexplained

    def lost(self, filled: Arrays) -> dict[str, np.ndarray]:
        """The rows that are first lost at each loss, and those that lack each outcome."""
        found, earlier = {}, np.zeros(len(next(iter(filled.values()))), bool)
        for loss in self.design.losses:
            found[loss] = equals(filled[loss], 1) & ~earlier
            earlier |= found[loss]
        return found | {flag: equals(filled[flag], 1) for flag in self.design.flags.values()}

    def event(self, named: Any) -> Any:
        """The label whose probability is wanted, as the outcomes are now coded."""
        return (0 if self.design.survival else None) if self.design.asked else named

    def notes(self) -> list[str]:
        shown = listing((f"{result} where {test} is 0" for result, test in self.tested.items()), 12)
        return [f"Empty by design, and read as 0 or {NOT_DONE!r}: {shown}."] * bool(self.tested)


def _with(values: Array, where: np.ndarray, number: int) -> Array:
    """The column with its missing values in some rows set to 0 or 1, or to no or yes."""
    hole = absent(values)
    if hole is None:
        return values
    if not isinstance(values, pd.Categorical):
        return np.where(where & hole, number, values)
    same = np.flatnonzero(equals(pd.Categorical(values.categories, values.categories), number))
    label = values.categories[same[0]] if len(same) else NOT_DONE if number == 0 else 1
    values = values.copy() if label in values.categories else values.add_categories([label])
    values[where & hole] = label
    return values
