"""The DAG of a Pyro model.

A lost edge is a false constraint, and so a silent bias. Edges are therefore sought
twice, by following tensors and by replaying the model with values changed, and
every edge that either route finds is kept. The finished graph is then checked: with the noise
held fixed, changing a site may move only its descendants.

The number of runs does not grow with the visits. A variable is changed at many visits at once, and
at single visits only where that moves a site which the graph does not yet account for.
"""

import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from pyroverma.errors import ModelError, listing
from pyroverma.modelling import running
from pyroverma.modelling.bypass import reject_bypasses
from pyroverma.modelling.exploring import SMALL, Survey, tried_alone
from pyroverma.modelling.probing import finite_support, same, wild
from pyroverma.modelling.replaying import Replay, Signatures, differences
from pyroverma.modelling.running import Program, Trace, holding, is_delta
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.unmodelled import add_unmodelled
from pyroverma.modelling.visits import series, stem


def read_dag(program: Program, survey: Survey, sites: Sites) -> nx.DiGraph:
    """A site is marked `unexplained` if it varies with something that is no site."""
    parents, escaped = _followed(survey, sites)
    dag = nx.DiGraph()
    dag.add_nodes_from((name, {"latent": site.latent}) for name, site in sites.units.items())
    timed = series(sites.units)
    numbered = {name for own in timed.values() for name in own.values()}
    variables = [list(own.values()) for own in timed.values()]
    variables += [[name] for name in sites.units if name not in numbered]
    blurred = []  # a tensor that spans the visits carries the marks of them all
    for child in sites.units:
        for parent in parents[child].intersection(sites.units):
            if parent in numbered and (survey.first[parent].sliced or survey.first[child].sliced):
                blurred.append((parent, child))
            else:
                dag.add_edge(parent, child)
    replays = _Replays(program, survey, sites, dag)
    escaped |= {parent for parent, _ in blurred}
    for own in variables:
        replays.search(own, escaped=not escaped.isdisjoint(own))
    _add_unplaced(dag, blurred)
    _check_by_behaviour(program, survey.runs, sites, dag, variables)
    reject_bypasses(program, survey.first, sites)
    add_unmodelled(Replay(program, sites, max(replays.runs, key=len)), parents, dag)
    return dag


def _followed(survey: Survey, sites: Sites) -> tuple[dict[str, set[str]], set[str]]:
    """Each site's parents as the tensors show them, and the sites whose values left torch.

    A deterministic site outside the data plate passes its inputs on.
    """
    taint, parents = survey.taint, dict[str, set[str]]()
    steps = survey.first.keys() - sites.units.keys() - set(sites.shared)

    def direct(sources: set[str]) -> set[str]:
        return (sources - steps).union(*(parents.get(step, ()) for step in sources & steps))

    for name in survey.first:
        places = sites.units[name].masks if name in sites.units else ()
        masking = (taint.masked_by.get((name, place), ()) for place in places)
        parents[name] = direct(taint.parents.get(name, set()).union(*masking))
    for name in sites.shared:
        if inside := parents[name].intersection(sites.units):
            raise ModelError(
                f"{name} lies outside the data plate but depends on {listing(sorted(inside))} "
                "inside it. Move it into the plate."
            )
    return parents, direct(taint.escaped)


@dataclass
class _Replays:
    """Adds to `dag` the edges that show when values are changed and all others are held."""

    program: Program
    survey: Survey
    sites: Sites
    dag: nx.DiGraph
    laws: dict[int, Signatures | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.runs = self.survey.complete or self.survey.runs
        self.small = len(self.sites.units) <= SMALL
        self.few = min(len(self.runs), 5 if self.small else 2)
        numbers = [n for n in sorted(self.survey.taint.numbers) if abs(n) < 1e15]
        self.numbers = random.sample(numbers, min(len(numbers), 60))

    def search(self, own: Sequence[str], escaped: bool) -> None:
        """For the children of one variable's sites."""
        alone = tried_alone(own)
        if not (escaped or self.small):
            if self._unaccounted(own, self.few):
                return self.search(own, True)
        else:
            self._one_by_one(alone, escaped)
        if len(alone) < len(own) and (escaped or self.survey.branches):
            self._repeat(own)
        if len(alone) < len(own) and escaped:
            self._one_by_one(self._unaccounted(own, len(self.runs)), escaped)

    def _moved(self, run: int, changes: Mapping[str, Tensor]) -> list[str]:
        replay = Replay(self.program, self.sites, self.runs[run])
        if run not in self.laws:
            self.laws[run] = replay.laws({})
        return differences(self.laws[run], replay.laws(changes))

    def _values(self, run: int, name: str, numbers: Sequence[float] = ()) -> Iterator[Tensor]:
        if name not in self.runs[run]:
            return iter(())
        having = [trace for trace in self.survey.runs if name in trace]
        others = [trace[name].value for trace in random.sample(having, min(len(having), 2))]
        return _alternatives(self.runs[run][name], others, numbers)

    def _one_by_one(self, names: Sequence[str], escaped: bool) -> None:
        for name in names:
            for run in range(len(self.runs) if escaped else self.few):
                turning = self.numbers if escaped and run < self.few else []
                for value in self._values(run, name, turning):
                    moved = self._moved(run, {name: value})
                    self.dag.add_edges_from((name, child) for child in moved)

    def _unaccounted(self, own: Sequence[str], runs: int) -> list[str]:
        """Change half of the sites at once. If that moves none but their children, return none."""
        for run in range(runs):
            half = own[run::2] if run < 2 else random.sample(own, len(own) // 2)
            changes = {n: v for n in half or own for v in list(self._values(run, n))[-1:]}
            if any(changes.keys().isdisjoint(self.dag.pred[c]) for c in self._moved(run, changes)):
                return list(own)
        return []

    def _repeat(self, own: Sequence[str]) -> None:
        """Give every later visit the edges that leave the second."""
        timed, order = series(self.dag), {name: i for i, name in enumerate(self.dag)}
        place = {name: (v, t) for v, sites in timed.items() for t, name in sites.items()}
        for child in list(self.dag[own[1]]):
            variable, t = place.get(child, ("", 0))
            for name in own[2:]:
                later = t + place[name][1] - place[own[1]][1]
                target = timed[variable].get(later) if len(timed.get(variable, ())) > 1 else child
                if target is not None and order[name] < order[target]:
                    self.dag.add_edge(name, target)


def _alternatives(
    visit: running.Visit, others: list[Tensor], numbers: Sequence[float]
) -> Iterator[Tensor]:
    fn, value = visit.fn, visit.value
    if (support := finite_support(fn)) is not None:
        found = random.sample(list(support), min(len(support), 8))
    else:
        found = [others[0], others[-1] if is_delta(fn) else wild("", fn)]
        steps = (-1e-3, 0.0, 1e-3) if value.is_floating_point() else (-1, 0, 1)
        found += [torch.full_like(value, n + step) for n in numbers for step in steps]
    return (v for v in found if v.shape != value.shape or not torch.equal(v, value))


def _add_unplaced(dag: nx.DiGraph, blurred: Collection[tuple[str, str]]) -> None:
    """Where no replay says which visits a dependence joins, it may join any that are in order."""
    placed = {(stem(parent), stem(child)) for parent, child in dag.edges} if blurred else set()
    visit = {name: t for own in series(dag).values() for t, name in own.items()}
    for parent, child in blurred:
        if (stem(parent), stem(child)) not in placed and visit[parent] <= visit.get(child, 1e9):
            dag.add_edge(parent, child)


def _check_by_behaviour(
    program: Program, runs: list[Trace], sites: Sites, dag: nx.DiGraph, variables: list[list[str]]
) -> None:
    """Add an edge to any site that moves, and is not yet a descendant of the one changed."""

    def outcome(changes: Mapping[str, Tensor]) -> dict[str, Any] | None:
        with running.seeded(0):
            trace = program.attempt(holding(changes, sites.going_on(running.with_own_noise)))
        return trace and {name: [trace[name].value] for name in sites.units if name in trace}

    before = outcome({}) or {}
    tried = sites.units if len(sites.units) <= SMALL else [own[0] for own in variables]
    for name in (name for name in tried if name in before):
        values = (run[name].value for run in runs if name in run)
        other = next((v for v in values if not same([v], before[name])), None)
        reached = {name, *nx.descendants(dag, name)}
        for moved in [] if other is None else differences(before, outcome({name: other})):
            if moved not in reached:
                dag.add_edge(name, moved)
                reached |= nx.descendants(dag, moved)


def without_steps(dag: nx.DiGraph, sites: Sites) -> nx.DiGraph:
    """A hidden function of other sites passes their effects on, and confounds nothing itself."""
    dag = dag.copy()
    for name, site in sites.units.items():
        if site.latent and site.deterministic and not dag.nodes[name].get("unexplained"):
            dag.add_edges_from(
                [(p, c) for p in dag.predecessors(name) for c in dag.successors(name)]
            )
            dag.remove_node(name)
    return dag
