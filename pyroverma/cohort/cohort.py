"""People followed over visits, and who of them is at risk at each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort import layouts, tables
from pyroverma.cohort.baseline import one_value
from pyroverma.cohort.endings import MOST_VISITS as MOST_VISITS
from pyroverma.cohort.endings import Ending
from pyroverma.cohort.panel import Panel
from pyroverma.cohort.partitioned import Partitioned, cuts_for
from pyroverma.cohort.reading import Outline, Reader
from pyroverma.errors import DataError, listing, missing_extra, suggest, warn
from pyroverma.read import frames
from pyroverma.read.files import COLUMN_LABELS, VALUE_LABELS
from pyroverma.read.frames import Data
from pyroverma.read.text import plain

_SEPARATORS = "._- "  # which may stand between a variable's name and its visit


class Cohort:
    """People followed over visits. It knows who is at risk at each, so nothing has to guess.

    >>> rows = {"who": [7, 7, 8, 9], "exam": [1, 2, 1, 1], "died": [0, 1, 1, 0]}
    >>> Cohort(rows, id="who", visit="exam", event="died").at_risk().values.tolist()
    [[3, 1, 0, 1], [1, 1, 0, 0]]

    The table has a row for each visit (`visit`); or times (`every`, `until`); or a row for each
    person and columns for each visit. Within a visit come measurements, treatments, loss,
    competing event and event, in that order. Nothing after an event or a loss is read.

    :param event: a 0/1 column; with times, one or more values of `status`; in a wide table, a
        template such as `"Y[t]"` or a list of columns. `competing` is given in the same way.
    :param lost: 1 where the visit's outcome is unknown. `followed` is its opposite.
    :param time: when each row was measured. A visit has the last measurement by its start.
    :param every: the length of an interval: a number, or for dates such as `"6 months"`.
    :param until: when follow-up ends. A `status` that is not named as an event is a loss.
    :param visits: how many to keep; or the labels in `visit`, in order.
    :param origin: "entry" counts from each person's first row. With times, it may be a column.
    :param skipped: for those who miss a visit and come back: "lost" ends their follow-up there,
        and "blank" keeps them, with empty cells. By default they are refused.
    :param varying: in a wide table, each variable's columns. By default, `bp1, bp2, …` are `bp`.
    :param missing_values: codes for a blank, for all columns or by column.
    """

    _outline: Outline
    _held: Panel | Partitioned

    def __init__(
        self,
        data: Data,
        id: str | None = None,
        visit: str | None = None,
        *,
        event: Any = None,
        competing: Any = None,
        lost: str | Sequence[str] | None = None,
        followed: str | Sequence[str] | None = None,
        time: str | None = None,
        every: Any = None,
        until: str | None = None,
        status: str | None = None,
        visits: int | Sequence[Any] | None = None,
        origin: str | None = None,
        skipped: str | None = None,
        varying: Mapping[str, str | Sequence[str]] | None = None,
        missing_values: Any = None,
    ) -> None:
        arguments = {"id": id, "visit": visit, "event": event, "competing": competing}
        arguments |= {"lost": lost, "followed": followed, "time": time, "every": every}
        arguments |= {"until": until, "status": status, "visits": visits, "origin": origin}
        arguments |= {"skipped": skipped, "varying": varying}
        frame = frames.with_index(frames.as_frame(data), (id, visit, time))
        layout = layouts.choose(list(frame.columns), arguments)
        name = tables.unused("id", frame.columns) if layout.id is None else layout.id
        if frames.is_dask(frame):
            if layout.id is None:
                frame, layout = frame.assign(**{name: 1}), replace(layout, id=name)
                frame[name] = frame[name].cumsum()
            self._held = Partitioned.of(frame, Reader(layout, name, missing_values))
            self._outline = self._held.summary.outline
        else:
            self._outline, self._held = Reader(layout, name, missing_values).whole(frame)
        for remark in self._outline.remarks:
            if remark.warns:
                warn(str(remark))

    @property
    def visits(self) -> tuple[Any, ...]:
        """The visits' numbers or labels, in order."""
        return self._outline.visits

    @property
    def numbers(self) -> tuple[int, ...]:
        """The visits as they stand in names such as `death3`: their own, or else 1, 2, …."""
        own = all(isinstance(v, int) and v >= 0 for v in self.visits)
        ordered = own and list(self.visits) == sorted(self.visits)
        return self.visits if ordered else tuple(range(1, len(self.visits) + 1))

    @property
    def n(self) -> int:
        return int(self._outline.counts[0].sum())

    @property
    def id(self) -> str:
        return self._outline.id

    @property
    def event(self) -> str | None:
        return self._outline.names.event

    @property
    def competing(self) -> str | None:
        return self._outline.names.competing

    @property
    def lost(self) -> str:
        return self._outline.names.lost

    @property
    def every(self) -> float | None:
        """The length of an interval, if the table had times. For dates it is in days."""
        return self._outline.every

    @property
    def time_name(self) -> str:
        return self._outline.time_name

    @property
    def notes(self) -> tuple[str, ...]:
        """What was not read, or was read in a way that could be doubted."""
        return tuple(map(str, self._outline.remarks))

    @property
    def baseline(self) -> tuple[str, ...]:
        """The columns of `people`, but the id."""
        return self._outline.per_person[1:]

    @property
    def varying(self) -> tuple[str, ...]:
        """The columns of `rows`."""
        return self._outline.per_visit

    @property
    def labels(self) -> Mapping[str, str]:
        """What a Stata, SPSS or SAS file calls the columns, and the endings."""
        return self._outline.attrs.get(COLUMN_LABELS, {})

    @property
    def value_labels(self) -> Mapping[str, Mapping[Any, str]]:
        """By column, what such a file calls each code."""
        return self._outline.attrs.get(VALUE_LABELS, {})

    @property
    def _coding(self) -> Mapping[str, tuple[Any, tuple[Any, ...]]]:
        """If the table had times, each kind of event's column of status and its values there."""
        return self._outline.coding

    @property
    def in_memory(self) -> bool:
        return isinstance(self._held, Panel)

    @property
    def _panel(self) -> Panel:
        if isinstance(self._held, Partitioned):
            raise DataError("This needs the cohort in memory. Make it from frame.compute().")
        return self._held

    @property
    def people(self) -> pd.DataFrame:
        """A row for each person, by id, with the columns that never change within a person."""
        return self._panel.people

    @property
    def rows(self) -> pd.DataFrame:
        """A row for each person and visit at risk, by visit and then person, with the others."""
        return self._panel.rows

    @property
    def person(self) -> np.ndarray:
        """Each row's position in `people`."""
        return self._panel.person

    @property
    def step(self) -> np.ndarray:
        """Each row's position in `visits`."""
        return self._panel.step

    @property
    def starts(self) -> np.ndarray:
        """The rows of step s are `starts[s]:starts[s + 1]`."""
        return self._panel.starts

    @property
    def ending(self) -> np.ndarray:
        """Each row's `Ending`."""
        return self._panel.ending

    @property
    def elapsed(self) -> np.ndarray | None:
        """How far into its interval each row ends, in (0, 1], if the table had times."""
        return self._panel.elapsed

    def at_risk(self) -> pd.DataFrame:
        """How many start each visit, and how many of them are not at risk at the next, and why."""
        counts = self._outline.counts
        columns = {
            "at_risk": counts.sum(1),
            "events": counts[:, Ending.EVENT],
            "competing": counts[:, Ending.COMPETING],
            "lost": counts[:, Ending.LOST] + counts[:, Ending.LEFT],
        }
        return pd.DataFrame(columns, pd.Index(self.visits, name="visit"))

    def variable(self, name: str) -> str:
        """The cohort's own spelling of a column or an ending."""
        outline = self._outline
        stems = [*outline.per_visit, *filter(None, outline.names)]
        known = list(dict.fromkeys([*outline.per_person, *stems]))
        for spelt in (lambda c: c, plain, lambda c: plain(c).rstrip(_SEPARATORS)):
            if len(found := [c for c in known if spelt(c) == spelt(name)]) == 1:
                return found[0]
            if found:
                raise DataError(f"Several columns could be {name!r}: {listing(map(repr, found))}.")
        if "event" in self._coding and plain(name) == plain(self._coding["event"][0]):
            return "event"
        if plain(name) in map(plain, outline.times):
            raise DataError(f"{name} gives the cohort its times, and is not one of its variables.")
        raise DataError(f"The cohort has no column {name!r}. {suggest(name, known)}")

    def per_person(self, name: str, *, baseline: bool = True) -> pd.Series:
        """A column with one value for each person. If not `baseline`, it may come later."""
        values, doubts = one_value(self._outline, self._panel, self.variable(name), self.numbers)
        for remark in doubts * baseline:
            warn(str(remark))
        return self._labelled(values)

    def per_visit(self, name: str) -> pd.Series:
        """A column with a value for each row. An ending is 0 or 1, and NaN if it was not seen."""
        return self._labelled(tables.by_row(self._outline, self._panel, self.variable(name)))

    def _labelled(self, values: pd.Series) -> pd.Series:
        values.attrs = self.people.attrs
        return values

    def subset(self, keep: Any) -> "Cohort":
        """The cohort of some people, with the same visits. `keep` is true or false for each."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.n,):
            raise DataError(f"subset takes true or false for each of the {self.n:,} people.")
        return _of(self._outline, self._panel.subset(keep))

    def blocks(self, most_rows: int) -> list[Any]:
        """Dask tasks, each for a cohort in memory of whole people, with about so many rows."""
        try:
            from dask import delayed
        except ImportError:
            raise missing_extra("Working in blocks", '"dask[dataframe]"', "dask") from None
        if isinstance(self._held, Panel):
            cuts = cuts_for(len(self.person), len(self.visits), most_rows)
            return [delayed(_piece)(self, i, cuts) for i in range(cuts)]
        load = delayed(partial(_loaded, self._outline, self._held.loader()), traverse=False)
        wholes = [(load(*parts), cuts) for parts, cuts in self._held.groups(most_rows)]
        return [delayed(_piece)(whole, i, cuts) for whole, cuts in wholes for i in range(cuts)]

    def to_frame(self) -> pd.DataFrame:
        """A row for each person and visit at risk, in that order."""
        return tables.long(self._outline, self._panel)

    def to_wide(self) -> pd.DataFrame:
        """A row for each person, with columns such as `bp3`. An event stays 1 once it is.

        Someone who is not seen after a visit is lost at the next, with no measurements there.
        """
        return tables.wide(self._outline, self._panel, self.numbers)

    def __eq__(self, other: object) -> bool:
        """The same people, visits, endings and measurements, however they were laid out."""
        if not isinstance(other, Cohort):
            return NotImplemented
        if not (self.in_memory and other.in_memory):
            return self is other
        spread = {*self._outline.spread, *other._outline.spread}
        columns = {*self.baseline, *self.varying} - spread
        timed = self.elapsed is not None and other.elapsed is not None
        return (
            self.visits == other.visits
            and columns == {*other.baseline, *other.varying} - spread
            and _same(self.people[self.id], other.people[other.id])
            and np.array_equal(self.person, other.person)
            and np.array_equal(self.ending, other.ending)
            and (not timed or _same(pd.Series(self.elapsed), pd.Series(other.elapsed)))
            and all(_same(self.per_visit(c), other.per_visit(c)) for c in columns)
        )

    def __repr__(self) -> str:
        total, (first, last) = self.at_risk().sum(), (self.visits[0], self.visits[-1])
        span = f"{self.time_name} {first} to {last}" + (
            f", every {self.every:g}" if self.every else ""
        )
        ends = [(self.event, "events"), (self.competing, "competing"), (self.lost, "lost")]
        lines = [
            f"Cohort of {self.n:,} people over {len(self.visits):,} visits ({span})",
            "Endings: " + ", ".join(f"{name} {total[key]:,}" for name, key in ends if name),
            f"At baseline: {listing(self.baseline, 12) or 'nothing'}",
            f"At each visit: {listing(self.varying, 12) or 'nothing'}",
        ]
        return "\n  ".join([*lines, *self.notes])


def _of(outline: Outline, panel: Panel) -> Cohort:
    cohort = object.__new__(Cohort)
    cohort._outline, cohort._held = replace(outline, counts=panel.counts()), panel
    return cohort


def _loaded(outline: Outline, load: partial[Panel], *parts: pd.DataFrame) -> Cohort:
    return _of(outline, load(*parts))


def _piece(cohort: Cohort, index: int, count: int) -> Cohort:
    """One of several runs of people, which have about as many rows as each other."""
    rows = np.bincount(cohort.person)
    run = (rows.cumsum() - rows) * count // len(cohort.person)
    return cohort if count == 1 else cohort.subset(run == index)


def _same(a: pd.Series, b: pd.Series) -> bool:
    """Whether two columns have the same values, in whatever type, up to a file's rounding."""
    if len(a) != len(b) or not np.array_equal(a.isna(), b.isna()):
        return False
    x, y = (np.asarray(values.dropna().astype(object).infer_objects()) for values in (a, b))
    if {x.dtype.kind, y.dtype.kind} <= set("iubf") and "f" in (x.dtype.kind, y.dtype.kind):
        return bool(np.allclose(x, y, rtol=1e-10, atol=0))
    return bool((x.astype(object) == y.astype(object)).all())
