"""Dated measurements, or one row for each person, with a time and a status at which they end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells, shown
from pyroverma.cohort.endings import MOST_VISITS, Ending, Facts, FollowUp, Names, bounds, first_of
from pyroverma.cohort.interval import Interval
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.errors import DataError, listing
from pyroverma.read import dates
from pyroverma.read.files import COLUMN_LABELS
from pyroverma.read.text import as_truth, unaliased

_KINDS = {"competing": Ending.COMPETING, "event": Ending.EVENT}
_NEVER = dates.codes_as_days(["2099-01-01"])[0]  # files write 2099-12-31 or 9999-12-31 for it


@dataclass(frozen=True)
class Dated:
    """`values` gives "event" and "competing" their values of `status`.

    Time counts from 0 or from the one first date; or `from_entry`; or from the column `start`.
    """

    id: Any
    time: Any
    every: Interval
    until: Any
    status: Any = None
    values: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    most: int | None = None
    from_entry: bool = False
    start: Any = None

    @property
    def names(self) -> Names:
        return Names(**{kind: kind for kind in self.values})

    @property
    def times(self) -> tuple[Any, ...]:
        return tuple(c for c in (self.time, self.until) if c is not None)

    @property
    def exact(self) -> tuple[Any, ...]:
        return self.id, self.time

    def place(self, cells: Cells) -> "Timeline":
        person, ids = cells.people(self.id)
        times, unit = self._times(cells)
        time = times.get(self.time, np.zeros(len(person)))
        order = np.lexsort((time, person))
        person, time = person[order], time[order]

        def cell(column: Any, row: int) -> str:
            value = shown(cells.frame[column].iloc[order[row]])
            return f"{column} {str(value).removesuffix(' 00:00:00')}"

        def name(row: int, column: Any = None) -> str:
            who = f"{self.id or 'row'} {ids[person[row]]}"
            who += f" at {cell(self.time, row)}" if self.time is not None else ""
            return who if column is None else f"{who} has {cell(column, row)}"

        again = np.flatnonzero((np.diff(person) == 0) & (np.diff(time) == 0))
        advice = "Keep one row for each" + (", or name their time=." if self.time is None else ".")
        refuse(again, name, "Some rows are repeated", advice)
        head, rows = bounds(person)[0], _Rows(person, name)
        until = times[self.until][order]
        if self.time is not None and ((until == np.roll(time, -1)) | rows.last).all():
            until = until[rows.last][person]  # each row runs to the next one's start
        last = rows.constant(self.until, until)
        refuse(
            last[(until[last] >= _NEVER) & (unit == dates.DAYS)],
            lambda row: name(row, self.until),
            "A date seems to stand for never",
            "Give the date on which they were last known to have no event.",
        )
        if self.start is not None:
            origin = times[self.start][order][rows.constant(self.start, times[self.start][order])]
        else:
            origin = time[head] if self.from_entry or unit == dates.DAYS else np.zeros(len(head))
        end = self.every.count(origin, until[last], unit, self.until)
        fact = "Follow-up ends before it starts"
        refuse(last[end < 0], lambda row: name(row, self.until), fact, "Correct it.")
        at = self.every.count(origin[person], time, unit, self.until)
        at = np.zeros(len(person)) if self.time is None else at
        final = self._final(cells, order, rows)
        return Timeline(self, cells, ids, order, rows, at, end, final, origin, unit)

    def _times(self, cells: Cells) -> tuple[dict[Any, np.ndarray], str]:
        times, units = {}, {}
        if self.time is not None:
            cells.require(self.time, self.id)
        for column in (c for c in (self.time, self.until, self.start) if c is not None):
            numbers, units[column] = cells.numbers(column)
            if numbers is None:
                values = cells.frame[column].dropna().drop_duplicates().astype(str)
                odd = values[~values.str.contains(r"\d")]
                raise DataError(
                    f"{column} must hold numbers or dates, all written in one way. It has "
                    f"{listing(map(repr, odd if len(odd) else values), 4)}."
                )
            times[column] = numbers.astype(np.float64)
            if not units[column] and (days := dates.from_digits(times[column])) is not None:
                times[column], units[column] = days, dates.DAYS
        dated = [column for column, unit in units.items() if unit == dates.DAYS]
        if len(set(units.values()) - {""}) > 1 or 0 < len(dated) < len(units):
            held = (
                f"{c} holds {'dates' if c in dated else u or 'numbers'}" for c, u in units.items()
            )
            raise DataError(f"Times must be of one kind, but {listing(held, 3, ' and ')}.")
        if dated == [self.until]:
            raise DataError(
                f"{self.until} holds dates, so follow-up needs a date to start from. Name that "
                "column in origin= (--origin)."
            )
        return times, max(units.values())

    def _final(self, cells: Cells, order: np.ndarray, rows: "_Rows") -> np.ndarray:
        """How each person's follow-up ends. A status may be repeated, or be given at the end."""
        kind = np.full(len(order), float(Ending.LOST))
        if self.status is None:
            return kind[rows.last].astype(np.int8)
        for name, values in self.values.items():
            has = np.logical_or.reduce([cells.among(self.status, v) for v in values])[order]
            if (kind[has] != Ending.LOST).any():
                raise DataError(f"event= and competing= share a value of {self.status}.")
            kind[has] = _KINDS[name]
        kind[cells.frame[self.status].isna().to_numpy()[order]] = np.nan
        ended = first_of(rows.person, kind > Ending.LOST, rows.person[-1] + 1)
        earlier = (np.arange(len(kind)) < ended[rows.person]) & (ended < len(kind))[rows.person]
        kind[earlier] = np.nan
        return kind[rows.constant(self.status, kind)].astype(np.int8)


@dataclass(frozen=True)
class _Rows:
    """Rows in order of person and time, and how to name one, with or without a cell of it."""

    person: np.ndarray
    name: Callable[..., str]

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.person, append=-1) != 0

    def once(self, mask: np.ndarray) -> np.ndarray:
        rows = first_of(self.person, mask, self.person[-1] + 1)
        return rows[rows < len(mask)]

    def constant(self, column: Any, values: np.ndarray) -> np.ndarray:
        """The row that gives each person's one value."""
        known = ~np.isnan(values)
        first = first_of(self.person, known, self.person[-1] + 1)
        blank = np.flatnonzero(self.last)[first == len(values)]
        advice = "Fill it in: those with no event need it too."
        refuse(blank, self.name, f"{column} is missing for some people", advice)

        def both(row: int) -> str:
            return f"{self.name(first[self.person[row]], column)}, but {self.name(row, column)}"

        changes = self.once(known & (values != values[first][self.person]))
        refuse(changes, both, f"{column} changes within a person", "Give each person one value.")
        return first


@dataclass(frozen=True)
class Timeline:
    """Each row's time `at`, and each person's `end`, in intervals since their `origin`."""

    layout: Dated
    cells: Cells
    ids: pd.Index
    order: np.ndarray
    rows: _Rows
    at: np.ndarray
    end: np.ndarray
    final: np.ndarray
    origin: np.ndarray
    unit: str

    def facts(self) -> Facts:
        layout, cells = self.layout, self.cells
        given = [v for values in layout.values.values() for v in values]
        statuses = [] if layout.status is None else cells.frame[layout.status].dropna().unique()
        return {
            "origin": {float(self.origin.min())},
            "end": {float(self.end.max())},
            "between visits": {bool((self.at % 1).any() or (self.at < 0).any())},
            "statuses": {shown(v) for v in statuses},
            "met": {v for v in given if cells.among(layout.status, v).any()},
        }

    def follow(self, facts: Facts) -> FollowUp:
        layout, person = self.layout, self.rows.person
        visits = self._visits(max(facts["end"]))
        self._require_entry(min(facts["origin"]))
        count = np.clip(np.ceil(self.end), 1, len(visits) + 1).astype(np.int64)
        elapsed = np.clip(self.end - (count - 1), np.finfo(float).tiny, 1)
        final = np.where((self.final == Ending.LOST) & (elapsed == 1), Ending.LEFT, self.final)
        room = np.minimum(count, len(visits))
        head, due = np.cumsum(room) - room, np.ceil(self.at).clip(0, len(visits)).astype(np.int64)
        source, read = np.zeros(room.sum(), np.int64), np.flatnonzero(due < room[person])
        np.maximum.at(source, (head[person] + due)[read], read)
        source = np.maximum.accumulate(source)  # the last row at or before each interval's start
        structure = {layout.id, layout.time, layout.until, layout.status}
        table = self.cells.frame[[c for c in self.cells.frame if c not in structure]]
        table, remarks = table.iloc[self.order], self._about_statuses(facts)
        if True in facts["between visits"]:  # or else the rows are the visits, blanks and all
            table, carried = _latest(table, person, source)
            remarks += carried
        remarks += Remark.about(
            self.rows.once(self.at > self.end[person]),
            lambda row: self.rows.name(row, layout.until),
            "A measurement comes after the end of follow-up",
            "It is not read.",
            warns=True,
        )
        attrs, every = self._attrs(), layout.every.length
        return FollowUp(
            self.ids, visits, count, final, head, source, table, attrs, remarks, elapsed, every
        )

    def _attrs(self) -> Mapping[Any, Any]:
        """An ending is called what the file calls its values of the status."""
        labels, attrs = self.cells.labels(self.layout.status), self.cells.attrs
        called = {
            kind: " or ".join(labels.get(unaliased(v, labels.items()), str(v)) for v in values)
            for kind, values in self.layout.values.items()
            if labels and not any(as_truth(label) is not None for label in labels.values())
        }
        return {**attrs, COLUMN_LABELS: attrs.get(COLUMN_LABELS, {}) | called} if called else attrs

    def _visits(self, end: float) -> tuple[int, ...]:
        count = min(max(np.ceil(end), 1), self.layout.most or np.inf)
        if count > MOST_VISITS:
            raise DataError(
                f"every={self.layout.every.given!r} cuts {self.layout.until} into {count:,.0f} "
                f"intervals, and the limit is {MOST_VISITS:,} visits. Make it longer, or keep the "
                "first few with visits=."
            )
        return tuple(range(1, int(count) + 1))

    def _require_entry(self, earliest: float) -> None:
        layout, head = self.layout, bounds(self.rows.person)[0]
        late = self.at[head] > 0
        start = "0" if layout.start is None else layout.start
        if self.unit == dates.DAYS and not layout.from_entry and layout.start is None:
            late, start = self.origin > earliest, f"{dates.as_dates([earliest])[0]:%Y-%m-%d}"
        refuse(
            head[late],
            self.rows.name,
            f"Some people enter late, with no row at or before {start}. Their first rows are",
            "Pass origin='entry' (--origin entry) to count each person's time from their first.",
        )

    def _about_statuses(self, facts: Facts) -> list[Remark]:
        layout, labels = self.layout, self.cells.labels(self.layout.status)
        values = sorted(facts["statuses"], key=str)
        held = listing((f"{v} ({labels[v]})" if v in labels else repr(v) for v in values), 12)
        remarks = []
        for kind, given in layout.values.items():
            if unmet := [v for v in given if v not in facts["met"]]:
                fact = f"{kind}= names {listing(map(repr, unmet))}, which {layout.status} never is"
                remarks.append(Remark(fact, f"Its values are {held}.", warns=True))
                # One value that nothing names is those with no event; a second must be the event.
                if kind == "event" and unmet == list(given) and len(values) > len(facts["met"]) + 1:
                    raise DataError(str(remarks[-1]))
        if len(values) > len(facts["met"]) + 1:
            fact = f"Of the values of {layout.status} ({held}), several are not named as events"
            remarks.append(Remark(fact, f"Each counts as a loss at {layout.until}."))
        return remarks


def _latest(
    table: pd.DataFrame, person: np.ndarray, source: np.ndarray
) -> tuple[pd.DataFrame, list[Remark]]:
    """The table with each blank replaced by the person's last measurement of that column."""
    table, remarks = table.reset_index(drop=True), []
    for column in table.columns[table.isna().any()]:
        known = table[column].notna().to_numpy() | (np.diff(person, prepend=-1) != 0)
        latest = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
        table[column] = table[column].array.take(latest)
        if (~known & table[column].notna().to_numpy())[source].any():
            remarks.append(column)
    fact = f"Some rows leave a column blank ({listing(remarks, 12)})"
    return table, [Remark(fact, "The last measurement before it is used.")] * bool(remarks)
