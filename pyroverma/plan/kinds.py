"""The kinds of nuisance model, and what `"auto"` chooses among them."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from pyroverma.errors import DataError, listing
from pyroverma.read.dataset import Dataset
from pyroverma.read.sampled import effective_size
from pyroverma.read.schema import Column

SMALL_TABLE = 64  # cells: in a larger table, some are empty by chance alone
_FEWEST_FOR_ML, _FEWEST_UNITS_FOR_ML = 50, 10  # fewer leave a fold nothing to learn from
COUNT_LEVELS = 5  # a column with so many levels may well be a count or a score
_ROWS_PER_CELL, _ROWS_PER_RARE_CELL = 2, 10


class Kind(StrEnum):
    SATURATED = "saturated"
    NESTED = "nested"
    GLM = "glm"
    ML = "ml"
    ORACLE = "oracle"

    @property
    def tabulated(self) -> bool:
        """Whether it gives one table for each stratum of the covariates, and no model."""
        return self not in (Kind.GLM, Kind.ML)


class Choice(NamedTuple):
    """`reason` is empty where the user chose."""

    kind: Kind
    reason: str = ""


def is_parametric(requested: Any) -> bool:
    if isinstance(requested, Mapping):
        return all(isinstance(v, str) and v != "ml" for v in requested.values())
    return isinstance(requested, str) and requested == Kind.GLM


def choose(
    requested: Any,
    inputs: Sequence[Column],
    covariates: Sequence[Column],
    cells: float,
    data: Dataset,
    every_cell: bool = False,
) -> Choice:
    """`inputs` are all that is conditioned on, and `cells` the largest saturated regression's.

    `every_cell` says that no model would stand in for a cell that is empty by chance.
    """
    if hasattr(requested, "population"):
        return Choice(Kind.ORACLE)
    if isinstance(requested, Mapping):
        return Choice(Kind.GLM if is_parametric(requested) else Kind.ML)
    continuous = [c.name for c in inputs if not c.discrete]
    if requested in (Kind.SATURATED, Kind.NESTED) and continuous:
        raise DataError(
            f"nuisance={requested!r} needs discrete columns, which {listing(continuous)} is not. "
            "Use 'glm' or 'ml'."
        )
    if requested != "auto":
        return Choice(Kind(requested))
    reason = "some columns are continuous"
    if not continuous:
        needed = _ROWS_PER_CELL * cells * (cells > SMALL_TABLE)
        if rare := inputs if every_cell else covariates:  # the rarest stratum must fill its cells
            needed = _ROWS_PER_RARE_CELL * cells / math.prod(c.size * min(c.shares) for c in rare)
        if data.n >= needed or (
            data.fractional and (every_cell or not covariates or data.rows >= cells)
        ):
            return Choice(Kind.SATURATED, "the columns are discrete")
        reason = f"{cells:,} cells are too many for the data"
    if lacking := _too_few([c for c in inputs if c.discrete and c not in covariates], data):
        return Choice(Kind.GLM, f"{reason}, and {lacking} for ml")
    return Choice(Kind.ML, reason)


def _too_few(classified: Sequence[Column], data: Dataset) -> str:
    """What a learner would lack. A column that is set by cluster has one lesson in each."""
    people = min(data.n, data.rows) if data.fractional else data.n
    if people < _FEWEST_FOR_ML or data.units.count < _FEWEST_UNITS_FOR_ML:
        return "there are too few rows or clusters"
    if data.units.clustered and data.units.count < _FEWEST_FOR_ML:
        for column in classified:
            if effective_size(data.parts, column, data.units) < _FEWEST_FOR_ML:
                return f"{column.name} varies mostly between clusters, which are too few"
    return ""
