"""Values that a mask keeps out of the data, and that the model goes on to use."""

import random
from collections.abc import Collection
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from pyroverma.errors import listing, warn
from pyroverma.modelling import running
from pyroverma.modelling.exploring import SMALL
from pyroverma.modelling.probing import certain, finite_support, wild
from pyroverma.modelling.recording import Fork
from pyroverma.modelling.running import Trace, holding, is_delta
from pyroverma.modelling.sampling import Sampler, changed, ending_often
from pyroverma.modelling.visits import stem

_ROWS, _ROWS_IN_A_LOOP = 300, 24
UNRECORDED = "unrecorded "


def add_unrecorded(sampler: Sampler, dag: nx.DiGraph) -> None:
    """Pyro hands the model a masked site's value too. If that matters, it is a hidden cause."""
    units, sampler = sampler.sites.units, sampler.looping if sampler.forks else sampler
    masked = [name for name, site in units.items() if site.masks and not site.latent]
    if not masked or not _readers(sampler, masked):
        return
    variables = {stem(name): [n for n in masked if stem(n) == stem(name)] for name in masked}
    found = {v: readers for v, own in variables.items() if (readers := _readers(sampler, own))}
    for name in (name for name in masked if stem(name) in (found or variables)):
        edges = [(parent, UNRECORDED + name) for parent in dag.pred[name]]
        edges += [(UNRECORDED + name, child) for child in (name, *dag[name])]
        dag.add_node(UNRECORDED + name, latent=True)
        dag.add_edges_from(edges)
    for variable, readers in found.items():
        warn(
            f"{listing(readers, 3)} reads {listing(variables[variable], 3)} also where a mask "
            "leaves it without a value. The value that was not recorded is taken as a hidden "
            "cause. If that is not meant, use it only where the mask holds, as with torch.where."
        )


def _readers(sampler: Sampler, masked: Collection[str]) -> list[str]:
    """The observed sites whose law moves when the hidden values of some sites are changed."""
    sites, stacked = sampler.sites, sampler.one_way
    runs = -(-(_ROWS if stacked else _ROWS_IN_A_LOOP) // sites.rows)
    attempts = (3 if len(sites.units) <= SMALL else 1) if stacked else runs
    runs = runs if stacked else 1
    for _ in range(attempts):
        try:
            base, _ = sampler.scores(runs, ending_often(sites, _evenly))
            held = {n: v.value for n, v in base.items() if n in sites.shared or n in sites.units}
            held = {n: v for n, v in held.items() if n in sites.shared or not sites.units[n].latent}
            held = {n: v for n, v in held.items() if not is_delta(base[n].fn) or n in masked}
            base, before = sampler.scores(runs, holding(held, running.with_own_noise))
            others = {n: _elsewhere(base, n, sites.units[n].events) for n in masked if n in base}
            _, after = sampler.scores(runs, holding(held | others, running.with_own_noise))
        except (Exception, Fork):  # the model need not accept values that it would never draw
            continue
        if moved := [name for name in changed(before, after) if not sites.units[name].latent]:
            return moved
    return []


def _evenly(name: str, fn: Any) -> Tensor:
    """A draw in which rare levels, and so the masks that they raise, are common."""
    value = torch.as_tensor(running.draw(name, fn))
    if is_delta(fn) or (support := finite_support(fn)) is None:
        return value
    some = torch.rand(fn.batch_shape)[(..., *[None] * len(fn.event_shape))] < 0.5
    return torch.where(some & ~certain(fn), support[random.randrange(len(support))], value)


def _elsewhere(base: Trace, name: str, events: int) -> Tensor:
    """The site's value, but another one where it is masked."""
    visit = base[name]
    if visit.mask is None:
        return visit.value
    if is_delta(visit.fn):
        other = (visit.value == 0).to(visit.value.dtype)
    elif (support := finite_support(visit.fn)) is not None:
        other = torch.where(visit.value == support[0], support[-1], support[0])
    else:
        other = wild(name, visit.fn)
    kept = visit.mask[(..., *[None] * events)] | certain(visit.fn)
    return torch.where(kept, visit.value, other)
