"""Splitting a table for `by=`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.options import Options
from pyroverma.errors import DataError, listing, warn
from pyroverma.read import frames, incomplete, sampled
from pyroverma.read.dataset import interpret
from pyroverma.read.schema import absent

MOST_SUBGROUPS = 100


def split(frame: Any, options: Options) -> Iterator[tuple[dict[str, Any], Any]]:
    """Each subgroup's values and rows; without `by=`, the whole table."""
    if not options.by:
        yield {}, frame
        return
    if frames.is_dask(frame):
        raise DataError(
            "by= needs data in memory. Filter the Dask DataFrame to each subgroup instead."
        )
    (arrays,), _ = interpret(frame, dict.fromkeys(options.by, "discrete"), options)
    keys = pd.DataFrame({name: np.asarray(values) for name, values in arrays.items()})
    if holes := {name: hole for name, v in arrays.items() if (hole := absent(v)) is not None}:
        dropped = int(np.logical_or.reduce(list(holes.values())).sum())
        by_column = {name: int(hole.sum()) for name, hole in holes.items()}
        warn(*incomplete.report(by_column, len(frame) - dropped, dropped, options))
    groups = keys.groupby(list(options.by), sort=True)
    if not 0 < groups.ngroups <= MOST_SUBGROUPS:
        raise DataError(
            f"{listing(options.by)} makes {groups.ngroups:,} subgroups, and by= takes 1 to "
            f"{MOST_SUBGROUPS}. Group a continuous column first."
        )
    if options.strata:
        parts, _ = interpret(frame, sampled.design_roles(options), options)
        frame = sampled.remembering(frame, sampled.stratum_sizes(frame, parts, options))
    for values, rows in groups:
        plain = (v.item() if isinstance(v, np.generic) else v for v in values)
        labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in plain]
        yield dict(zip(options.by, labels)), frame.iloc[rows.index]
