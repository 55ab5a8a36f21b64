"""A table with a row for each person, and columns for each visit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells, opposite, with_labels
from pyroverma.cohort.endings import MOST_VISITS, Facts, FollowUp, Names, Records, follow
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.errors import DataError, OptionError, listing, suggest
from pyroverma.read import frames
from pyroverma.read.text import plain

_NUMBERED = re.compile(r"(.*\D)(\d+)")


@dataclass(frozen=True)
class Series:
    """One variable's columns in order of time, with the numbers in their names if they have any."""

    name: str | None
    columns: tuple[Any, ...]
    numbers: tuple[int, ...] = ()

    @staticmethod
    def of(option: str, given: Any, available: Sequence[Any]) -> "Series":
        """From a template such as "Y.[t]", a list of columns, or one column."""
        if isinstance(given, str) and "[t]" in given:
            before, _, after = given.partition("[t]")
            pattern = re.compile(rf"{re.escape(plain(before))} ?(\d+) ?{re.escape(plain(after))}")
            found = [(int(m[1]), c) for c in available if (m := pattern.fullmatch(plain(c)))]
            numbers, columns = zip(*sorted(found, key=lambda f: f[0])) if found else ((), ())
            if not found or len(set(numbers)) < len(numbers):
                raise DataError(
                    f"{option}={given!r} must match one column for each visit, and matches "
                    f"{listing(columns) or 'none'}. {suggest(f'{before}1{after}', available)}"
                )
            return Series(before + after, columns, numbers)
        listed = list(given) if pd.api.types.is_list_like(given) else [given]
        columns = tuple(frames.find_column(name, available) for name in listed)
        if not columns or len(set(columns)) < len(columns):
            raise OptionError(f"{option}= must list one column for each visit, each once.")
        family = next(iter(_families(columns)), None)
        if family and len(family.columns) == len(columns):
            if family.columns != columns:
                raise OptionError(
                    f"{option}= must list its columns in order of time: {listing(family.columns)}."
                )
            return family
        return Series(str(columns[0]) if len(columns) == 1 else None, columns)


def _families(available: Sequence[Any]) -> list[Series]:
    """The sets of columns whose names differ only in a last number."""
    found = defaultdict(list)
    for column in available:
        if parts := _NUMBERED.fullmatch(str(column)):
            found[parts[1]].append((int(parts[2]), column))
    ordered = {stem: tuple(zip(*sorted(members))) for stem, members in found.items()}
    return [Series(stem, c, n) for stem, (n, c) in ordered.items() if len(set(n)) == len(n)]


@dataclass(frozen=True)
class Wide:
    """`marks` and `variables` have a column for each visit; a variable has None where it has none.

    With `followed`, the columns of the mark "lost" are 1 for those who are not.
    """

    id: Any
    visits: tuple[int, ...]
    marks: Mapping[str, tuple[Any, ...]]
    variables: Mapping[str, tuple[Any, ...]]
    names: Names
    followed: bool
    most: int | None
    skipped: str
    remarks: tuple[Remark, ...]

    @staticmethod
    def of(
        available: Sequence[Any],
        id: Any,
        given: Mapping[str, Any],
        varying: Mapping[str, Any] | None,
        most: int | None,
        skipped: str,
    ) -> "Wide":
        """`given` has those of event=, competing=, lost= and followed= that were, in that order."""
        marks = {option: Series.of(option, value, available) for option, value in given.items()}
        taken = {id, *(c for series in marks.values() for c in series.columns)}
        if len(taken) <= sum(len(series.columns) for series in marks.values()):
            raise OptionError(f"{listing((f'{o}=' for o in marks), 4, ' and ')} share a column.")
        families = _families([c for c in available if c not in taken])
        if varying is not None:
            families = [replace(Series.of(v, c, available), name=v) for v, c in varying.items()]
        visits = _schedule(marks, families)
        if len(visits) > MOST_VISITS and not most:
            raise DataError(
                f"The table has {len(visits):,} visits, and the limit is {MOST_VISITS:,}."
            )
        # A loss is numbered as the measurements just before it are, as C.0 is before Y.1.
        own = (list(marks.values())[-1].numbers if marks else ()) or visits
        variables, remarks = {}, []
        for family in families:
            if any(columns := _aligned(family, own, varying is not None)):
                variables[str(family.name)] = columns
                if family.numbers not in ((), visits) and all(columns):
                    fact = f"{family.columns[0]} is read as {family.name} at visit {visits[0]}"
                    remarks.append(Remark(fact, "Each later column goes with the next visit."))
        marks = {"lost" if option == "followed" else option: s for option, s in marks.items()}
        names = Names(**{mark: series.name or mark for mark, series in marks.items()})
        by_mark, followed = {mark: s.columns for mark, s in marks.items()}, "followed" in given
        return Wide(id, visits, by_mark, variables, names, followed, most, skipped, tuple(remarks))

    @property
    def times(self) -> tuple[Any, ...]:
        return ()

    @property
    def exact(self) -> tuple[Any, ...]:
        return (self.id,)

    def place(self, cells: Cells) -> "Sheet":
        person, ids = cells.people(self.id)
        refuse(
            np.flatnonzero(np.bincount(person) > 1),
            lambda p: f"{self.id} {ids[p]}",
            "Some people have several rows",
            "If each row is a visit, name the column that says which in visit=.",
        )
        return Sheet(self, Cells(cells.frame.iloc[np.argsort(person)], cells.attrs), ids)


def _schedule(marks: Mapping[str, Series], families: Sequence[Series]) -> tuple[int, ...]:
    if (
        len({len(series.columns) for series in marks.values()}) > 1
        or len({tuple(np.diff(series.numbers)) for series in marks.values() if series.numbers}) > 1
    ):
        held = (f"{o}= has {len(s.columns)} ({listing(s.columns)})" for o, s in marks.items())
        raise DataError(f"Each visit needs a column of each kind, but {listing(held, 4, ' and ')}.")
    leading = next(iter(marks.values()), None) or max(
        families, key=lambda f: len(f.columns), default=None
    )
    if leading is None or (not marks and len(leading.columns) < 2):
        raise DataError(
            "The table's visits are not clear. With a row for each visit, give id= and visit=. "
            "With a time and a status, give every=, until= and status=. With columns for each "
            "visit, give a template such as event='Y[t]'."
        )
    return leading.numbers or tuple(range(1, len(leading.columns) + 1))


def _aligned(family: Series, numbers: tuple[int, ...], asked: bool) -> tuple[Any, ...]:
    """A column for each visit: the k-th if there are as many as visits, or else by its number."""
    if len(family.columns) == len(numbers) and (asked or len(numbers) > 1):
        return family.columns
    by_number = dict(zip(family.numbers, family.columns))
    found = tuple(by_number.get(number) for number in numbers)
    if asked and sum(c is not None for c in found) < len(family.columns):
        raise DataError(
            f"varying= gives {family.name} {len(family.columns)} columns "
            f"({listing(family.columns)}), and there are {len(numbers)} visits."
        )
    return found if asked or len(family.columns) > 1 or len(numbers) == 1 else ()


@dataclass(frozen=True)
class Sheet:
    """The table's rows in order of person."""

    layout: Wide
    cells: Cells
    ids: pd.Index

    def facts(self) -> Facts:
        return {}

    def follow(self, facts: Facts) -> FollowUp:
        layout, frame, n = self.layout, self.cells.frame, len(self.ids)
        size, most = len(layout.visits), min(len(layout.visits), layout.most or MOST_VISITS)
        marks = {
            mark: np.stack([self.cells.marks(c) for c in columns], 1).ravel()
            for mark, columns in layout.marks.items()
        }
        if layout.followed:
            marks["lost"] = opposite(marks["lost"])
        person, step = np.divmod(np.arange(n * size), size)
        records = Records(
            person,
            step,
            marks,
            lambda p, s: f"{layout.id or 'row'} {self.ids[p]} at visit {layout.visits[s]}",
            lambda mark, s: layout.marks[mark][s],
        )
        end, final, remarks = follow(records, most, layout.skipped, padded=True)
        table = pd.DataFrame(index=pd.RangeIndex(n * most))
        for name, columns in layout.variables.items():
            table[name] = _stacked(frame, columns[:most])
        endings = {getattr(layout.names, mark): c for mark, c in layout.marks.items()}
        structure = {layout.id, *(c for columns in layout.marks.values() for c in columns)}
        return FollowUp(
            self.ids,
            layout.visits[:most],
            step[end] + 1,
            final,
            np.arange(n) * size,
            step * n + person,
            table,
            with_labels(self.cells.attrs, {**layout.variables, **endings}),
            [*layout.remarks, *remarks],
            baseline=frame[[c for c in frame if c not in structure]].reset_index(drop=True),
            spread={
                column: (name, s, columns[s - 1] if s else None)
                for name, columns in layout.variables.items()
                for s, column in enumerate(columns)
                if column is not None
            },
        )


def _stacked(frame: pd.DataFrame, columns: Sequence[Any]) -> pd.Series:
    """The columns end to end. An empty one takes its type from the others."""
    filled = [i for i, c in enumerate(columns) if c is not None and frame[c].notna().any()]
    n = len(frame)
    parts = [frame[columns[i]].set_axis(pd.RangeIndex(i * n, (i + 1) * n)) for i in filled]
    joined = pd.concat(parts) if parts else pd.Series(dtype=float)
    return joined.reindex(pd.RangeIndex(n * len(columns)))
