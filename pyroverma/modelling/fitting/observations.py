"""A table or a cohort, as the values of a model's sites."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort.endings import Ending
from pyroverma.errors import DataError, listing, warn
from pyroverma.modelling.fitting.stacking import breaks
from pyroverma.modelling.sites import Site, Sites
from pyroverma.modelling.visits import series, stem
from pyroverma.read import dataset, frames
from pyroverma.read.schema import absent


def observations(data: Any, sites: Sites, dag: nx.DiGraph) -> tuple[dict[str, Tensor], Sites]:
    """Each observed site's (row, width) values, NaN where empty, and the sites to fit."""
    frame = _wide(data, sites) if isinstance(data, Cohort) else frames.as_frame(data)
    if frames.is_dask(frame):
        raise DataError("fit needs the table in memory.")
    sites = _with_recorded(frame, sites, dag)
    wanted = {n: s for n, s in sites.units.items() if not s.latent and not s.deterministic}
    for variable, own in series(wanted).items():
        if variable in frame and not any(name in frame for name in own.values()):
            raise DataError(
                f"The model draws {listing(own.values(), 2)}, and the table has one column "
                f"{variable}. If it has a row for each visit, make a pv.Cohort of it first."
            )
    blocks = {name: frames.block_columns(name, list(frame.columns)) for name in wanted}
    roles: Any = {column: "continuous" for block in blocks.values() for column in block}
    (arrays,), _ = dataset.interpret(frame, roles, Options())
    if not len(frame):
        raise DataError("The table has no rows.")
    found = {n: _values(n, site, {c: arrays[c] for c in blocks[n]}) for n, site in wanted.items()}
    filled = {stem(name) for name, values in found.items() if not values.isnan().all()}
    if not filled:
        raise DataError("The table has no value of any site of the model.")
    if empty := [name for name in found if stem(name) not in filled]:
        warn(f"The data have no value of {listing(empty)}, so the fit takes that as hidden.")
    return _until_a_break(found, sites) if breaks(sites) else found, sites


def _wide(cohort: Cohort, sites: Sites) -> pd.DataFrame:
    """A row for each person, with every cell empty once their follow-up has ended."""
    frame, last = cohort.to_wide(), np.zeros(cohort.n, int)
    last[cohort.person] = np.arange(len(cohort.person))
    step, numbers = cohort.step[last], cohort.numbers
    columns, unread = dict(frame.items()), []
    for s, number in enumerate(numbers):
        # A column that never changes in this cohort may be drawn at each visit by the model.
        steady = [c for c in cohort.baseline if f"{c}{number}" in sites.units.keys() - set(frame)]
        columns |= {f"{c}{number}": frame[c].where(s <= step) for c in steady}
        if not any(f"{c}{number}" in sites.units for c in (*cohort.varying, *steady, cohort.event)):
            unread.append(cohort.visits[s])
    if unread:
        warn(f"The model has no site at {cohort.time_name} {listing(unread)}, which the fit omits.")
    else:  # the model may run on for longer than the cohort did
        known = {*cohort.varying, *cohort.baseline, cohort.lost, cohort.competing, cohort.event}
        timed = (own for variable, own in series(sites.units).items() if variable in known)
        later = [name for own in timed for t, name in own.items() if t > numbers[-1]]
        columns = dict.fromkeys(later, np.full(cohort.n, np.nan)) | columns
    wide = pd.DataFrame(columns | _endings(cohort, list(sites.units), step, cohort.ending[last]))
    wide.attrs = frame.attrs
    return wide


def _endings(cohort: Cohort, order: list[str], step: Any, ending: Any) -> dict[str, np.ndarray]:
    """0 until a person's ending, 1 at it and then empty, in the order that the model draws them.

    `step` and `ending` are those of each person's last row.
    """
    kinds = {
        cohort.lost: Ending.LOST,
        cohort.competing: Ending.COMPETING,
        cohort.event: Ending.EVENT,
    }
    place = {name: i for i, name in enumerate(order)}
    drawn = [
        (place[name], name, s, kind)
        for variable, kind in kinds.items()
        for s, number in enumerate(cohort.numbers)
        if variable and (name := f"{variable}{number}") in place
    ]
    found, going, outcome = {}, np.ones(cohort.n, bool), -1
    for _, name, s, kind in sorted(drawn):
        # Those whose rows just stop are lost as soon as their last outcome is known.
        left = (ending == Ending.LEFT) & ((step < s) | (step == outcome))
        now = ((ending == kind) & (step == s)) | (left & (kind == Ending.LOST))
        if kind == Ending.LOST:  # after the last visit's outcome, no loss can be seen
            known = going & (outcome < len(cohort.numbers) - 1)
        else:
            known = going & (s <= step - (ending == Ending.LOST))
        found[name], going = np.where(known, now, np.nan), going & ~now
        outcome = s if kind == Ending.EVENT else outcome
    return found


def _until_a_break(observed: dict[str, Tensor], sites: Sites) -> dict[str, Tensor]:
    """Nothing after the ending at which the program would leave its loop."""
    found, unread = {}, []
    ended = torch.zeros(len(next(iter(observed.values()))), 1, dtype=torch.bool)
    for name, values in observed.items():
        found[name] = values.masked_fill(ended, torch.nan)
        unread += [name] * (len(values[ended & ~values.isnan()].unique()) > 1)
        if ending := sites.endings.get(stem(name)):
            ended = ended | (found[name] == 1 - ending.going)
    if unread:
        warn(f"The fit does not use {listing(unread)} where a person's follow-up has ended.")
    later = torch.zeros_like(ended)
    for name, values in reversed(found.items()):
        if ending := sites.endings.get(stem(name)):  # those who are seen again went on
            values[later & values.isnan()] = ending.going
        later = later | ~values.isnan().all(-1, keepdim=True)
    return found


def _values(name: str, site: Site, columns: Mapping[str, Any]) -> Tensor:
    if len(columns) != site.width:
        raise DataError(
            f"{name} has {site.width} numbers in the model, and {len(columns)} in the data."
        )
    filled = []
    for column, array in columns.items():
        if not isinstance(array, np.ndarray):
            raise DataError(f"{column} holds labels. Code it as the numbers that the model draws.")
        gaps = absent(array)
        filled.append(array.astype(float) if gaps is None else np.where(gaps, np.nan, array))
    values = torch.tensor(np.column_stack(filled), dtype=torch.float64)
    if site.discrete and values.frac().nan_to_num().any():
        raise DataError(f"{name} is discrete in the model, and holds fractions in the data.")
    return values


def _with_recorded(frame: pd.DataFrame, sites: Sites, dag: nx.DiGraph) -> Sites:
    """A column that the model computes from hidden discrete sites rules out some of their states.

    It is fitted as a discrete site. One that has a hidden continuous parent has no density.
    """
    units, unused = dict(sites.units), []

    def hidden(name: str) -> Iterator[Site]:
        for parent in (p for p in dag.predecessors(name) if p in units and units[p].latent):
            yield from hidden(parent) if units[parent].deterministic else [units[parent]]

    for name, site in sites.units.items():
        if site.deterministic and not site.latent and name in frame and any(hidden(name)):
            values = pd.to_numeric(frame[name], errors="coerce").dropna().astype(float)
            if all(parent.discrete for parent in hidden(name)) and not (values % 1).any():
                units[name] = replace(site, deterministic=False, discrete=True)
            else:
                unused.append(name)
    if unused:
        warn(
            f"The fit does not use {listing(unused)}, which the model computes from a hidden site "
            "with no noise. To use such a column, draw it with pyro.sample."
        )
    return replace(sites, units=units)
