"""Splitting a table for `by=`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.data import frames
from pyroverma.data.dataset import report_missing
from pyroverma.errors import DataError, listing
from pyroverma.estimators.options import Options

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
    arrays = frames.extract(frame, frames.locate(options.by, list(frame.columns)))
    if arrays.kept is not None:
        kept = int(arrays.kept.sum())
        report_missing(arrays.missing, kept, len(frame) - kept, options.missing)
        frame = frame[arrays.kept]
    keys = pd.DataFrame({name: np.asarray(values) for name, values in arrays.columns.items()})
    groups = keys.groupby(list(options.by), sort=True)
    if not 0 < groups.ngroups <= MOST_SUBGROUPS:
        raise DataError(
            f"{listing(options.by)} makes {groups.ngroups:,} subgroups, and by= takes 1 to "
            f"{MOST_SUBGROUPS}. Group a continuous column first."
        )
    for values, rows in groups:
        plain = (v.item() if isinstance(v, np.generic) else v for v in values)
        labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in plain]
        yield dict(zip(options.by, labels)), frame.iloc[rows.index]
