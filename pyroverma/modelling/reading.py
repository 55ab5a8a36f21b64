"""Reading a Pyro program: its sites, its DAG, and how rows can be drawn from it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import networkx as nx
import pyro
import torch

from pyroverma.errors import ModelError
from pyroverma.modelling import unfolding
from pyroverma.modelling.exploring import Survey, explore
from pyroverma.modelling.running import Program, Trace, Visit
from pyroverma.modelling.sampling import Sampler
from pyroverma.modelling.sites import Sites, classify, require_small
from pyroverma.modelling.structure import read_dag
from pyroverma.modelling.unrecorded import add_unrecorded


@dataclass(frozen=True)
class Structure:
    """`first` has every site, as some run drew it."""

    first: Trace
    sites: Sites
    dag: nx.DiGraph
    sampler: Sampler


def read_program(program: Program, latent: Collection[str], drawn: Collection[str]) -> Structure:
    """`drawn` have posterior draws. What is a parameter, or fixed, decides what is a vertex."""
    sizes = [
        a if isinstance(a, int) else a.shape[0]
        for a in (*program.args, *program.kwargs.values())
        if isinstance(a, int) or len(getattr(a, "shape", ""))
    ]
    first = program.run()
    program.over_visits = _plates_over_visits(first)
    latent = [f"{name}[t]" if name in program.over_visits else name for name in latent]
    first = program.run() if program.over_visits else first
    require_small(first)
    with pyro.validation_enabled(False):
        survey = explore(program, first)
        sites = classify(survey, latent, (), sizes)
        drawn = set(drawn) if sites.plate is None and set(drawn) < survey.first.keys() else set()
        kept = {name for name in sites.shared if survey.first[name].observed is not None}
        if sites.plate is None:
            kept = _fixed_roots(program, survey, sites)
        program.kept = frozenset(kept)
        survey = explore(program, program.run()) if kept else survey
        sites = classify(survey, latent, kept | drawn, sizes)
        program.masks = {name: site.masks for name, site in sites.units.items() if site.masks}
        dag, sampler = read_dag(program, survey, sites), Sampler.of(program, sites, survey)
        add_unrecorded(sampler, dag)
    return Structure(survey.first, sites, dag, sampler)


def _plates_over_visits(first: Trace) -> dict[str, str]:
    alone = len({plate.name for visit in first.values() for plate in visit.plates}) == 1
    found = {}
    for name, visit in first.items():
        if (plate := unfolding.over_visits(visit.plates, alone)) is not None:
            if not _slices(visit, plate):
                raise ModelError(
                    f"{name} lies in the plate {plate.name!r}, and its distribution cannot be "
                    f"taken apart by visit. Draw {name}1, {name}2, … in a loop."
                )
            found[name] = plate.name
    return found


def _slices(visit: Visit, plate: Any) -> bool:
    """Whether the last visit's slice of the distribution has that visit's density."""

    def last(item: Any, events: int = 0) -> Any:
        return unfolding.at_visit(item, plate.dim - events, plate.size, plate.size - 1)

    try:
        found = last(visit.fn).log_prob(last(visit.value, len(visit.fn.event_shape)))
        expected = last(visit.fn.log_prob(visit.value))
        return found.shape == expected.shape and torch.allclose(found, expected, atol=1e-5)
    except Exception:  # whatever a distribution of the user's does when it is cut
        return False


def _fixed_roots(program: Program, survey: Survey, sites: Sites) -> set[str]:
    """With no plate, a continuous site that a handler sets is a parameter if only such sites
    precede it in the DAG, unless every observed site is set: then they are a row of data.
    """
    given = {
        n
        for n, v in survey.first.items()
        if v.by_handler
        and not sites.units[n].discrete
        and v.value.shape == torch.as_tensor(v.observed).shape
    }
    if not given or all(n in given or s.latent or s.deterministic for n, s in sites.units.items()):
        return set()
    dag = read_dag(program, survey, sites)
    return {name for name in given if nx.ancestors(dag, name) <= given}
