"""Which independent unit each row belongs to, from the columns of `cluster=` and `strata=`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.options import Options
from pyroverma.errors import DataError
from pyroverma.read.meaning import Role
from pyroverma.read.records import Rows, each
from pyroverma.read.schema import Column
from pyroverma.units import Units

# In a frame's `attrs`: the `stratum_sizes` of the survey that it was cut from.
_SAMPLED = "pyroverma.sampled"


def with_labels(roles: Mapping[str, Role], options: Options) -> dict[str, Role]:
    """The variables' roles, and those of the columns that name clusters and strata."""
    for option in ("counts", "cluster", "weights"):
        if (name := getattr(options, option)) in roles:
            raise DataError(f"{name} cannot be both a variable and the column of {option}=.")
    labels = (name for name in (options.cluster, options.strata) if name and name not in roles)
    return {**roles, **dict.fromkeys(labels, "label")}


def design_roles(options: Options) -> dict[str, Role]:
    """The columns that `stratum_sizes` reads."""
    return with_labels({}, options) | ({options.counts: "continuous"} if options.counts else {})


def remembering(frame: pd.DataFrame, sizes: Mapping[Any, float]) -> pd.DataFrame:
    """The frame, such that its subgroups know the survey that they were cut from."""
    frame = frame.copy(deep=False)
    frame.attrs = {**frame.attrs, _SAMPLED: sizes}
    return frame


def stratum_sizes(frame: Any, parts: Sequence[Any], options: Options) -> dict[Any, float]:
    """The units that were sampled in each stratum, from partitions of interpreted columns.

    A subgroup, or the complete rows, may lack some of them. That is chance too, and so they count
    in the variance, with totals of zero.
    """
    if not options.strata:
        return {}
    if isinstance(frame, pd.DataFrame) and _SAMPLED in frame.attrs:
        return frame.attrs[_SAMPLED]
    found = pd.concat(each(parts, partial(_sampled, options=options)))
    if options.cluster:
        found = found.drop_duplicates()
    return found.groupby("stratum")["size"].sum().to_dict()


def _sampled(arrays: Mapping[Any, Any], options: Options) -> pd.DataFrame:
    frame = pd.DataFrame({"stratum": np.asarray(arrays[options.strata]), "size": 1.0})
    if options.counts:
        frame["size"] = np.asarray(arrays[options.counts], float)
    if not options.cluster:
        return frame.groupby("stratum", as_index=False).sum()
    frame["cluster"] = np.asarray(arrays[options.cluster])
    return frame[frame["size"] > 0].assign(size=1.0).dropna().drop_duplicates()


def identify(
    parts: Sequence[Any],
    columns: Mapping[str, Column],
    variables: Collection[str],
    options: Options,
    sizes: Mapping[Any, float],
    rows: int,
    n: float,
) -> tuple[Sequence[Any], Units]:
    """The parts with each row's unit as its `cluster` and only the `variables` as its columns,
    and the units, one to an entry.
    """
    if not (options.cluster or options.strata or options.weights):
        return parts, Units.people(n)
    clusters, keys = columns[options.cluster].size if options.cluster else 0, None
    if options.strata:
        units, keys = _stratified(parts, columns[options.strata], clusters, options, sizes)
    else:
        units = replace(Units.of(clusters or rows), clustered=bool(clusters))
    task = partial(
        _numbered, variables=set(variables), options=options, keys=keys, listed=bool(units.listed)
    )
    if hasattr(parts[0], "dask"):
        from dask import delayed

        task = delayed(task)
    return list(map(task, parts)), units.checked(options.cluster or "")


def effective_size(parts: Sequence[Any], column: Column, units: Units) -> float:
    """How many independent rows would say as much of a discrete column's shares."""
    counts: Any = sum(each(parts, partial(_by_cluster, column=column, clusters=units.listed)))
    share = counts.sum(0) / counts.sum()
    variance = np.square(counts - counts.sum(1, keepdims=True) * share).sum() / counts.sum() ** 2
    return float(share @ (1 - share) / variance) if variance else np.inf


def _by_cluster(rows: Rows, column: Column, clusters: int) -> np.ndarray:
    assert rows.cluster is not None
    cell = rows.cluster.astype(np.int64) * column.size + rows.columns[column.name]
    return np.bincount(cell, rows.weight, clusters * column.size).reshape(clusters, -1)


def _keys(rows: Rows, options: Options) -> np.ndarray:
    """Each row's stratum and cluster as one complex number, which sorts by the first."""
    cluster = rows.columns[options.cluster] if options.cluster else 0
    return rows.columns[options.strata or ""] + 1j * np.asarray(cluster, np.float64)


def _listed(rows: Rows, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The keys of a part's clusters, or else of its rows, and their weights."""
    keys = _keys(rows, options)
    weight = np.ones(len(keys)) if rows.weight is None else rows.weight
    if options.cluster:
        keys = np.unique(keys[weight > 0])
        weight = np.ones(len(keys))
    return keys, weight


def _stratified(
    parts: Sequence[Any],
    strata: Column,
    clusters: int,
    options: Options,
    sizes: Mapping[Any, float],
) -> tuple[Units, np.ndarray]:
    keys, weight = map(np.concatenate, zip(*each(parts, partial(_listed, options=options))))
    if clusters:
        keys = np.unique(keys)
        weight = np.ones(len(keys))
    counted = not clusters and not options.weights
    copies = weight if counted else np.ones(len(keys))
    values, stratum = np.unique(keys.real, return_inverse=True)
    labels = [strata.labels[int(v)] for v in values] if strata.labels else values
    absent = np.array([sizes.get(label, 0) for label in labels]) - np.bincount(stratum, copies)
    lacking = np.flatnonzero(absent > 0.5)
    # One entry of no weight stands for all the units that a stratum lacks.
    weight, copies = np.append(weight, 0.0 * lacking), np.append(copies, absent[lacking])
    stratum = np.append(stratum, lacking)
    return Units(weight, np.arange(len(weight)), stratum, copies, counted, bool(clusters)), keys


def _numbered(
    rows: Rows, variables: set[str], options: Options, keys: np.ndarray | None, listed: bool
) -> Rows:
    if not options.cluster:
        unit = np.arange(rows.position[0], rows.position[-1] + 1)
    elif keys is None:
        unit = rows.columns[options.cluster]
    else:  # a row of no weight may have no unit of its own, and any will do
        unit = np.searchsorted(keys, _keys(rows, options)).clip(0, len(keys) - 1)
    own = {name: values for name, values in rows.columns.items() if name in variables}
    return replace(rows, columns=own, cluster=unit if listed else None)
