"""From a row for each visit to a row for each person."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, warn
from pyroverma.graph.mixed import names
from pyroverma.graph.text import MOST_VISITS
from pyroverma.read import frames
from pyroverma.read.files import VALUE_LABELS
from pyroverma.read.frames import Data
from pyroverma.read.gaps import equals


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
    :param skipped: for those who miss a visit and come back: "warn" leaves that visit empty,
        "lost" ends their rows before it, and "raise" refuses.
    """
    frame = frames.as_frame(table)
    if frames.is_dask(frame):
        raise DataError("widen needs the table in memory.")
    if skipped not in ("warn", "lost", "raise"):
        raise DataError(f"skipped must be 'warn', 'lost' or 'raise', not {skipped!r}.")
    where = frames.locate([id, visit, *filter(None, [event])], list(frame.columns))
    for name in (id, visit):
        if count := int(frame[where[name]].isna().sum()):
            raise DataError(f"{name} is missing in {count:,} rows, so they have no place.")
    person, people = pd.factorize(frame[where[id]])
    place, numbers = _visits(visit, frame[where[visit]])
    if (again := pd.Series(person * len(numbers) + place).duplicated().to_numpy()).any():
        twice = (
            f"{id} {p} at {visit} {v}"
            for p, v in frame.loc[again, [where[id], where[visit]]].astype(object).values
        )
        raise DataError(f"Some visits are repeated: {listing(twice)}. Keep one row for each.")
    row = np.full((len(people), len(numbers)), -1)  # (person, visit): its row in the table
    row[person, place] = np.arange(len(frame))
    row = _without_skips(row, people, numbers, f"{id} {{}} misses {visit} {{}}", skipped)
    frame = frame.reset_index(drop=True)
    others = [c for c in frame.columns if c not in (where[id], where[visit])]
    if constant is None:
        changes = frame[others].groupby(person).nunique().max() > 1
        fixed = [c for c in others if not changes[c] and c != where.get(event or "")]
    else:
        fixed = [frames.find_column(name, others) for name in names(constant)]
    wide: dict[str, Any] = {id: people}
    wide |= {c: frame[c].groupby(person).first().array for c in fixed}
    made = [
        (f"{c}{number}", c, _at(frame[c], row[:, t]))
        for t, number in enumerate(numbers)
        for c in others
    ]
    ends = _endings(row >= 0, frame[where[event]] if event else None, row)
    if event:
        made = [item for item in made if item[1] != where[event]]
        made += [(f"{event}{number}", None, ends[1][:, t]) for t, number in enumerate(numbers)]
    if lost:
        made += [(f"{lost}{number}", None, ends[0][:, t]) for t, number in enumerate(numbers)]
    labels = dict(frame.attrs.get(VALUE_LABELS, {}))
    for name, origin, values in made:
        if name in wide:
            raise DataError(f"Two columns would both be called {name!r}. Rename one first.")
        wide[name] = values
        labels |= {name: labels[origin]} if origin in labels else {}
    found = pd.DataFrame(wide)
    found.attrs = frame.attrs | {VALUE_LABELS: labels}
    return found


def _visits(name: str, values: pd.Series) -> tuple[np.ndarray, list[int]]:
    """Each row's place among the visits, and the visits' numbers."""
    if values.dtype.kind not in "iufmM" and not isinstance(values.dtype, pd.CategoricalDtype):
        digits = values.astype(str).str.extract(r"^(\D*)(\d+)$|^(\d{4}-\d\d-\d\d)$")
        if digits[2].notna().all():
            values = digits[2]
        elif digits[1].notna().all() and digits[0].nunique() == 1:
            values = digits[1].astype(int)
        else:
            raise DataError(
                f"The order of the visits in {name} ({listing(values.unique())}) is not clear. "
                "Number them, or make the column an ordered Categorical."
            )
    place, found = pd.factorize(values, sort=True)
    if len(found) > MOST_VISITS:
        raise DataError(f"{name} has {len(found):,} values, and the limit is {MOST_VISITS} visits.")
    start = 0 if list(found) == list(range(len(found))) else 1
    return place, list(range(start, start + len(found)))


def _without_skips(
    row: np.ndarray, people: Any, numbers: list[int], form: str, skipped: str
) -> np.ndarray:
    seen = row >= 0
    gap = ~seen & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
    if not gap.any():
        return row
    who = np.flatnonzero(gap.any(1))
    shown = listing((form.format(people[p], numbers[gap[p].argmax()]) for p in who), 3, "; ")
    message = f"{len(who):,} people skip a visit and come back: {shown}."
    if skipped == "raise":
        raise DataError(message)
    if skipped == "warn":
        warn(
            f"{message} Its columns are empty. skipped='lost' (--skipped lost) ends their rows "
            "there."
        )
        return row
    later = (seen & gap.cumsum(1).astype(bool)).sum()
    warn(f"{message} They count as lost from there, which sets aside {later:,} later rows.")
    return np.where(gap.cumsum(1) > 0, -1, row)


def _at(values: pd.Series, rows: np.ndarray) -> Any:
    whole = values.dtype.kind in "iu" and values.abs().max() >= 2**53 and (rows < 0).any()
    return (values.astype("Int64") if whole else values).reindex(rows).array


def _endings(
    seen: np.ndarray, event: pd.Series | None, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(person, visit): who is lost in the interval after each visit, and who has had the event."""
    last = (
        seen & ~np.logical_or.accumulate(np.pad(seen[:, 1:], ((0, 0), (0, 1)))[:, ::-1], 1)[:, ::-1]
    )
    happened = np.zeros_like(seen)
    if event is not None:
        values = event.to_numpy() if event.dtype.kind in "iubf" else pd.Categorical(event)
        if not (equals(values, 0) | equals(values, 1)).all():
            raise DataError(f"{event.name} must be 0 or 1 in every row.")
        # Files often repeat it on all of a person's rows, so it counts at their last visit.
        happened = np.logical_or.accumulate(last & equals(values, 1)[row], 1)
    leaves = last & ~happened
    leaves[:, -1] = False
    gone = np.logical_or.accumulate(leaves, 1)
    lost = np.where((gone & ~leaves) | (happened & ~last), np.nan, leaves)
    return lost, np.where(gone, np.nan, happened)
