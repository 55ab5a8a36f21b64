"""Missing values in a cohort: refused, carried forward, or their people dropped."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort.endings import Ending
from pyroverma.errors import DataError, Notice, listing
from pyroverma.longitudinal.roles import Roles
from pyroverma.longitudinal.variables import Variable, done_at, previous_rows


@dataclass(frozen=True, eq=False)
class Completed:
    """`people` and `rows` mark what is used. `ending` is the cohort's, with any new losses."""

    variables: Mapping[str, Variable]
    people: np.ndarray
    rows: np.ndarray
    ending: np.ndarray
    carried: Mapping[str, int]
    notes: tuple[str, ...]
    notices: tuple[Notice, ...]


def _holes(
    variables: Mapping[str, Variable], cohort: Cohort, roles: Roles, before: np.ndarray
) -> dict[str, np.ndarray]:
    """The blanks that the design does not explain."""
    found, unfinished = {}, np.zeros(cohort.n, bool)
    unfinished[cohort.person[cohort.ending != Ending.NONE]] = True
    for name, variable in variables.items():
        hole = np.isnan(variable.values)
        if test := variable.test:
            hole &= done_at(variables[test.variable], test.lag, before) != 0
        if name == roles.target.term.variable:
            hole &= cohort.ending != Ending.LOST if variable.varies else ~unfinished
        if hole.any():
            found[name] = hole
    return found


def complete(
    variables: Mapping[str, Variable], cohort: Cohort, roles: Roles, options: Options
) -> Completed:
    before, ending, notes = previous_rows(cohort), cohort.ending.copy(), []
    holes = _holes(variables, cohort, roles, before)
    # Someone lost at a visit whose measurements are blank never came to it.
    gaps = np.any(
        [np.zeros(len(before), bool), *(h for v, h in holes.items() if variables[v].varies)], 0
    )
    rows = ~(gaps & (ending == Ending.LOST) & (before >= 0))
    if (absent := int((~rows).sum())) and (
        options.missing != "carry" or _blank_dose(holes, roles, ~rows)
    ):
        ending[before[~rows]] = Ending.LEFT
        holes = {v: h & rows if variables[v].varies else h for v, h in holes.items()}
        holes = {v: h for v, h in holes.items() if h.any()}
        notes.append(
            f"{absent:,} people have blanks at the visit of their loss, and count as lost just "
            "before it."
        )
    else:
        rows[:] = True
    people, notices, carried = np.ones(cohort.n, bool), [], {}
    essential = [v for v in holes if v in (*roles.treated, roles.target.term.variable)]
    if holes and options.missing == "drop":
        for name, hole in holes.items():
            people[cohort.person[hole] if variables[name].varies else hole] = False
        notices.append(_dropping(holes, variables, cohort, people))
    elif holes and options.missing == "carry" and not essential:
        carried = {name: int(hole.sum()) for name, hole in holes.items()}
        variables = {
            **variables,
            **{v: _carried(variables[v], h, cohort) for v, h in holes.items()},
        }
    elif holes:
        raise DataError(_refusal(holes, variables, cohort, essential))
    rows &= people[cohort.person]
    return Completed(variables, people, rows, ending, carried, tuple(notes), tuple(notices))


def _blank_dose(holes: Mapping[str, np.ndarray], roles: Roles, rows: np.ndarray) -> bool:
    """Whether a treatment is blank in some of the rows: it cannot be carried forward."""
    return any(
        h.shape == rows.shape and (h & rows).any() for v, h in holes.items() if v in roles.treated
    )


def _carried(variable: Variable, hole: np.ndarray, cohort: Cohort) -> Variable:
    """A hole takes the person's last value. With none, it takes the first visit's median."""
    values = variable.values.copy()
    known = np.flatnonzero(~np.isnan(values))
    if variable.varies:
        known = known[cohort.step[known] == cohort.step[known[0]]]
    usual = np.quantile(values[known], 0.5, method="lower")
    if not variable.varies:
        return replace(variable, values=np.where(hole, usual, values), filled=hole)
    last = np.full(cohort.n, usual)
    for start, stop in zip(cohort.starts, cohort.starts[1:]):
        people, here = cohort.person[start:stop], values[start:stop]
        here[hole[start:stop]] = last[people[hole[start:stop]]]
        last[people] = np.where(np.isnan(here), last[people], here)
    return replace(variable, values=values, filled=hole)


def _counts(holes: Mapping[str, np.ndarray]) -> str:
    return listing((f"{name} ({hole.sum():,})" for name, hole in holes.items()), 12)


def _refusal(
    holes: Mapping[str, np.ndarray],
    variables: Mapping[str, Variable],
    cohort: Cohort,
    essential: list[str],
) -> str:
    name = (essential or list(holes))[0]
    first, varies = int(holes[name].argmax()), variables[name].varies
    who = cohort.people[cohort.id].iloc[cohort.person[first] if varies else first]
    when = f" at {cohort.time_name} {cohort.visits[cohort.step[first]]}" if varies else ""
    advice = (
        "A treatment or an outcome cannot be carried forward. Mark those people as lost at that "
        "visit, or leave them out with missing='drop'."
        if essential
        else "missing='carry' (--missing carry) takes each person's last value, or with none "
        "the median, and notes that it was missing."
    )
    where = f"{name} of {cohort.id} {who}{when}"
    return f"Values are missing in {_counts(holes)}, first {where}. {advice}"


def _dropping(
    holes: Mapping[str, np.ndarray],
    variables: Mapping[str, Variable],
    cohort: Cohort,
    people: np.ndarray,
) -> Notice:
    if not people.any():
        raise DataError(f"Everyone has a missing value, in {_counts(holes)}. Use missing='carry'.")
    text = (
        f"{(~people).sum():,} of {cohort.n:,} people were dropped for blanks in {_counts(holes)}."
    )
    if any(variables[name].varies and cohort.step[h].any() for name, h in holes.items()):
        text += (
            " Only those who survive to a visit can have a blank at it, so this selects on "
            "survival and biases the risks upward. Use missing='carry' for covariates."
        )
    return Notice(text)
