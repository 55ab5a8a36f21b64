"""Cells that are empty by design: after dropout, after an event, or for a test not done."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, Notice, listing
from pyroverma.graph.mixed import MixedGraph
from pyroverma.read.at_risk import Ending, ending_of
from pyroverma.read.meaning import Array
from pyroverma.read.schema import absent
from pyroverma.read.succession import succession
from pyroverma.read.text import TRUTH_VALUES, plain

Arrays = Mapping[str, Array]
NOT_DONE = "not done"


@dataclass(frozen=True)
class Design:
    """What the question says of the columns.

    `losses` are 1 for those who are lost, and `events` may be a risk curve. `columns` gives each
    vertex of `graph` its own. `tests` gives a column its parents. `flags` gives an outcome that
    may be missing the name of a new column, which is 1 where it is.

    `asked` gives each event the label whose probability is wanted, if one was named. That label
    ends follow-up; or with `survival`, any other does. Either way what ends it is recoded as 1.
    """

    losses: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    graph: MixedGraph | None = None
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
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
    """What `Gaps.of` must know of the values. The counts add up over partitions."""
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
    for loss in design.losses:
        last, kept = design.outcomes[-1], equals(arrays[loss], 0)
        hole, over = holes.get(last, nowhere), equals(arrays[last], 1) & bool(design.events)
        found["kept and blank", loss] = int((kept & hole).sum())
        found["kept and seen", loss] = int((kept & ~hole & ~over).sum())
        found["lost and seen", loss] = int((equals(arrays[loss], 1) & ~hole & ~over).sum())
    ended = np.logical_or.reduce(
        [nowhere, *(equals(arrays[m], 1) for m in design.losses + design.events)]
    )
    found.update({("open", name): int((hole & ~ended).sum()) for name, hole in holes.items()})
    for result, tests in design.tests.items():
        for test in tests:
            untested, hole = equals(arrays[test], 0), holes.get(result, nowhere)
            found["untested", test, result] = int((untested & hole).sum())
            found["filled", test, result] = int((untested & ~hole & ~ended).sum())
    return found


def _after(design: Design, counts: Counter[tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """With no counts, this is the order that the graph and the names state."""
    if design.graph is None or not design.losses + design.events:
        return {}
    columns = design.columns
    owner = {name: v for v in design.graph.vertices for name in columns[v]}

    def empties(marker: str, name: str) -> bool:
        """Whether it is blank for all who end there, or for some of them and no one who stays."""
        blank = counts["after", marker, name]
        return blank > 0 and (blank == counts["first", marker] or not counts["open", name])

    markers = design.losses + design.events
    emptied = {(owner[m], v) for m in markers for name, v in owner.items() if empties(m, name)}
    groups = (design.losses, design.events, design.outcomes)
    losses, events, outcomes = ([owner[name] for name in group] for group in groups)
    found = succession(design.graph, losses, events, outcomes, emptied)
    return {
        columns[m][0]: tuple(c for v in later for c in columns[v]) for m, later in found.items()
    }


@dataclass(frozen=True)
class Gaps:
    """`after` gives each loss and each event of a risk curve, in order of time, the columns that
    follow it. They are not read for those who end there. `tested` gives a result its test.
    """

    design: Design = field(default_factory=Design)
    after: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    tested: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def of(design: Design, counts: Counter[tuple[str, ...]]) -> "Gaps":
        for loss in design.losses:
            if counts["other", loss]:
                raise DataError(
                    f"{loss} is in censoring=, so it must be 1 for those lost, and else 0."
                )
        if opposite := [
            f"{loss} = 0"
            for loss in design.losses
            if counts["kept and blank", loss]
            and counts["lost and seen", loss]
            and not counts["kept and seen", loss]
        ]:
            raise DataError(
                f"No one with {listing(opposite, 4, ' or ')}, which means not lost, is seen to the "
                "end. A column in censoring= must be coded 1 for those lost. For columns that are "
                "1 for those still observed, use pv.Cohort(..., followed=)."
            )
        unseen = bool(design.asked) and not counts["asked",]
        if unseen or any(counts[kind, y] for y in design.events for kind in ("other", "recovered")):
            design = replace(design, events=(), asked={}, survival=False)
        tested = {
            result: test
            for result, tests in design.tests.items()
            for test in tests
            if counts["untested", test, result] and not counts["filled", test, result]
        }
        return Gaps(design, _after(design, counts), tested)

    @property
    def events(self) -> tuple[str, ...]:
        return self.design.events

    @property
    def losses(self) -> tuple[str, ...]:
        return (*self.design.losses, *self.design.flags.values())

    def _ends(self, arrays: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        """Each loss and event in turn, with those who are at risk of it and end there."""
        size, found = len(next(iter(arrays.values()))), dict[str, np.ndarray]()
        for marker in self.after:
            marks, lost = equals(arrays[marker], 1).astype(float), marker in self.design.losses
            ending = ending_of(size, lost=marks) if lost else ending_of(size, event=marks)
            found[marker] = ending != Ending.NONE
            for earlier in (m for m in found if marker in self.after[m]):
                found[marker] &= ~found[earlier]
            yield marker, found[marker]

    def fill(self, arrays: Arrays) -> tuple[dict[str, Array], dict[str, np.ndarray]]:
        """The columns with what the design implies filled in, and the gaps that it leaves open."""
        filled, excused = self.design.recoded(arrays), dict[str, np.ndarray]()
        ends = dict(self._ends(filled))
        for result, test in self.tested.items():
            filled[result] = _with(filled[result], equals(arrays[test], 0), 0)
        for marker, ended in ends.items():
            excused |= {name: excused.get(name, False) | ended for name in self.after[marker]}
        filled |= {name: _without(filled[name], ended) for name, ended in excused.items()}
        happened = np.zeros(len(next(iter(arrays.values()))), bool)
        for event in self.events:
            filled[event] = _with(filled[event], happened, 1)
            happened = equals(filled[event], 1)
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

    def unread(self, arrays: Arrays) -> Counter[tuple[str, str]]:
        """How many rows record an event after a loss, by the loss and the first such event."""
        recoded, found = self.design.recoded(arrays), Counter[tuple[str, str]]()
        for loss, rows in self._ends(recoded):
            for event in self.events if loss in self.design.losses else ():
                if event in self.after[loss]:
                    has = equals(recoded[event], 1)
                    found[loss, event], rows = int((rows & has).sum()), rows & ~has
        return +found

    def event(self, named: Any) -> Any:
        """The label whose probability is wanted, as the outcomes are now coded."""
        return (0 if self.design.survival else None) if self.design.asked else named

    def notes(self) -> list[str]:
        stated = _after(self.design, Counter())
        placed = {
            name: marker
            for marker, later in self.after.items()
            for name in later
            if name not in stated[marker]
        }
        order = (
            "Taken to come later, as they are blank for those who end there, though the graph does "
            f"not say: {listing((f'{name} after {m}' for name, m in placed.items()), 12)}."
        )
        shown = listing((f"{result} where {test} is 0" for result, test in self.tested.items()), 12)
        untested = f"Empty by design, and read as 0 or {NOT_DONE!r}: {shown}."
        return [order] * bool(placed) + [untested] * bool(self.tested)


def about_unread(unread: Counter[tuple[str, str]]) -> list[Notice]:
    shown = (f"{event} after {loss} in {count:,} rows" for (loss, event), count in unread.items())
    text = (
        f"An event is recorded at or after a loss ({listing(shown)}). It is not counted. If the "
        "event came first, they should not be marked as lost."
    )
    return [Notice(text)] * bool(unread)


def _without(values: Array, where: np.ndarray) -> Array:
    """The column with some rows missing."""
    if isinstance(values, pd.Categorical):
        return pd.Categorical.from_codes(np.where(where, -1, values.codes), dtype=values.dtype)
    return np.where(where, np.nan, values) if where.any() else values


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
