"""Variation from row to row that no vertex accounts for: arguments, and group effects."""

from collections.abc import Mapping
from contextlib import suppress

import networkx as nx
import torch
from torch import Tensor

from pyroverma.errors import listing, warn
from pyroverma.modelling.replaying import Replay, differences
from pyroverma.modelling.running import Visit

UNMODELLED = "unmodelled input"


def add_unmodelled(replay: Replay, parents: Mapping[str, set[str]], dag: nx.DiGraph) -> None:
    """Join, by a hidden common cause, the sites that one source of such variation reaches.

    Arguments may be related in any way, so together they are one source. A parameter with a value
    for each group is drawn by the model, and is a source of its own.
    """
    reference = replay.laws({})
    noisy = {n for seed in (1, 2, 3) for n in differences(reference, replay.laws({}, seed))}
    varying = _varying(replay, {})
    reached = _sources(replay, parents, varying) if varying else {}
    reached[UNMODELLED] = reached.get(UNMODELLED, set()) | noisy
    nx.set_node_attributes(dag, dict.fromkeys(noisy.union(varying), True), "unexplained")
    for source, touched in reached.items():
        if len(affected := [name for name in replay.sites.units if name in touched]) > 1:
            dag.add_node(source, latent=True)
            dag.add_edges_from((source, name) for name in affected)
            what = (
                "something that varies by row and is no site of the model (an argument, or "
                "randomness outside pyro.sample)"
                if source == UNMODELLED
                else f"{source}, which differs between groups of rows"
            )
            warn(
                f"{listing(affected, 12)} depend on {what}. It is taken as their hidden common "
                "cause. If it is measured, make it a site in the data plate."
            )


def _varying(replay: Replay, changes: Mapping[str, Tensor]) -> set[str]:
    """The sites whose law differs between rows that have all the same values."""
    units, found = replay.sites.units, set()
    level = {
        name: visit.value.broadcast_to(site.shape).narrow(site.axis, 0, 1).expand(site.shape)
        for name, visit in replay.base.items()
        if (site := units.get(name)) and site.axis is not None
    }
    for name, visit in ((replay.run(level | dict(changes)) if level else None) or {}).items():
        if name in level and hasattr(visit.fn, "log_prob"):
            with suppress(NotImplementedError):
                found |= {name} if _uneven(units[name].score(visit, 1)) else set()
    return found


def _uneven(rows: Tensor) -> bool:
    return not torch.allclose(rows, rows[:1].expand_as(rows), 1e-5, 1e-6, equal_nan=True)


def _sources(
    replay: Replay, parents: Mapping[str, set[str]], varying: set[str]
) -> dict[str, set[str]]:
    """The `varying` sites that each source reaches."""
    base, before = replay.base, replay.laws({})
    vectors = [
        name for name in replay.sites.shared if name in base and base[name].value.numel() > 1
    ]
    # At the least and at the greatest of their values, since a 0 can hide what it multiplies.
    flats = [
        {name: end(base[name].value).expand(base[name].value.shape) for name in vectors}
        for end in (torch.amin, torch.amax)
    ]
    outside = set().union(*(_varying(replay, flat) for flat in flats))
    reached, explained = {UNMODELLED: outside}, set(outside)
    for name in reversed(vectors):
        alone = [flat | {name: base[name].value} for flat in flats]
        causes = set().union(*(_varying(replay, changes) for changes in alone)) - outside
        moved = {n for flat in flats for n in differences(before, replay.laws({name: flat[name]}))}
        reads = {n for n in varying if name in parents[n] or n in moved}
        later = [reached[child] for child in vectors if child in reached and name in parents[child]]
        if causes or later or reads & outside:
            reached[name] = reads.union(*later)
            explained |= causes
            if any(_set_apart(replay.run(flat), name) for flat in flats):
                outside |= reached[name]
    outside |= varying - explained
    return reached


def _set_apart(trace: Mapping[str, Visit] | None, name: str) -> bool:
    """Whether the groups' values are drawn from different laws, as by an argument."""
    try:
        return trace is None or _uneven(trace[name].fn.log_prob(trace[name].value).flatten())
    except (AttributeError, NotImplementedError):
        return True
