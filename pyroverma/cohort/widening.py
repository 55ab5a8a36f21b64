"""From a row for each visit to a row for each person."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells, with_labels
from pyroverma.cohort.endings import Ending, FollowUp, bounds
from pyroverma.cohort.long import Long
from pyroverma.cohort.panel import first_values, taken
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.errors import DataError, warn
from pyroverma.graph.mixed import names
from pyroverma.read import frames
from pyroverma.read.frames import Data

_SKIPPED = {"warn": "blank", "lost": "lost", "raise": "raise"}


def widen(
    table: Data,
    id: str,
    visit: str,
    *,
    constant: str | Iterable[str] | None = None,
    lost: str | None = None,
    event: str | None = None,
    skipped: str = "warn",
) -> pd.DataFrame:
    """A table with a row for each person, in which `X` at the second visit is `X2`.

    >>> rows = {"who": [7, 7, 8], "exam": [1, 2, 1], "sex": [0, 0, 1], "bmi": [24.0, 25.5, 31.0]}
    >>> widen(rows, id="who", visit="exam", lost="lost")[["sex", "bmi2", "lost1"]].values.tolist()
    [[0.0, 25.5, 0.0], [1.0, nan, 1.0]]

    Whole-numbered visits from 0 or 1 keep their numbers. Others are numbered 1, 2, … in order.

    :param constant: columns that also keep their bare name. By default, those that never change
        within a person.
    :param lost: makes the columns `lost1`, `lost2`, …: 1 for those not seen after that visit.
    :param event: a 0/1 column, such as death, that tells why someone's rows stop. `event2` is then
        1 if it happened by the end of the second visit's interval, and they do not count as lost.
        Rows after it are not read. If it is the same on all of a person's rows, it is their last.
    :param skipped: for those who miss a visit and come back: "warn" leaves that visit empty,
        "lost" ends their rows before it, and "raise" refuses.
    """
    frame = frames.as_frame(table)
    if frames.is_dask(frame):
        raise DataError("widen needs the table in memory.")
    if skipped not in _SKIPPED:
        raise DataError(f"skipped must be 'warn', 'lost' or 'raise', not {skipped!r}.")
    where = frames.locate([id, visit, *filter(None, [event])], list(frame.columns))
    marks = {"event": where[event]} if event else {}
    order = _chosen_order(frame[where[visit]])
    layout = Long(where[id], where[visit], marks, order=order, skipped=_SKIPPED[skipped])
    cells = Cells.of(frame)
    followed = _follow(layout, cells)
    table, size = followed.table, len(followed.visits)
    start = int(followed.visits != tuple(range(size)))
    person = cells.people(layout.id)[0]
    people = pd.unique(person)  # in the table's order
    since = np.arange(size) - (followed.count[people, None] - 1)  # (person, visit), from their last
    places = np.minimum(followed.head[people, None] + np.arange(size), len(followed.source) - 1)
    row = np.where(since <= 0, followed.source[places], -1)
    wide: dict[str, Any] = {
        id: taken(cells.frame[layout.id], np.unique(person, return_index=True)[1][people])
    }
    asked = [frames.find_column(name, list(table)) for name in names(constant or ())]
    for column in table if constant is None else asked:
        first, changes = first_values(table[column], person, len(people))
        if asked or not changes.any():
            wide[column] = taken(table[column], first[people])
    made = [(f"{c}{start + t}", c, taken(table[c], row[:, t])) for t in range(size) for c in table]
    for name, values in zip((event, lost), _endings(followed.final[people, None], since)):
        made += [(f"{name}{start + t}", None, values[:, t]) for t in range(size) if name]
    for name, _, values in made:
        if name in wide:
            raise DataError(f"Two columns would both be called {name!r}. Rename one first.")
        wide[name] = values
    found = pd.DataFrame(wide)
    found.attrs = with_labels(cells.attrs, {name: [origin] for name, origin, _ in made})
    return found


def _chosen_order(values: pd.Series) -> tuple[Any, ...]:
    """Categories that are not in the order of the alphabet were put in theirs by someone."""
    labels = list(getattr(values.dtype, "categories", ()))
    chosen = all(isinstance(label, str) for label in labels) and labels != sorted(labels)
    return tuple(labels) if chosen else ()


def _follow(layout: Long, cells: Cells) -> FollowUp:
    """As a `Cohort` would, but those who enter late are kept, with their first visits empty."""
    placed = layout.place(cells)
    facts = placed.facts()
    records, visits = placed.records(facts)
    if layout.marks and not facts["changes"]:
        records = replace(records, marks={"event": placed.on_last_rows("event")})
    head = bounds(records.person)[0]
    late, fact = head[records.step[head] > 0], "Some people enter late"

    def name(row: int) -> str:
        return records.place(int(records.person[row]), 0).replace(" at ", " misses ", 1)

    advice = "pv.Cohort(..., origin='entry') counts each person's visits from their first."
    if layout.skipped == "raise":
        refuse(late, name, fact, advice)
    then = f"Their columns are empty until then. {advice}"
    followed = placed.walk(records, visits, Remark.about(late, name, fact, then, warns=True))
    for remark in followed.remarks:
        if remark.warns:
            warn(str(remark))
    return followed


def _endings(final: np.ndarray, since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(person, visit): who has had the event, and who is lost in the interval after the visit."""
    stays = (final == Ending.LEFT) & (since[:, -1:] == 0)
    gone = (final != Ending.EVENT) & ~stays & (since >= 0)
    event = np.where(gone, np.nan, (final == Ending.EVENT) & (since >= 0))
    return event, np.where(since > 0, np.nan, gone)
