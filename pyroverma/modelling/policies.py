"""What a policy gives a model's sites, where its rules read other sites."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.ask import rules, unrolling
from pyroverma.ask.policies import Arm, Rule
from pyroverma.errors import GraphError, ModelError, listing
from pyroverma.graph.mixed import MixedGraph
from pyroverma.modelling.running import Trace, Visit
from pyroverma.modelling.sites import Site, Sites

NATURAL = "\0natural"


def columns_of(name: str, site: Site, rows: Tensor) -> dict[str, np.ndarray]:
    """A site's (row, width) values as columns of a table."""
    whole = site.discrete and not (rows.is_floating_point() and rows.frac().any())
    values = rows.to(torch.long if whole else torch.float64, copy=True).numpy()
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


def sites_named(written: Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    """The names, with `X[t]` as each of its sites."""
    return unrolling.expanded(written, MixedGraph(known))


def _level(name: str, value: Any, site: Site | None, visit: Visit) -> Tensor:
    try:
        exact = torch.as_tensor(value, dtype=torch.float64)
        level = exact.to(visit.value.dtype).broadcast_to((site or visit.value).shape)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(f"{name} cannot be set to {value!r}.") from None
    if site and site.discrete and not site.deterministic:
        support = getattr(visit.fn, "support", None)
        if exact.frac().any() or (support and not support.check(level).all()):
            raise ModelError(f"{name} cannot be set to {value!r}: it never takes that value.")
    return level


@dataclass(frozen=True)
class Setter:
    """Sets sites by `rules`, or to values. Those that are `held` are not drawn at all, and those
    with `levels` are drawn and then set. The sites in `naturals` have what was drawn recorded.

    `early` are drawn in a run before, as a rule reads them and the model draws them after its
    treatment. `dice` are for rules that give chances.
    """

    sites: Sites
    held: Mapping[str, Tensor] = field(default_factory=dict)
    rules: Mapping[str, Rule] = field(default_factory=dict)
    early: frozenset[str] = frozenset()
    levels: Mapping[str, Tensor] = field(default_factory=dict)
    naturals: frozenset[str] = frozenset()
    dice: torch.Generator | None = None

    def paired(self, naturals: Collection[str], seed: int) -> Setter:
        """The same policy, in a form that leaves the model the same noise as any other does."""
        levels = {name: value for name, value in self.held.items() if name in self.sites.units}
        held = {name: value for name, value in self.held.items() if name not in levels}
        dice = torch.Generator().manual_seed(seed)
        return replace(self, held=held, levels=levels, naturals=frozenset(naturals), dice=dice)

    def after(self, done: Collection[str]) -> Setter:
        """For a run that is taken up again, in which some sites already have their values."""
        return replace(
            self,
            rules={name: rule for name, rule in self.rules.items() if name not in done},
            levels={name: level for name, level in self.levels.items() if name not in done},
            naturals=self.naturals.difference(done),
        )

    @staticmethod
    def of(sites: Sites, first: Trace, dag: nx.DiGraph, do: Mapping[str, Any]) -> Setter:
        if not isinstance(do, Mapping):
            raise ModelError(f"do= maps sites to their levels or rules, and {do!r} does not.")
        do = unrolling.unrolled(Arm("", do), tuple(do), MixedGraph(first)).policy if do else {}
        ruled = {name: rule for name, rule in do.items() if isinstance(rule, Rule)}
        for name in (*ruled, *(v for rule in ruled.values() for v in rule.reads)):
            sites.require(name)
        held = {
            name: _level(name, value, sites.units.get(name), visit)
            for name, value in do.items()
            if name not in ruled
            for visit in [first.get(name) or first[sites.require(name)]]
        }
        order = {name: i for i, name in enumerate(sites.units)}
        for name in (name for name in ruled if sites.units[name].width > 1):
            raise ModelError(f"A rule sets one number, and {name} is a vector.")
        reads = [(v, name) for name, rule in ruled.items() for v in rule.reads if v != name]
        late = {v for v, name in reads if order[v] > order[name]}
        if not late:
            return Setter(sites, held, ruled)
        changed = nx.DiGraph([*(edge for edge in dag.edges if edge[1] not in do), *reads])
        if not nx.is_directed_acyclic_graph(changed):
            cycle = [tail for tail, _ in nx.find_cycle(changed)]
            raise GraphError(f"A rule would make a cycle: {' -> '.join([*cycle, cycle[0]])}.")
        early = late.union(*(nx.ancestors(changed, v) for v in late)) & sites.units.keys()
        if blocked := early & ruled.keys():
            raise ModelError(
                f"A rule reads a site that the model draws later, and that depends on "
                f"{listing(sorted(blocked))}. Draw the sites in the order of time."
            )
        return Setter(sites, held, ruled, frozenset(early))

    def assigned(self, name: str, visit: Visit, seen: Mapping[str, Tensor], here: Tensor) -> Tensor:
        """The rule's value in each row that is `here`. `seen` has the site's own natural value."""
        units, rule, columns = self.sites.units, self.rules[name], dict[str, np.ndarray]()
        count = int(here.sum())
        for read in rule.reads:
            nothing = torch.full((count, units[read].width), torch.nan)
            columns |= columns_of(read, units[read], seen[read][here] if read in seen else nothing)
        table, who = pd.DataFrame(columns, pd.RangeIndex(count)), f"The rule for {name}"
        answer = rules.called(rule, table, who)
        given = Rule(rule.reads, lambda _: answer)
        if not units[name].discrete and not isinstance(answer, Mapping):
            return torch.tensor(rules.values(given, table, who))
        found = chances(name, given, table, units[name], visit.fn)
        upto = torch.from_numpy(np.cumsum(list(found.values()), 0)[:-1])
        picked = (torch.rand(count, dtype=torch.float64, generator=self.dice) >= upto).sum(0)
        return torch.tensor(list(found), dtype=torch.float64)[picked]
