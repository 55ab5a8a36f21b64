"""A cohort's columns as numbers, and what each of their blanks means."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError, Notice, OptionError, suggest
from pyroverma.graph.template import Term, When
from pyroverma.longitudinal.roles import Roles
from pyroverma.read import doubts
from pyroverma.read.dataset import interpret
from pyroverma.read.meaning import Array, Meaning, Role
from pyroverma.read.schema import Column, absent, describe, survey
from pyroverma.read.table import description


class Unseen(Enum):
    """What a result shows where its test was not done."""

    BLANK = auto()
    CONSTANT = auto()
    CARRIED = auto()


@dataclass(frozen=True)
class Test:
    """`variable` is 1 where the result is measured `lag` visits later."""

    variable: str
    lag: int
    unseen: Unseen
    constant: float = np.nan


@dataclass(frozen=True, eq=False)
class Variable:
    """`values` are numbers, or a discrete column's codes, with NaN for a blank. There is one for
    each row of the cohort if it `varies`, and else for each person. `filled` marks those that
    were missing.
    """

    column: Column
    varies: bool
    values: np.ndarray
    test: Test | None = None
    filled: np.ndarray | None = None

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The number that each code stands for, if any does."""
        return self.column.numbers() if self.column.discrete else None

    @property
    def is_switch(self) -> bool:
        return self.numbers is not None and list(self.numbers) == [0, 1]

    def amounts(self, values: np.ndarray) -> np.ndarray:
        """Coded values in the user's units. A blank counts as 0."""
        if not self.column.discrete:
            return np.nan_to_num(values)
        if self.numbers is None:
            raise DataError(f"{self.column.name} holds labels, and numbers are needed.")
        return np.append(self.numbers, 0.0)[np.nan_to_num(values, nan=-1).astype(int)]

    def shown(self, values: np.ndarray) -> Array:
        """Coded values as a rule sees them."""
        blank = np.isnan(values)
        if not self.column.discrete:
            return self.column.decode(values, as_dates=True)
        found = self.column.decode(np.where(blank, -1, values).astype(int))
        if isinstance(found, pd.Categorical) or not blank.any():
            return found
        return np.where(blank, np.nan, found)


def read_variables(
    cohort: Cohort, roles: Roles, options: Options, shifted: set[str]
) -> tuple[dict[str, Variable], list[Notice]]:
    """`shifted` are the treatments whose natural value is read, which may be continuous."""
    wanted, found, notices = roles.columns, {}, list[Notice]()
    for option in ("discrete", "continuous"):
        for name in set(map(_bare, getattr(options, option))) - wanted.keys():
            raise OptionError(
                f"{option}= names {name!r}, which is not used. {suggest(name, wanted)}"
            )
    for name, varies in wanted.items():
        role = _role(name, roles, options, shifted)
        values, meaning = read_column(cohort, name, varies, role, options)
        seen = [survey(values, None, role)]
        column = describe(name, seen, role)
        why = meaning.why or (f"{column.size} distinct values" if column.discrete else "numbers")
        column = replace(column, aliases=meaning.aliases, unit=meaning.unit, why=why)
        coded = column.encode(values).astype(float)
        if (blank := absent(values)) is not None:
            coded[blank] = np.nan
        found[name] = Variable(column, varies, coded)
        notices += [*meaning.notices, *doubts.about_values(column, seen)]
    return _with_tests(found, cohort, roles), notices


def read_column(
    cohort: Cohort, name: str, varies: bool, role: Role, options: Options
) -> tuple[Array, Meaning]:
    try:
        own = cohort.variable(name)
    except DataError as error:
        hint = f" The cohort's event is called {cohort.event}." * bool(cohort.event)
        raise DataError(f"{error}{hint} What was not measured is marked [latent].") from None
    values = cohort.per_visit(own) if varies else cohort.per_person(own, baseline=role != "outcome")
    frame = values.to_frame(own)
    frame.attrs = (cohort.rows if varies else cohort.people).attrs
    codes = options.missing_values
    if isinstance(codes, Mapping):
        keys = [key for key in codes if _bare(key) in (name, own)]
        codes = {own: codes[keys[0]]} if keys else {}
    (arrays,), meanings = interpret(frame, {own: role}, replace(options, missing_values=codes))
    return arrays[own], meanings[own]


def levels_of(cohort: Cohort, treatment: Term, options: Options) -> tuple[Any, ...]:
    if not cohort.in_memory:
        raise OptionError("levels='pairwise' needs the cohort in memory. Use policies=.")
    name, varies = treatment.variable, treatment.when is not When.ONCE
    values = read_column(cohort, name, varies, "treatment", options)[0]
    return describe(name, [survey(values, None, "treatment")], "treatment").labels or ()


def _bare(name: str) -> str:
    return name.removesuffix("[t]")


def _role(name: str, roles: Roles, options: Options, shifted: set[str]) -> Role:
    if name in map(_bare, options.discrete):
        return "discrete"
    if name in roles.treated and name not in shifted:
        return "treatment"
    if name in map(_bare, options.continuous):
        return "continuous"
    return "outcome" if name == roles.target.term.variable else "covariate"


def previous_rows(cohort: Cohort) -> np.ndarray:
    """For each row, the same person's row at the visit before; -1 at the first."""
    found, place = np.full(len(cohort.person), -1), np.full(cohort.n, -1)
    for start, stop in zip(cohort.starts, cohort.starts[1:]):
        people = cohort.person[start:stop]
        found[start:stop], place[people] = place[people], np.arange(start, stop)
    return found


def _candidates(result: str, roles: Roles, switches: Sequence[str]) -> Iterator[tuple[str, int]]:
    """The variables that may be the test for a result, each with its lag."""
    if not roles.template.terms:
        yield from ((name, lag) for lag in (0, 1) for name in switches)
    for tail, head, bidirected in roles.template.edges:
        if head.variable == result and tail.variable in switches and not bidirected:
            lag = head.number - tail.number if tail.when is When.AT else tail.number - head.number
            yield from [(tail.variable, lag)] * (lag in (0, 1))


def _with_tests(
    variables: Mapping[str, Variable], cohort: Cohort, roles: Roles
) -> dict[str, Variable]:
    """A variable is a test's result if it has no value of its own wherever the test is 0."""
    found, before = dict(variables), previous_rows(cohort)
    switches = [name for name, v in variables.items() if v.varies and v.is_switch]
    for name, variable in variables.items():
        if not variable.varies or name in roles.treated:
            continue
        for test, lag in dict.fromkeys(_candidates(name, roles, switches)):
            done = done_at(variables[test], lag, before)
            # Only a graph can tell a result that stays as it was from a cause of the test.
            set_here = bool(roles.template.terms) and test in roles.treated
            if test != name and (how := _unseen(variable.values, done, before, set_here)):
                found[name] = replace(variable, test=Test(test, lag, *how))
                break
    return found


def done_at(test: Variable, lag: int, before: np.ndarray) -> np.ndarray:
    """The test's value, in the row of its result."""
    return np.where(before < 0, np.nan, test.values[before]) if lag else test.values


def _unseen(
    values: np.ndarray, done: np.ndarray, before: np.ndarray, any_form: bool
) -> tuple[Unseen, float] | None:
    skipped = (done == 0) & (before >= 0)
    shown = values[done == 0]
    known = shown[~np.isnan(shown)]
    if not len(shown) or np.isnan(values[done == 1]).all():
        return None
    if not len(known):
        return Unseen.BLANK, np.nan
    if any_form and known.min() == known.max():
        return Unseen.CONSTANT, float(known[0])
    change = values[skipped] - values[before[skipped]]
    if any_form and skipped.any() and not np.nan_to_num(change).any():
        return Unseen.CARRIED, np.nan
    return None


def described(variables: Mapping[str, Variable], roles: Roles) -> pd.DataFrame:
    """How each column was read."""
    parts = dict.fromkeys(variables, "vertex") | {c.variable: "covariate" for c in roles.covariates}
    parts |= dict.fromkeys(roles.treated, "treatment") | {roles.target.term.variable: "outcome"}
    columns = {name: replace(v.column, name=name) for name, v in variables.items()}
    return description(columns, {name: parts[name] for name in variables})


def remarks(variables: Mapping[str, Variable], renewed: Collection[str]) -> Iterator[str]:
    """Of each test's result, for the notes."""
    for name, variable in variables.items():
        if test := variable.test:
            skipped = f"{test.variable} is 0" + " at the visit before" * test.lag
            shows = {
                Unseen.BLANK: "is empty",
                Unseen.CONSTANT: f"is {variable.shown(np.array([test.constant]))[0]}",
                Unseen.CARRIED: "keeps its last value",
            }[test.unseen]
            yield f"{name} {shows} wherever {skipped}, and so also where a policy sets that."
        if name in renewed:
            yield f"A new {name} is taken to depend on earlier ones only through its other causes."
