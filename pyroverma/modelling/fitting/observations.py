"""A table or a cohort, as the values of a model's sites."""

from collections.abc import Mapping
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
from pyroverma.modelling.sites import Site, Sites
from pyroverma.read import dataset, frames
from pyroverma.read.schema import absent


def observations(data: Any, sites: Sites, dag: nx.DiGraph) -> tuple[dict[str, Tensor], int]:
    """Each observed site's (row, width) values, NaN where empty, and the number of rows."""
    frame = _wide(data, sites) if isinstance(data, Cohort) else frames.as_frame(data)
    if frames.is_dask(frame):
        raise DataError("fit needs the table in memory.")
    wanted = {n: s for n, s in sites.units.items() if not s.latent and not s.deterministic}
    blocks = {name: frames.block_columns(name, list(frame.columns)) for name in wanted}
    roles: Any = {column: "continuous" for block in blocks.values() for column in block}
    (arrays,), _ = dataset.interpret(frame, roles, Options())
    if not len(frame):
        raise DataError("The table has no rows.")
    found = {n: _values(n, site, {c: arrays[c] for c in blocks[n]}) for n, site in wanted.items()}
    if all(values.isnan().all() for values in found.values()):
        raise DataError("The table has no value of any site of the model.")
    _note_unused(frame, sites, dag)
    return found, len(frame)


def _wide(cohort: Cohort, sites: Sites) -> pd.DataFrame:
    """A row for each person, with every cell empty once their follow-up has ended."""
    frame, last = cohort.to_wide(), np.zeros(cohort.n, int)
    last[cohort.person] = np.arange(len(cohort.person))
    step, ending = cohort.step[last], cohort.ending[last]
    ends = dict.fromkeys((*cohort.varying, *filter(None, [cohort.competing])), step)
    ends[cohort.lost] = step + (ending == Ending.LEFT)
    if cohort.event:
        ends[cohort.event] = step - (ending == Ending.COMPETING)
    columns, unread = dict(frame.items()), []
    for s, number in enumerate(cohort.numbers):
        # A column that never changes in this cohort may be drawn at each visit by the model.
        steady = [c for c in cohort.baseline if f"{c}{number}" in sites.units.keys() - set(frame)]
        columns |= {f"{c}{number}": frame[c].where(s <= step) for c in steady}
        names = {f"{c}{number}": end for c, end in ends.items() if f"{c}{number}" in frame}
        columns |= {name: frame[name].where(s <= end) for name, end in names.items()}
        unread += [cohort.visits[s]] * (not steady and sites.units.keys().isdisjoint(names))
    if unread:
        warn(f"The model has no site at {cohort.time_name} {listing(unread)}, which the fit omits.")
    wide = pd.DataFrame(columns)
    wide.attrs = frame.attrs
    return wide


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
    if values.isinf().any():
        raise DataError(f"{name} holds an infinite value.")
    if site.discrete and values.frac().nan_to_num().any():
        raise DataError(f"{name} is discrete in the model, and holds fractions in the data.")
    return values


def _note_unused(frame: pd.DataFrame, sites: Sites, dag: nx.DiGraph) -> None:
    """A deterministic site has no density, so its column cannot speak of its hidden parents."""

    def hides(name: str) -> bool:
        parents = [(p, sites.units[p]) for p in dag.predecessors(name) if p in sites.units]
        return any(s.latent and (not s.deterministic or hides(p)) for p, s in parents)

    shown = (n for n, s in sites.units.items() if s.deterministic and not s.latent and n in frame)
    if unused := [name for name in shown if name in dag and hides(name)]:
        warn(
            f"The fit does not use {listing(unused)}, which the model computes from a hidden site "
            "with no noise. To use such a column, draw it with pyro.sample."
        )
