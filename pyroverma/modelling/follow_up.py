"""Drawn rows as people who are followed until an event, a competing event or a loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import networkx as nx
import numpy as np
import pandas as pd
import torch

from pyroverma.ask.policies import reference
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import ModelError, listing, warn
from pyroverma.modelling.policies import columns_of
from pyroverma.modelling.sampling import Rows
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.visits import Visits, series

_LOSSES = ("loss", "censored", "dropout")


def loss_of(sites: Sites) -> str | None:
    """The variable that is called "lost", as a cohort's loss is, or is an ending of such a name."""
    seen = (n for n, s in sites.units.items() if not s.latent and (s.discrete or s.deterministic))
    for variable in series(seen):
        word = variable.lower().rstrip("._")
        if word == "lost" or (word in _LOSSES and variable in sites.endings):
            return variable
    return None


@dataclass(frozen=True)
class FollowUp:
    """`ends` are the variables that end it, in the order that the model draws them in a visit.

    The `final` sites come after the last visit.
    """

    sites: Sites
    visits: Visits
    event: str | None
    competing: str | None
    lost: str | None
    ends: tuple[str, ...]
    final: frozenset[str]

    @staticmethod
    def of(
        sites: Sites, dag: nx.DiGraph, event: str | None, competing: str | None, lost: str | None
    ) -> FollowUp:
        given = {"event": event, "competing": competing, "lost": lost}
        marks = [reference(name).variable for name in given.values() if isinstance(name, str)]
        if (visits := Visits.find(dag, marks[:1] or sites.endings)) is None:
            raise ModelError(
                "The model has no visits. Number its sites, as in drug1, drug2, …, or put them in "
                'pyro.plate("visits", ...).'
            )
        named = {
            role: visits.variable(written, f"{role}=")
            for role, written in given.items()
            if written is not None
        }
        if len(set(named.values())) < len(named):
            raise ModelError("event=, competing= and lost= must name different sites.")
        if (loss := loss_of(sites)) in visits.variables.keys() - named.values():
            named.setdefault("lost", str(loss))
        for role, variable in named.items():
            site = sites.units[min(visits.variables[variable].values())]
            if site.latent or site.width > 1:
                raise ModelError(_not_a_mark(role, variable))
        order = {name: i for i, name in enumerate(sites.units)}
        own = {variable: visits.variables[variable] for variable in named.values()}
        t = min(set(visits.numbers).intersection(*own.values()), default=None)
        ends = tuple(own if t is None else sorted(own, key=lambda v: order[own[v][t]]))
        event, competing, lost = map(named.get, given)
        final = frozenset(afterwards(dag, visits))
        return FollowUp(sites, visits, event, competing, lost, ends, final)

    def endings(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each person's last step, and the place in `ends` of what ended it, or -1."""
        n = len(next(iter(rows.values())))
        last, why = np.full(n, len(self.visits.numbers) - 1), np.full(n, -1)
        for step, t in enumerate(self.visits.numbers):
            for place, variable in enumerate(self.ends):
                if (name := self.visits.variables[variable].get(t)) is None:
                    continue
                values, here = rows[name][:, 0].numpy(), why < 0
                other = values[here & (values != 0) & (values != 1)].astype(float)
                if len(other) and (variable == self.event or not np.isnan(other).all()):
                    self._refuse(name, other)
                ended = here & (values == 1 - self.sites.going(variable))
                last[ended], why[ended] = step, place
        return last, why

    def _refuse(self, name: str, values: np.ndarray) -> NoReturn:
        if len(numbers := values[~np.isnan(values)]):
            raise ModelError(f"{name} must be 0 or 1, and the model draws {numbers[0]:g}.")
        unnamed = [f"{v}[t]" for v in self.sites.endings if v not in self.ends]
        raise ModelError(
            f"{name} has no value for some people who are still at risk. "
            + (f"Follow-up also ends at {listing(unnamed)}. " if unnamed else "")
            + "Name the site that ends their follow-up, with lost= or competing=."
        )

    def cohort(self, rows: Rows) -> Cohort:
        for role, variable in (("event", self.event), ("competing", self.competing)):
            if self.sites.going(variable):
                raise ModelError(_not_a_mark(role, variable))
        first, last = self.visits.numbers[0], self.visits.numbers[-1]
        for variable, own in self.visits.variables.items():
            early = self.sites.units.get(f"{variable}{first - 1}")
            if early and not early.latent and last not in own:
                raise ModelError(
                    f"{variable} is numbered from {first - 1}, and the visits run from {first} to "
                    f"{last}. Give the sites of one visit the same number: its measurements, then "
                    "its treatments, then what ends follow-up."
                )
        person, numbers, table = self._table(rows)
        id, visit = (_unused(name, table) for name in ("id", "visit"))
        table[id], table[visit] = person, numbers
        if self.lost in self.ends[1:-1]:
            warn(
                f"The model draws {self.lost} between {self.ends[0]} and {self.ends[2]}, and a "
                "cohort takes a loss to come before both, or after both. Draw it first or last."
            )
        marks: dict[str, Any] = {"event": self.event, "competing": self.competing}
        marks["followed" if self.sites.going(self.lost) else "lost"] = self.lost
        return Cohort(table, id, visit, **marks)

    def _table(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """For each person and visit at risk: the person, the visit, and the observed sites."""
        last, why = self.endings(rows)
        steps = np.arange(len(self.visits.numbers))
        at_risk = [torch.from_numpy(np.flatnonzero(last >= step)) for step in steps]
        person, step = torch.cat(at_risk), np.repeat(steps, list(map(len, at_risk)))
        columns: dict[str, np.ndarray] = {}
        done = set[str]()
        for name, site in self.sites.units.items():
            if site.latent or name in done:
                continue
            if name not in self.visits.of:
                values = rows[name]
                if name in self.final:
                    values = values.double().masked_fill(torch.tensor(why >= 0)[:, None], torch.nan)
                found = columns_of(name, site, values[person])
            else:
                own = self.visits.variables[variable := self.visits.of[name][0]]
                nothing = torch.tensor(torch.nan).expand(len(last), site.width)
                each = (rows[own[t]] if t in own else nothing for t in self.visits.numbers)
                found = columns_of(variable, site, torch.cat([v[i] for v, i in zip(each, at_risk)]))
                done.update(own.values())
            for twice in found.keys() & columns.keys():
                raise ModelError(f"{twice} is both a site and a variable over visits. Rename one.")
            columns |= found
        ended = np.where(last[person] == step, why[person], -1)
        if self.lost in self.ends[1:] and self.lost == self.ends[-1]:
            # The visit's outcome is known, and then the rows stop.
            ended[ended == len(self.ends) - 1] = -1
        for place, variable in enumerate(self.ends):
            columns[variable] = ((ended == place) != self.sites.going(variable)).astype(int)
        numbers = np.array(self.visits.numbers)[step]
        return person.numpy(), numbers, pd.DataFrame(columns, copy=False)


def _unused(name: str, table: pd.DataFrame) -> str:
    return _unused(f"{name}_", table) if name in table else name


def afterwards(dag: nx.DiGraph, visits: Visits) -> set[str]:
    """The sites that follow from the visits and act on none, such as a final outcome."""
    once = dag.subgraph(name for name in dag if name not in visits.of)
    follow = {name for name in once if not visits.of.keys().isdisjoint(dag.pred[name])}
    precede = {name for name in once if not visits.of.keys().isdisjoint(dag[name])}
    follow = follow.union(*(nx.descendants(once, name) for name in follow))
    return follow - precede.union(*(nx.ancestors(once, name) for name in precede))


def _not_a_mark(role: str, variable: str | None) -> str:
    return (
        f"{role}= needs an observed site that is 1 when it happens, and else 0, which "
        f"{variable}[t] is not. Record one with pyro.deterministic."
    )
