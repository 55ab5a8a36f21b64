"""A column as one value for each person, and whether that was known at the start."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import shown
from pyroverma.cohort.panel import Panel, first_values, taken
from pyroverma.cohort.reading import Outline
from pyroverma.cohort.remarks import Remark, refuse
from pyroverma.errors import DataError


def one_value(
    outline: Outline, panel: Panel, column: str, numbers: Sequence[int]
) -> tuple[pd.Series, list[Remark]]:
    """Each person's value, and the reasons to doubt that it is a baseline value."""
    if column in outline.names:
        raise DataError(f"{column} says how follow-up ends, so it is not known at baseline.")
    if column not in panel.rows:
        return panel.people[column], _about_later_column(panel, column)
    values, n = panel.rows[column], len(panel.people)
    first, changes = first_values(values, panel.person, n)

    def cell(row: int) -> str:
        visit = outline.visits[panel.step[row]]
        return f"{shown(values.iloc[row])} at {outline.time_name} {visit}"

    def first_cell(row: int) -> str:
        person = panel.person[row]
        return f"{outline.id} {panel.people[outline.id].iloc[person]} has {cell(first[person])}"

    rows = np.flatnonzero(changes)
    refuse(
        rows[np.unique(panel.person[rows], return_index=True)[1]],
        lambda row: f"{first_cell(row)} and {cell(row)}",
        f"{column} is used as a baseline value, but it changes",
        f"Correct it. Or if it is a covariate or a treatment, write {column}[t] for its value at "
        f"each visit, or {column}[{numbers[0]}] for the first.",
    )
    fact = f"{column} is used as a baseline value, but some people have it only later"
    then = (
        "Only those who lasted until then can have it, which may bias the estimate. If it was "
        f"measured then, write {column}[t]."
    )
    return taken(values, first), Remark.about(first[first >= n], first_cell, fact, then)


def _about_later_column(panel: Panel, column: str) -> list[Remark]:
    variable, step, _ = panel.spread.get(column, ("", 0, None))
    family = (c for c, place in panel.spread.items() if place[0] == variable)
    if not step or any(_is_trait(panel, c) for c in family):
        return []
    fact = f"{column} is used as a baseline value, but it looks like {variable} at a later visit"
    then = (
        f"Treatment may have changed it by then. Write {variable}[t] for its value at each visit. "
        "If it is a trait of its own, list the columns that do vary in the Cohort's varying=."
    )
    return [Remark(fact, then)]


def _is_trait(panel: Panel, column: str) -> bool:
    """A wide table's `W2` is no measurement at visit 2 if those who are gone by then have it."""
    _, step, before = panel.spread[column]
    gone = np.ones(len(panel.people), bool)
    gone[panel.person[panel.step == step]] = False
    own = panel.people[column][gone].dropna()
    carried = before is not None and own.equals(panel.people[before][own.index])
    return step < len(panel.starts) - 1 and own.nunique() > 1 and not carried
