"""The rows at risk, by visit and person, with what is constant held once for each person."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.endings import Ending, FollowUp, Spread, first_of


@dataclass(frozen=True, eq=False)
class Panel:
    """See `Cohort`, which shows these. `spread` names the wide columns that `rows` repeats."""

    people: pd.DataFrame
    rows: pd.DataFrame
    person: np.ndarray
    step: np.ndarray
    starts: np.ndarray
    ending: np.ndarray
    elapsed: np.ndarray | None
    spread: Spread

    def counts(self) -> np.ndarray:
        """(visit, ending): how many rows end in each way."""
        size = len(self.starts) - 1
        cell = self.step * len(Ending) + self.ending
        return np.bincount(cell, minlength=size * len(Ending)).reshape(size, len(Ending))

    def subset(self, keep: np.ndarray) -> "Panel":
        rows = keep[self.person]
        step = self.step[rows]
        return Panel(
            self.people[keep].reset_index(drop=True),
            self.rows[rows].reset_index(drop=True),
            (np.cumsum(keep) - 1)[self.person[rows]],
            step,
            np.searchsorted(step, np.arange(len(self.starts))),
            self.ending[rows],
            None if self.elapsed is None else self.elapsed[rows],
            self.spread,
        )


def lay_out(
    followed: FollowUp,
    id: str,
    size: int,
    changing: Collection[Any] = (),
    patchy: Collection[Any] = (),
) -> Panel:
    """The first `size` visits. Other blocks of people found some columns to change, or be patchy.

    A patchy column is constant but for its blanks. It is held in both ways, since it may be a
    baseline value written once, or a measurement that no one had twice.
    """
    n, count = len(followed.ids), np.minimum(followed.count, size)
    present = [np.arange(n)]
    for s in range(1, size):
        present.append(present[-1][count[present[-1]] > s])
    sizes = [len(people) for people in present]
    person, step = np.concatenate(present), np.repeat(np.arange(size), sizes)
    last = np.flatnonzero(step == followed.count[person] - 1)
    ending = np.zeros(len(person), np.int8)
    ending[last] = followed.final[person[last]]
    ending[(step == size - 1) & (ending == Ending.LEFT)] = Ending.NONE
    elapsed = None
    if followed.elapsed is not None:
        elapsed = np.ones(len(person))
        elapsed[last] = followed.elapsed[person[last]]
    source = followed.source[followed.head[person] + step]
    people, rows = {id: followed.ids, **{c: v.array for c, v in followed.baseline.items()}}, {}
    for column in followed.table:
        values = taken(followed.table[column], source)
        first, changes = first_values(values, person, n)
        constant = column not in changing and column not in people and not changes.any()
        if constant:
            people[column] = taken(values, first)
        blanks = column in patchy or (values.isna().to_numpy() & (first >= 0)[person]).any()
        if blanks or not constant:
            rows[column] = values
    frames = pd.DataFrame(people), pd.DataFrame(rows, pd.RangeIndex(len(person)), copy=False)
    for frame in frames:
        frame.attrs = dict(followed.attrs)
    starts = np.cumsum([0, *sizes])
    return Panel(*frames, person, step, starts, ending, elapsed, followed.spread)


def taken(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """The values in some rows, of which -1 is blank."""
    blanks = bool((rows < 0).any())
    if blanks and values.dtype.kind in "iu" and values.abs().max() >= 2**53:
        values = values.astype("Int64")  # which floats would merge
    if isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM":
        found = pd.api.extensions.take(values.to_numpy(), rows, allow_fill=blanks)
    else:
        found = values.array.take(rows, allow_fill=blanks)
    return pd.Series(found, name=values.name, dtype=found.dtype, copy=False)


def first_values(values: pd.Series, person: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each person's first row with a value, or -1; and the rows that differ from it."""
    known = values.notna().to_numpy()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        codes = values.to_numpy()
    else:
        try:
            codes = pd.factorize(values)[0]
        except TypeError:
            codes = pd.factorize(values.astype(str))[0]
    first = first_of(person, known, n)
    first[first == len(known)] = -1
    return first, known & (codes != codes[first][person])


def never_came(followed: FollowUp) -> FollowUp:
    """Someone lost at a visit with none of its measurements left after the visit before.

    That holds only if some measurement is never blank otherwise; or they may just lack them.
    """
    size = len(followed.visits)
    lost = (followed.final == Ending.LOST) & (followed.count > 1) & (followed.count <= size)
    if followed.elapsed is not None or not lost.any():
        return followed
    at = followed.source[(followed.head + followed.count - 1)[lost]]
    blank = followed.table.iloc[at].isna()
    if not blank.to_numpy().any():
        return followed
    seen = replace(followed, count=followed.count - lost, baseline=pd.DataFrame())
    rows = lay_out(seen, "", size).rows
    if not rows.notna().all().any():
        return followed
    lost[lost] = blank[rows.columns].all(axis=1).to_numpy()
    final = np.where(lost, Ending.LEFT, followed.final)
    return replace(followed, count=followed.count - lost, final=final)
