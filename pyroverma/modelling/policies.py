"""Running a model under a policy whose rules read other sites."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.ask import rules
from pyroverma.ask.policies import Rule
from pyroverma.errors import GraphError, ModelError, listing
from pyroverma.modelling.running import Choose, Program, Trace, holding
from pyroverma.modelling.sites import Site, Sites

NATURAL = "\0natural"


def columns_of(name: str, site: Site, rows: Tensor, whole: bool = True) -> dict[str, np.ndarray]:
    """A site's (row, width) values as columns of a table."""
    values = rows.to(torch.long if site.discrete and whole else torch.float64, copy=True).numpy()
    return {f"{name}[{j}]" if site.width > 1 else name: values[:, j] for j in range(site.width)}


def chances(
    name: str, rule: Rule, table: pd.DataFrame, site: Site, fn: Any
) -> dict[float, np.ndarray]:
    """Each value that the rule gives the site, with its probability in each row."""

    def check(level: Any) -> float:
        with suppress(TypeError, ValueError):  # a file's keys are text
            level = float(level)
        support = getattr(fn, "support", None) if not site.deterministic else None
        if not isinstance(level, Real) or (
            support and not support.check(torch.tensor(float(level))).any()
        ):
            raise ModelError(f"{name} never takes the value {level!r}.")
        return float(level)

    return rules.chances(rule, table, f"The rule for {name}", check)


@dataclass(frozen=True)
class Setter:
    """Sets the sites that have `rules`. `early` are drawn in a run before, as a rule reads them
    and the model draws them after its treatment. The natural values of the sites in `naturals`
    are recorded, and those sites then set to their `levels`.
    """

    sites: Sites
    rules: Mapping[str, Rule] = field(default_factory=dict)
    early: frozenset[str] = frozenset()
    levels: Mapping[str, Tensor] = field(default_factory=dict)
    naturals: dict[str, list[Tensor]] = field(default_factory=dict)

    @staticmethod
    def of(sites: Sites, dag: nx.DiGraph, do: Mapping[str, Any]) -> Setter:
        ruled = {name: rule for name, rule in do.items() if isinstance(rule, Rule)}
        order, early = list(sites.units), set[str]()
        changed = nx.DiGraph([edge for edge in dag.edges if edge[1] not in do])
        changed.add_edges_from((v, name) for name, rule in ruled.items() for v in rule.reads)
        for cycle in nx.simple_cycles(changed):
            raise GraphError(f"A rule would make a cycle: {' -> '.join([*cycle, cycle[0]])}.")
        for name, rule in ruled.items():
            if sites.units[name].width > 1:
                raise ModelError(f"A rule sets one number, and {name} is a vector.")
            for late in (v for v in rule.reads if order.index(v) > order.index(name)):
                early |= {late, *nx.ancestors(changed, late)} & sites.units.keys()
        if blocked := early & ruled.keys():
            raise ModelError(
                f"A rule reads a site that the model draws later, and that depends on "
                f"{listing(sorted(blocked))}. Draw the sites in the order of time."
            )
        return Setter(sites, ruled, frozenset(early))

    def run(self, program: Program, choose: Choose, lead: tuple[int, ...]) -> Trace:
        """`lead` is the shape of the runs that are stacked in this one."""
        runs, seen = int(np.prod(lead)), dict[str, Tensor]()
        if self.early:
            before = program.run(choose)
            seen = {name: before[name].value for name in self.early}
            choose = holding(dict(seen), choose)

        def chosen(name: str, fn: Any) -> Tensor:
            seen[name] = torch.as_tensor(choose(name, fn))
            if name + NATURAL in self.naturals:
                self.naturals[name + NATURAL].append(self.sites.units[name].rows(seen[name], runs))
            if name in self.levels:
                seen[name] = self.levels[name].expand(*lead, *self.sites.units[name].shape)
            elif name in self.rules:
                seen[name] = self._assigned(name, fn, seen, runs).view(
                    *lead, *self.sites.units[name].shape
                )
            return seen[name]

        return program.run(chosen)

    def _assigned(self, name: str, fn: Any, seen: Mapping[str, Tensor], runs: int) -> Tensor:
        units, columns = self.sites.units, dict[str, np.ndarray]()
        for read in self.rules[name].reads:
            columns |= columns_of(read, units[read], units[read].rows(seen[read], runs))
        table = pd.DataFrame(columns, pd.RangeIndex(runs * self.sites.rows))
        found = chances(name, self.rules[name], table, units[name], fn)
        upto = torch.from_numpy(np.cumsum(list(found.values()), 0)[:-1])
        picked = (torch.rand(len(table), dtype=torch.float64) >= upto).sum(0)
        return torch.tensor(list(found), dtype=torch.float64)[picked].to(units[name].dtype)
