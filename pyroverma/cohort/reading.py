"""From a table, whole or in blocks of people, to what a cohort knows of all of them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells
from pyroverma.cohort.dated import Dated, Timeline
from pyroverma.cohort.endings import Ending, Facts, FollowUp, Names, Spread
from pyroverma.cohort.layouts import Layout
from pyroverma.cohort.long import Long, Visits
from pyroverma.cohort.panel import Panel, lay_out, never_came
from pyroverma.cohort.remarks import Remark, merged
from pyroverma.cohort.wide import Sheet
from pyroverma.errors import DataError

_TELLING = 5  # people, whose last rows are unlikely to be a column's only ones by chance


@dataclass(frozen=True, eq=False)
class Outline:
    """What holds for a whole cohort. `counts` is (visit, ending)."""

    id: str
    time_name: str
    names: Names
    followed: bool
    visits: tuple[Any, ...]
    every: float | None
    counts: np.ndarray
    per_person: tuple[Any, ...]
    per_visit: tuple[Any, ...]
    spread: Spread
    remarks: tuple[Remark, ...]
    attrs: Mapping[Any, Any]
    times: tuple[Any, ...]
    coding: Mapping[str, tuple[Any, tuple[Any, ...]]]


class Summary(NamedTuple):
    """A block's outline, and its columns that change or have blanks within a person."""

    outline: Outline
    changing: frozenset[Any]
    patchy: frozenset[Any]


@dataclass(frozen=True)
class Reader:
    layout: Layout
    id: str
    missing_values: Any = None

    def place(self, frame: pd.DataFrame) -> Visits | Timeline | Sheet:
        cells = Cells.of(frame, self.missing_values, self.layout.exact)
        if not len(cells.frame):
            raise DataError("The table has no rows.")
        return self.layout.place(cells)

    def follow(self, placed: Visits | Timeline | Sheet, facts: Facts) -> FollowUp:
        followed, names = placed.follow(facts), self.layout.names
        table, baseline = followed.table, followed.baseline
        hidden = [c for c in names if c in table or c in baseline]
        remarks = [
            Remark(
                f"The column {c} is not read, since the cohort gives that name to an ending",
                "Name it in the argument that it stands for, or rename it.",
                warns=not isinstance(self.layout, Dated),
            )
            for c in hidden
            if c == "lost" or c in table
        ]
        table, baseline = (f.drop(columns=hidden, errors="ignore") for f in (table, baseline))
        remarks = followed.remarks + remarks
        return never_came(replace(followed, table=table, baseline=baseline, remarks=remarks))

    def summary(self, followed: FollowUp, panel: Panel) -> Summary:
        layout = self.layout
        outline = Outline(
            self.id,
            str(layout.visit) if isinstance(layout, Long) and not layout.from_entry else "visit",
            layout.names,
            not isinstance(layout, Dated) and layout.followed,
            followed.visits[: len(panel.starts) - 1],
            followed.every,
            panel.counts(),
            tuple(panel.people),
            tuple(panel.rows),
            panel.spread,
            (*followed.remarks, *_unnamed_endings(panel, layout.names)),
            followed.attrs,
            layout.times,
            {k: (layout.status, v) for k, v in layout.values.items()}
            if isinstance(layout, Dated)
            else {},
        )
        rows = frozenset(panel.rows)
        return Summary(outline, rows - set(panel.people), rows & set(panel.people))

    def whole(self, frame: pd.DataFrame) -> tuple[Outline, Panel]:
        placed = self.place(frame)
        followed = self.follow(placed, placed.facts())
        panel = lay_out(followed, self.id, min(len(followed.visits), followed.count.max()))
        return joined([self.summary(followed, panel)]).outline, panel


def _unnamed_endings(panel: Panel, names: Names) -> Iterator[Remark]:
    """Deaths that no argument names count as losses, which asks what if no one could die."""
    lost = np.isin(panel.ending, (Ending.LOST, Ending.LEFT))
    goes_on = ~lost & (panel.step < panel.step[-1])
    for column in panel.rows.select_dtypes(["number", "bool"]):
        one = (panel.rows[column] == 1).to_numpy(bool, na_value=False)
        if (one & lost).sum() >= _TELLING and not (one & goes_on).any():
            yield Remark(
                f"{column} is 1 only on the last rows of people who count as lost",
                f"If it is an event, name it in {'competing' if names.event else 'event'}=.",
                warns=not names.event,
            )


def united(facts: Iterable[Facts]) -> Facts:
    found: Facts = {}
    for part in facts:
        for key, values in part.items():
            found.setdefault(key, set()).update(values)
    return found


def joined(parts: Sequence[Summary]) -> Summary:
    """The summary of all the blocks. It ends with the last visit at which anyone is at risk."""
    outlines = [part.outline for part in parts]
    counts = np.sum([outline.counts for outline in outlines], 0)
    counts = counts[counts.any(1)]
    counts[-1, Ending.NONE] += counts[-1, Ending.LEFT]
    counts[-1, Ending.LEFT] = 0
    first, changing = outlines[0], frozenset().union(*(part.changing for part in parts))
    visits, remarks = first.visits[: len(counts)], merged(r for o in outlines for r in o.remarks)
    if counts[-1, Ending.LOST] and not counts[-1, Ending.NONE]:
        fact = f"No one is followed to the end of {first.time_name} {visits[-1]}"
        remarks.append(Remark(fact, "The data do not give the risk by then."))
    outline = replace(
        first,
        visits=visits,
        counts=counts,
        per_person=tuple(c for c in first.per_person if c not in changing),
        per_visit=tuple(dict.fromkeys(c for outline in outlines for c in outline.per_visit)),
        remarks=tuple(remarks),
    )
    return Summary(outline, changing, frozenset().union(*(part.patchy for part in parts)))
