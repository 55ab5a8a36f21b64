"""The DAG of a Pyro model.

A lost edge is a false constraint, and so a silent bias. Edges are therefore sought
twice, by following tensors and by replaying the model with one value changed, and
every edge that either route finds is kept. The finished graph is then checked: with the noise
held fixed, changing a site may move only its descendants.
"""

import random
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import networkx as nx
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyroverma.errors import ModelError, PyrovermaError, warn
from pyroverma.modelling import running
from pyroverma.modelling.bypass import reject_bypasses
from pyroverma.modelling.probing import same, signature
from pyroverma.modelling.running import Program, Trace, holding, is_delta
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.taint import Taint

UNMODELLED = "unmodelled input"
_FEW_RUNS, _MANY_RUNS = 4, 48
Signatures = dict[str, list[Any]]


def read_dag(program: Program, first: Trace, sites: Sites) -> nx.DiGraph:
    """A site is marked `unexplained` if it varies with something that is no site."""
    taint = Taint(sites.units)
    runs: list[Trace] = []
    for attempt in range(_MANY_RUNS):
        if attempt >= _FEW_RUNS and not taint.escaped:
            break
        with taint:
            # Every other run wanders far from the model's own law, to open its rare branches.
            choose = taint.unwatched(_wild if attempt % 2 else running.draw)
            trace = _try(program, choose, handed=taint.handed)
        if trace is not None:
            running.require_same_sites(first, trace)
            runs.append(trace)
    runs = [first, *runs]
    for name in sites.shared:
        if inside := taint.parents.get(name):
            raise ModelError(
                f"{name} lies outside the data plate but depends on {', '.join(sorted(inside))} "
                "inside it. Move it into the plate."
            )
    dag = nx.DiGraph()
    dag.add_nodes_from((name, {"latent": site.latent}) for name, site in sites.units.items())
    dag.add_edges_from((p, name) for name in sites.units for p in taint.parents.get(name, ()))
    numbers = [n for n in sorted(taint.numbers) if abs(n) < 1e15]
    numbers = random.sample(numbers, min(len(numbers), 60))
    for i, base in enumerate(runs):
        before = _signatures(program, base, {}, 0)
        for name in sites.units if i <= _FEW_RUNS else sorted(taint.escaped):
            others = [run[name].value for run in random.sample(runs, min(len(runs), 2))]
            turning = numbers if name in taint.escaped and i < _FEW_RUNS else []
            for value in _alternatives(base[name], others, turning):
                moved = _differences(before, _signatures(program, base, {name: value}, 0))
                dag.add_edges_from((name, child) for child in moved if child in sites.units)
    _check_by_behaviour(program, runs, sites, dag)
    reject_bypasses(program, first, sites)
    _add_unmodelled(program, first, sites, dag)
    return dag


def _try(program: Program, choose: running.Choose, **options: Any) -> Trace | None:
    try:
        return program.run(choose, **options)
    except PyrovermaError:
        raise
    except Exception:  # the model need not accept values that it would never draw
        return None


def _replay(
    program: Program, base: Trace, changes: Mapping[str, Tensor], seed: int, **options: Any
) -> Trace | None:
    held = {
        n: v.value
        for n, v in base.items()
        if n not in program.kept and (v.plates or not _transparent(n, base))
    }
    with running.seeded(seed):
        trace = _try(program, holding(held | dict(changes)), **options)
    if trace is not None:
        running.require_same_sites(base, trace)
    return trace


def _transparent(name: str, trace: Trace) -> bool:
    """A deterministic site outside every plate of a plated model passes its inputs on."""
    last = [v for v in trace.values() if not is_delta(v.fn)][-1]
    return is_delta(trace[name].fn) and bool(last.plates)


def _signatures(
    program: Program, base: Trace, changes: Mapping[str, Tensor], seed: int
) -> Signatures | None:
    found: Signatures = {}

    def record(name: str, fn: Any, value: Tensor) -> None:
        found[name] = signature(name, fn)

    return None if _replay(program, base, changes, seed, handed=record) is None else found


def _differences(before: Signatures | None, after: Signatures | None) -> list[str]:
    """The sites whose distribution is not the same in two runs."""
    if before is None or after is None:
        return []
    return [name for name in before if not same(before[name], after[name])]


def _with_own_noise(name: str, fn: Any) -> Tensor:
    """A draw whose noise does not depend on how much the sites before it used."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(zlib.crc32(name.encode()))
    try:
        if isinstance(fn, torch.distributions.Distribution):
            return running.draw(name, fn)
        with running.seeded(zlib.crc32(name.encode())):
            return running.draw(name, fn)
    finally:
        torch.set_rng_state(state)


def _check_by_behaviour(program: Program, runs: list[Trace], sites: Sites, dag: nx.DiGraph) -> None:
    """Add an edge to any site that moves, and is not yet a descendant of the one changed."""

    def outcome(changes: Mapping[str, Tensor]) -> Signatures | None:
        with running.seeded(0):
            trace = _try(program, holding(changes, _with_own_noise))
        return None if trace is None else {name: [trace[name].value] for name in sites.units}

    before = outcome({})
    for name in sites.units if before else ():
        values = (run[name].value for run in runs)
        other = next((v for v in values if before and not same([v], before[name])), None)
        for moved in [] if other is None else _differences(before, outcome({name: other})):
            if not nx.has_path(dag, name, moved):
                dag.add_edge(name, moved)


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


def _support(fn: Any) -> Tensor | None:
    try:
        return fn.enumerate_support() if getattr(fn, "has_enumerate_support", False) else None
    except NotImplementedError:  # it differs from row to row
        return None


def _wild(name: str, fn: Any) -> Tensor:
    """A value in the support, which may be very improbable."""
    value = torch.as_tensor(running.draw(name, fn))
    if is_delta(fn):
        return value
    if (support := _support(fn)) is not None:
        return support[random.randrange(len(support))].clone()
    try:
        if fn.support.is_discrete:
            far = value * random.choice([0, 1, 3]) + random.choice([0, 1, 5, 30])
            return far if fn.support.check(far).all() else value
        onto = biject_to(fn.support)
        here, there = onto.inv(value), onto.inv(fn.sample())
        far = onto(here + random.choice([1, 3, 10, 30]) * (there - here))
        return far if far.isfinite().all() else value
    except Exception:  # not every support can be mapped onto
        return value


def _alternatives(
    visit: running.Visit, others: list[Tensor], numbers: list[float]
) -> Iterator[Tensor]:
    fn, value = visit.fn, visit.value
    if (support := _support(fn)) is not None:
        found = random.sample(list(support), min(len(support), 8))
    else:
        found = [others[0], others[-1] if is_delta(fn) else _wild("", fn)]
        steps = (-1e-3, 0.0, 1e-3) if value.is_floating_point() else (-1, 0, 1)
        found += [torch.full_like(value, n + step) for n in numbers for step in steps]
    return (v for v in found if v.shape != value.shape or not torch.equal(v, value))


def _add_unmodelled(program: Program, base: Trace, sites: Sites, dag: nx.DiGraph) -> None:
    """Treat variation that no site accounts for as one hidden common cause."""
    reference = _signatures(program, base, {}, 0)
    touched = {
        n for s in (1, 2, 3) for n in _differences(reference, _signatures(program, base, {}, s))
    }
    level = {
        name: base[name].value.broadcast_to(site.shape).narrow(site.axis, 0, 1).expand(site.shape)
        for name, site in sites.units.items()
        if site.axis is not None
    }
    for name, visit in ((_replay(program, base, level, 0) if level else None) or {}).items():
        if name in level and hasattr(visit.fn, "log_prob"):
            try:
                shown = visit.fn.v if is_delta(visit.fn) else visit.fn.log_prob(visit.value)
            except NotImplementedError:
                continue
            site = sites.units[name]
            if shown.dim() > (site.axis or 0) and shown.shape[site.axis or 0] == sites.rows:
                first_row = shown.narrow(site.axis or 0, 0, 1).expand_as(shown)
                if not torch.allclose(shown, first_row, 1e-5, 1e-6, equal_nan=True):
                    touched.add(name)
    affected = [name for name in sites.units if name in touched]
    nx.set_node_attributes(dag, dict.fromkeys(affected, True), "unexplained")
    if len(affected) > 1:
        dag.add_node(UNMODELLED, latent=True)
        dag.add_edges_from((UNMODELLED, name) for name in affected)
        warn(
            f"{', '.join(affected)} depend on something that varies by row and is no site of the "
            "model (an argument, a group effect, or randomness outside pyro.sample). It is taken "
            "as their hidden common cause. If it is measured, make it a site."
        )
