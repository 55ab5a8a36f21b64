"""How long each person is followed, and how that ends. Every layout comes down to this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import NEITHER
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.read.at_risk import Ending as Ending
from pyroverma.read.at_risk import ending_of

MOST_VISITS = 1000

# What a layout must know of the whole table. Those of blocks of people are joined by union.
Facts = dict[str, set[Any]]
# For each of a wide table's columns by visit: its variable, its step, and the column before it.
Spread = Mapping[Any, tuple[str, int, Any]]


class Names(NamedTuple):
    """What a graph calls the three endings."""

    lost: str = "lost"
    competing: str | None = None
    event: str | None = None


@dataclass(frozen=True)
class FollowUp:
    """Person p is at risk at `count[p]` visits, of which the last ends in `final[p]`.

    The measurements at their step s are in row `source[head[p] + s]` of `table`; -1 is no row.
    `baseline` has a row for each person, and `spread` names its columns that `table` repeats.
    """

    ids: pd.Index
    visits: tuple[Any, ...]
    count: np.ndarray
    final: np.ndarray
    head: np.ndarray
    source: np.ndarray
    table: pd.DataFrame
    attrs: Mapping[Any, Any]
    remarks: list[Remark]
    elapsed: np.ndarray | None = None
    every: float | None = None
    baseline: pd.DataFrame = field(default_factory=pd.DataFrame)
    spread: Spread = field(default_factory=dict)


@dataclass(frozen=True)
class Records:
    """Rows in order of person and step, with no repeat. `marks` has those of `Names` that exist.

    `place(person, step)` names a visit in the user's terms, and `column(mark, step)` a column.
    """

    person: np.ndarray
    step: np.ndarray
    marks: Mapping[str, np.ndarray]
    place: Callable[[int, int], str]
    column: Callable[[str, int], str]

    def at(self, row: int) -> str:
        return self.place(int(self.person[row]), int(self.step[row]))

    def cell(self, mark: str) -> Callable[[int], str]:
        return lambda row: f"{self.column(mark, int(self.step[row]))} for {self.at(row)}"

    def first(self, mask: np.ndarray) -> np.ndarray:
        """Each person's first row in the mask; past the last row if they have none."""
        return first_of(self.person, mask, int(self.person[-1]) + 1)

    def once(self, mask: np.ndarray) -> np.ndarray:
        """The first row in the mask of each person who has one."""
        rows = self.first(mask)
        return rows[rows < len(mask)]


def first_of(person: np.ndarray, mask: np.ndarray, n: int) -> np.ndarray:
    """Each person's first row in the mask; the number of rows if they have none."""
    found, rows = np.full(n, len(mask)), np.flatnonzero(mask)
    np.minimum.at(found, person[rows], rows)
    return found


def bounds(person: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each person's first and last row, where rows are in order of person."""
    head = np.flatnonzero(np.diff(person, prepend=-1))
    return head, np.append(head[1:], len(person)) - 1


def follow(
    records: Records, most: int, skipped: str, padded: bool = False
) -> tuple[np.ndarray, np.ndarray, list[Remark]]:
    """Each person's last row at risk and its ending. Faults past `most` visits do not matter.

    In a `padded` table everyone has every visit, so rows after the end are nothing to remark on.
    """
    person, size = records.person, len(records.person)
    ending, tail = ending_of(size, **records.marks), bounds(person)[1]
    marked = np.logical_or.reduce([np.zeros(size, bool), *(m >= 1 for m in records.marks.values())])
    end = np.minimum(records.first(marked), tail)
    holes = _holes(records, (ending == Ending.LOST) & ~marked, end)
    if skipped == "blank":
        ending[holes] = Ending.NONE
    end = np.minimum(records.first(ending != Ending.NONE), end)
    remarks = _about_holes(records, holes & (records.step < most), skipped)
    jumps = np.append((np.diff(records.step) > 1) & (np.diff(person) == 0), False)
    before = records.first(jumps)
    remarks += _about_skips(records, before[before < end], most, skipped)
    if skipped != "blank":
        end = np.minimum(before, end)
    kept = records.step[end] < most
    _require_marks(records, end[kept])
    if not padded:
        fact, then = "Rows go on after an event or a loss", "The later ones are not read."
        remarks += Remark.about(end[kept & (end < tail) & (end != before)], records.at, fact, then)
    if "event" in records.marks:
        remarks += _about_events(records, ending, end, kept)
    return end, np.where(ending[end] == Ending.NONE, Ending.LEFT, ending[end]), remarks


def _holes(records: Records, blank: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The blank outcomes of those at risk that are followed by a recorded one."""
    if not blank.any():
        return blank
    known = ~np.isnan(records.marks["event"]) | (records.marks.get("competing", 0) == 1)
    row, last = np.arange(len(blank)), np.full(len(end), -1)
    known &= row <= end[records.person]
    np.maximum.at(last, records.person[known], row[known])
    return blank & (row < last[records.person])


def _about_holes(records: Records, holes: np.ndarray, skipped: str) -> list[Remark]:
    rows, fact = records.once(holes), "An outcome is blank, though a later one is recorded"
    if skipped == "raise":
        advice = (
            "Write 0 if there was no event. Or skipped='lost' (--skipped lost) counts the person "
            "as lost there."
        )
        refuse(rows, records.cell("event"), fact, advice)
    then = "It is read as no event." if skipped == "blank" else "They count as lost from there."
    return Remark.about(rows, records.cell("event"), fact, then, warns=True)


def _about_skips(records: Records, before: np.ndarray, most: int, skipped: str) -> list[Remark]:
    def name(row: int) -> str:
        place = records.place(int(records.person[row]), int(records.step[row]) + 1)
        return " misses ".join(place.rsplit(" at ", 1))

    rows, fact = before[records.step[before] + 1 < most], "Some people skip a visit and come back"
    if skipped == "raise":
        advice = (
            "skipped='lost' (--skipped lost) counts them as lost from there. A Cohort keeps them "
            "with skipped='blank'; or if each person has times of their own, give it time=, "
            "every= and until= in place of visit=."
        )
        refuse(rows, name, fact, advice)
    then = (
        "Its columns are empty. skipped='lost' (--skipped lost) ends their rows there."
        if skipped == "blank"
        else "They count as lost from there, and their later rows are not read."
    )
    return Remark.about(rows, name, fact, then, warns=True)


def _require_marks(records: Records, last: np.ndarray) -> None:
    """Refuse a mark that is neither yes nor no, unless an earlier one made it moot."""
    for mark in Names._fields:
        if mark in records.marks:
            values = records.marks[mark][last]
            fact = "A column that says how a visit ends must be 0 or 1, or yes or no, unlike"
            advice = "Recode it. A code for a missing value goes in missing_values=."
            refuse(last[values == NEITHER], records.cell(mark), fact, advice)
            last = last[values != 1]


def _about_events(
    records: Records, ending: np.ndarray, end: np.ndarray, kept: np.ndarray
) -> list[Remark]:
    marks, last, row = records.marks, end[kept], np.arange(len(ending))
    event, cell = marks["event"], records.cell("event")
    lost = kept & (ending[end] == Ending.LOST)
    late = records.once((event == 1) & (row >= np.where(lost, end, len(row))[records.person]))

    def after_loss(row: int) -> str:
        return (
            f"{cell(row)}, who is lost at {records.at(end[records.person[row]]).split(' at ')[-1]}"
        )

    then = "It is not counted. If they were followed until then, they should not be marked as lost."
    found = Remark.about(late, after_loss, "An event is recorded at or after a loss", then, True)
    both = last[(ending[last] == Ending.COMPETING) & (event[last] == 1)]
    fact = "An event is recorded together with a competing event"
    found += Remark.about(both, cell, fact, "The competing event is taken to come first.", True)
    blank = end[lost][marks["lost"][end[lost]] != 1] if "lost" in marks else end[lost]
    odd = not (event == 0).any() or ("lost" in marks and bool((marks["lost"][blank] == 0).any()))
    then = "They count as lost at that visit. If a blank means no event, write 0."
    return found + Remark.about(blank, cell, "An outcome is blank, with no loss marked", then, odd)
