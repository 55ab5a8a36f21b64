"""The rows that are analysed: by visit, and within a visit by fold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyroverma.ask.options import Options
from pyroverma.cohort import crude
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError
from pyroverma.graph.timeline import Vertex
from pyroverma.longitudinal.blanks import Completed
from pyroverma.longitudinal.roles import Roles
from pyroverma.longitudinal.variables import Variable, read_column
from pyroverma.units import Units

MOST_COUNTED = 5_000_000  # counted people are written out, one row each


@dataclass(frozen=True, eq=False)
class Visit:
    """Those at risk. `who` are their places among all members, and `rows` their rows of the cohort.

    Fold k is `edges[k]:edges[k + 1]`. `followed` is the share of a person that is not lost during
    the visit, and `seen` the share whose outcome is known in the world that is asked about.
    """

    who: np.ndarray
    rows: np.ndarray
    edges: np.ndarray
    weight: np.ndarray
    ending: np.ndarray
    followed: np.ndarray
    seen: np.ndarray

    def __len__(self) -> int:
        return len(self.who)


@dataclass(frozen=True, eq=False)
class RiskSets:
    """`person` is each member's place in the cohort. `sampling` has the arguments of `Units.of`."""

    cohort: Cohort
    variables: Mapping[str, Variable]
    treated: tuple[str, ...]
    visits: tuple[Visit, ...]
    person: np.ndarray
    sampling: Mapping[str, np.ndarray]

    @property
    def n(self) -> int:
        return len(self.person)

    @cached_property
    def units(self) -> Units:
        return Units.of(self.n, **self.sampling)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The sampling weights as they were given, so that sums over blocks of people add up."""
        return np.asarray(self.sampling.get("weights", np.ones(self.n)), float)

    def places(self, earlier: int, step: int) -> np.ndarray | slice:
        """Where those at risk at a visit are among those at an earlier one."""
        if earlier == step:
            return slice(None)
        place = np.empty(self.n, np.intp)
        place[self.visits[earlier].who] = np.arange(len(self.visits[earlier]))
        return place[self.visits[step].who]

    def index(self, vertex: Vertex, step: int) -> np.ndarray:
        """Into a variable's values, for those at risk at `step`."""
        if vertex.step is None:
            return self.person[self.visits[step].who]
        return self.visits[vertex.step].rows[self.places(vertex.step, step)]

    def values(self, vertex: Vertex, step: int) -> np.ndarray:
        return self.variables[vertex.variable].values[self.index(vertex, step)]

    def design_effect(self, response: np.ndarray, step: int) -> float:
        """How many rows are worth one independent row, for learning about a response."""
        if not self.units.clustered:
            return 1.0
        centred = response - response.mean()
        totals = np.bincount(self.units.member[self.visits[step].who], centred)
        return max(1.0, float(totals @ totals / max(centred @ centred, 1e-300)))


def _sampling(cohort: Cohort, options: Options) -> dict[str, np.ndarray]:
    found = {}
    for option in ("counts", "weights", "cluster", "strata"):
        if name := getattr(options, option):
            amount = option in ("counts", "weights")
            values = read_column(cohort, name, False, "continuous" if amount else "label", options)[
                0
            ]
            found[option] = np.asarray(values)
    Units.of(cohort.n, **found)  # for its errors
    return found


def _members(kept: np.ndarray, sampling: Mapping[str, np.ndarray]) -> np.ndarray:
    copies = kept * sampling.get("counts", sampling.get("weights", np.ones(len(kept))) > 0)
    if (copies % 1).any() or ("counts" in sampling and copies.sum() > MOST_COUNTED):
        raise DataError(
            f"A cohort's counts must be whole numbers, of at most {MOST_COUNTED:,} people in all. "
            "For sampling weights use weights=."
        )
    return np.repeat(np.arange(len(kept)), copies.astype(int))


def risk_sets(cohort: Cohort, completed: Completed, roles: Roles, options: Options) -> RiskSets:
    sampling = _sampling(cohort, options)
    person = _members(completed.people, sampling)
    sampling = {name: values[person] for name, values in sampling.items() if name != "counts"}
    units = Units.of(len(person), **sampling)
    if units.count < options.fold_count:
        raise DataError(
            f"{units.count} {'clusters' if units.clustered else 'people'} are too few for "
            f"{options.fold_count} folds."
        )
    first = next((completed.variables[name] for name in roles.treated), None)
    # A variable's first rows are the first visit's, one for each person.
    arm = first.values[person] if first and first.column.discrete else None
    fold = units.folds(options.fold_count, options.seed, arm)
    order = np.argsort(fold, kind="stable")
    person, fold, weight = person[order], fold[order], units.weight[order]
    of_row = np.bincount(person, weight, cohort.n)[cohort.person] * completed.rows
    followed = crude.seen(cohort, of_row)
    seen = crude.seen(cohort, of_row, direct=True) if options.effect == "direct" else followed
    visits = []
    for start, stop in zip(cohort.starts, cohort.starts[1 : roles.target.steps[-1] + 2]):
        row = np.full(cohort.n, -1)
        row[cohort.person[start:stop]] = np.where(
            completed.rows[start:stop], np.arange(start, stop), -1
        )
        who = np.flatnonzero(row[person] >= 0)
        rows = row[person[who]]
        if not seen[rows].any():
            break
        edges = np.searchsorted(fold[who], np.arange(options.fold_count + 1))
        visits.append(
            Visit(who, rows, edges, weight[who], completed.ending[rows], followed[rows], seen[rows])
        )
    if not visits:
        raise DataError("Everyone is lost at the first visit, so no outcome is known.")
    sampling = {name: values[order] for name, values in sampling.items()}
    return RiskSets(cohort, completed.variables, roles.treated, tuple(visits), person, sampling)
