"""A table with a row for each visit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells, opposite, shown
from pyroverma.cohort.endings import MOST_VISITS, Facts, FollowUp, Names, Records, bounds, follow
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.errors import DataError, listing
from pyroverma.read import dates
from pyroverma.read.text import plain

_NUMBERED = re.compile(r"(\D*?)(\d+)(\D*)")


@dataclass(frozen=True)
class Long:
    """`marks` gives those of `Names` that the table has their columns. `order` lists the labels."""

    id: Any
    visit: Any
    marks: Mapping[str, Any] = field(default_factory=dict)
    most: int | None = None
    order: tuple[Any, ...] = ()
    from_entry: bool = False
    skipped: str = "raise"
    followed: bool = False

    @property
    def names(self) -> Names:
        return Names(**{mark: str(column) for mark, column in self.marks.items()})

    @property
    def times(self) -> tuple[Any, ...]:
        return (self.visit,)

    @property
    def exact(self) -> tuple[Any, ...]:
        return self.id, self.visit

    def place(self, cells: Cells) -> "Visits":
        person, ids = cells.people(self.id)
        cells.require(self.visit, self.id)
        code, times, labels = self._times(cells)
        key = person * len(times) + code
        order = np.argsort(key, kind="stable")
        person, code = person[order], code[order]

        def name(row: int) -> str:
            return f"{self.id} {ids[person[row]]} at {self.visit} {labels[code[row]]}"

        again = np.flatnonzero(np.diff(key[order]) == 0)
        refuse(again, name, "Some visits are repeated", "Keep one row for each.")
        marks = {mark: cells.marks(column)[order] for mark, column in self.marks.items()}
        if self.followed:
            marks["lost"] = opposite(marks["lost"])
        least, calendar = (
            times[0],
            np.array(labels, dtype=object)[code] if self.from_entry else None,
        )
        if self.from_entry:
            since = np.round(times[code] - times[code[bounds(person)[0]]][person], 9)
            code, times = pd.factorize(since, sort=True)
            labels = [None] * len(times)
        return Visits(self, cells, ids, order, person, code, times, labels, marks, least, calendar)

    def _times(self, cells: Cells) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """Each row's place among the visits that occur; numbers that order them; their labels."""
        code, found = pd.factorize(cells.frame[self.visit])
        distinct = Cells(pd.DataFrame({self.visit: found}), cells.attrs)
        times, labels = self._ordered(distinct, [shown(v) for v in found])
        times, first, place = np.unique(times, return_index=True, return_inverse=True)
        return place[code], times, [labels[i] for i in first]

    def _ordered(self, distinct: Cells, labels: list[Any]) -> tuple[np.ndarray, list[Any]]:
        dtype = distinct.frame[self.visit].dtype
        if order := self.order or (tuple(dtype.categories) if getattr(dtype, "ordered", 0) else ()):
            places = {plain(shown(label)): i for i, label in enumerate(order)}
            if strays := [label for label in labels if plain(label) not in places]:
                raise DataError(f"{self.visit} has {listing(map(repr, strays))}, not in visits=.")
            times = np.array([places[plain(label)] for label in labels])
            return times + 1.0, [shown(order[i]) for i in times]
        parts = [_NUMBERED.fullmatch(plain(v)) if isinstance(v, str) else None for v in labels]
        forms = {part and (part[1], part[3]) for part in parts}
        if len(forms) == 1 and (form := forms.pop()) and form[0][:1].isalpha():
            return np.array([float(part[2]) for part in parts if part]), labels
        numbers, unit = distinct.numbers(self.visit)
        if numbers is None:
            raise DataError(
                f"The order of the visits in {self.visit} ({listing(labels)}) is not clear. Number "
                "them, or make the column an ordered Categorical. A Cohort also takes the labels "
                "in order, as visits=[...]."
            )
        numbers = np.round(numbers.astype(np.float64), 9)
        if unit == dates.DAYS:
            return numbers, [str(d).removesuffix(" 00:00:00") for d in dates.as_dates(numbers)]
        return numbers, [shown(v) for v in numbers]


@dataclass(frozen=True)
class Visits:
    """The table's rows in order of person and visit. `code` indexes `times` and `labels`.

    If visits are counted from entry, `calendar` has each row's visit as it was written.
    """

    layout: Long
    cells: Cells
    ids: pd.Index
    order: np.ndarray
    person: np.ndarray
    code: np.ndarray
    times: np.ndarray
    labels: Sequence[Any]
    marks: Mapping[str, np.ndarray]
    least: float
    calendar: np.ndarray | None

    def facts(self) -> Facts:
        head, tail = bounds(self.person)
        found: Facts = {
            "visits": set(zip(self.times.tolist(), self.labels)),
            "least": {float(self.least)},
            "changes": set(),
        }
        for mark, values in self.marks.items():
            one = values == 1
            if (one != one[head][self.person]).any():
                found["changes"].add(mark)
            repeats = one[head] & (tail > head)
            found[f"{mark} repeats until"] = set(np.unique(self.times[self.code[tail[repeats]]]))
        return found

    def follow(self, facts: Facts) -> FollowUp:
        records, visits = self.records(facts)
        head, layout = bounds(self.person)[0], self.layout
        refuse(
            head[records.step[head] > 0],
            records.at,
            f"Some people enter late, after {layout.visit} {visits[0]}. Their first rows are",
            "Pass origin='entry' (--origin entry) to count each person's visits from their first.",
        )
        marks, remarks, last = dict(self.marks), [], max(time for time, _ in facts["visits"])
        for mark in marks.keys() - facts["changes"]:
            if until := facts[f"{mark} repeats until"]:
                # If none of them stops early, their last row does not say when it happened either.
                stops = min(until) < last
                marks[mark] = self.on_last_rows(mark) if stops else marks[mark]
                fact = f"{layout.marks[mark]} is the same on all of each person's rows"
                then = (
                    f"A 1 counts at their {'last' if stops else 'first'} visit. If that is wrong, "
                    "make it 1 only from the visit at which it happens."
                )
                remarks.append(Remark(fact, then, warns=True))
        return self.walk(replace(records, marks=marks), visits, remarks + self._spacing(facts))

    def records(self, facts: Facts) -> tuple[Records, tuple[Any, ...]]:
        """The rows on the schedule that the whole table has, and that schedule."""
        layout, schedule = self.layout, dict(sorted(facts["visits"], key=lambda v: (v[0], str(v))))
        if len(schedule) > MOST_VISITS and not layout.most:
            raise DataError(
                f"{layout.visit} has {len(schedule):,} values, and the limit is {MOST_VISITS:,} "
                "visits. If they are times, give time=, every= and until= in place of visit=."
            )
        start = int(min(facts["least"]) != 0)
        visits = tuple(
            range(start, start + len(schedule)) if layout.from_entry else schedule.values()
        )
        step = np.searchsorted(list(schedule), self.times)[self.code]

        def place(person: int, at: int) -> str:
            who = f"{layout.id} {self.ids[person]}"
            if self.calendar is None:
                return f"{who} at {layout.visit} {visits[at]}"
            entry = self.calendar[np.searchsorted(self.person, person)]
            return f"{who} at visit {visits[at]} (counted from {layout.visit} {entry})"

        return Records(self.person, step, self.marks, place, lambda m, _: layout.marks[m]), visits

    def on_last_rows(self, mark: str) -> np.ndarray:
        """A mark that is repeated on all of a person's rows, kept on their last alone."""
        values, tail = self.marks[mark], bounds(self.person)[1]
        found = np.where(values == 1, 0, values)
        found[tail] = values[tail]
        return found

    def walk(self, records: Records, visits: tuple[Any, ...], remarks: list[Remark]) -> FollowUp:
        layout, most = self.layout, self.layout.most or len(visits)
        end, final, said = follow(records, most, layout.skipped)
        count, head, source = records.step[end] + 1, bounds(self.person)[0], self.order
        if (count != end - head + 1).any():  # some visits have no row
            room = np.minimum(count, most)
            head, source = np.cumsum(room) - room, np.full(room.sum(), -1)
            read = records.step < room[self.person]
            source[(head[self.person] + records.step)[read]] = self.order[read]
        table = self.cells.frame.drop(columns=[layout.id, layout.visit, *layout.marks.values()])
        attrs = self.cells.attrs
        return FollowUp(
            self.ids, visits[:most], count, final, head, source, table, attrs, remarks + said
        )

    def _spacing(self, facts: Facts) -> list[Remark]:
        times = sorted({time for time, _ in facts["visits"]})[: self.layout.most]
        steps, labels = np.diff(times), dict(facts["visits"])
        if np.allclose(steps, steps[:1]) or any(isinstance(v, str) for v in labels.values()):
            return []
        fact = f"The values of {self.layout.visit} are unevenly spaced"
        return [Remark(fact, "Each counts as one visit, however long it is.")]
