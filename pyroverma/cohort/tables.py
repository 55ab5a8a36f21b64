"""A cohort written out as a table, long or wide."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import with_labels
from pyroverma.cohort.endings import Ending
from pyroverma.cohort.panel import Panel, taken
from pyroverma.cohort.reading import Outline
from pyroverma.errors import DataError


def unused(name: str, columns: Container[Any]) -> str:
    return unused(f"{name}_", columns) if name in columns else name


def by_row(outline: Outline, panel: Panel, column: str) -> pd.Series:
    if column in panel.rows:
        return panel.rows[column]
    if column in panel.people:
        return taken(panel.people[column], panel.person)
    kind = Ending(1 + outline.names.index(column))
    unseen = (panel.ending == Ending.LOST) & (kind != Ending.LOST)
    return pd.Series(np.where(unseen, np.nan, panel.ending == kind), name=column)


def _endings(outline: Outline) -> dict[str, str]:
    """The endings, and their names in a table, where 1 for a loss is not called followed."""
    names = {name: name for name in outline.names if name}
    if outline.followed:
        names[outline.names.lost] = unused("lost", outline.per_person + outline.per_visit)
    return names


def long(outline: Outline, panel: Panel) -> pd.DataFrame:
    measured = outline.per_person + outline.per_visit
    visit = pd.Index(outline.visits).take(panel.step)
    names = {c: c for c in measured} | _endings(outline)
    frame = pd.DataFrame({name: by_row(outline, panel, c) for c, name in names.items()})
    frame.insert(1, unused(outline.time_name, frame), visit)
    frame = frame.iloc[np.argsort(panel.person, kind="stable")].reset_index(drop=True)
    frame.attrs = panel.people.attrs
    return frame


def wide(outline: Outline, panel: Panel, numbers: Sequence[int]) -> pd.DataFrame:
    row = np.full((len(panel.people), len(numbers)), -1)  # (person, visit)
    row[panel.person, panel.step] = np.arange(len(panel.person))
    last = row.max(1, keepdims=True)
    final, since = panel.ending[last], np.arange(len(numbers)) - panel.step[last]
    since -= final == Ending.LEFT
    gone, (lost, competing, event) = np.isin(final, (Ending.LOST, Ending.LEFT)), outline.names
    marks = {lost: np.where(since > 0, np.nan, gone & (since == 0))}
    for name, kind in ((competing, Ending.COMPETING), (event, Ending.EVENT)):
        if name:
            marks[name] = np.where(since < 0, 0, np.where(gone, np.nan, final == kind))
    columns, sources = dict(panel.people.items()), dict[str, list[str]]()
    for s, number in enumerate(numbers):
        made = {c: taken(panel.rows[c], row[:, s]) for c in outline.per_visit}
        sources |= {f"{c}{number}": [c] for c in made}
        made |= {name: pd.Series(marks[c][:, s]) for c, name in _endings(outline).items()}
        for variable, values in made.items():
            name = f"{variable}{number}"
            if name in columns and name not in outline.spread:
                raise DataError(f"Two columns would both be called {name!r}. Rename one first.")
            columns.setdefault(name, values)
    frame = pd.DataFrame(columns)
    frame.attrs = with_labels(panel.people.attrs, sources)
    return frame
