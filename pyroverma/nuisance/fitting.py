"""Choosing a kind of nuisance model, and fitting it to the data and to resamples."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyroverma.data.dataset import Dataset
from pyroverma.data.records import Records, Source
from pyroverma.errors import DataError, OptionError, listing
from pyroverma.nuisance import glm
from pyroverma.nuisance.designs import Additive, Formula
from pyroverma.nuisance.layout import Layout
from pyroverma.nuisance.saturated import Counts, Saturated
from pyroverma.nuisance.support import SMALL_TABLE, empty_cells, forbidden
from pyroverma.nuisance.tabulate import Models

MOST_TRAINING_ROWS = 200_000
_FEWEST_ROWS_FOR_ML = 500
Nuisance = Saturated | Models


@dataclass(frozen=True)
class Fitted:
    """The fit to the data, and `refit`, which takes each resample's multipliers for the groups."""

    main: Nuisance
    refit: Callable[[Tensor], Nuisance]
    description: str
    batched: bool = True
    held_out: list[dict[str, Any]] = field(default_factory=list)
    saturated: Saturated | None = None  # `main`, when it is the data's own empirical law


def choose(requested: Any, layout: Layout, data: Dataset) -> tuple[str, str]:
    """The kind of fit ("saturated", "glm" or "ml") and, if we chose it, why."""
    if isinstance(requested, Mapping):
        parametric = all(isinstance(v, str) and v != "ml" for v in requested.values())
        return "glm" if parametric else "ml", ""
    if requested == "saturated" and layout.by_row:
        columns = layout.covariates + layout.columns(layout.continuous)
        names = [c.name for c in columns if not c.discrete] or layout.continuous
        raise DataError(
            f"nuisance='saturated' needs discrete columns, which {listing(names)} is not. "
            "Use 'glm' or 'ml'."
        )
    if requested != "auto":
        return requested, ""
    reason = "some columns are continuous"
    if not layout.by_row:
        cells = layout.saturated_cells()
        needed = 2.0 * cells * (cells > SMALL_TABLE)
        if layout.covariates:  # the rarest stratum must fill its cells too
            needed = 10 * cells / math.prod(c.size * min(c.shares) for c in layout.covariates)
        if data.n >= needed or (data.fractional and data.rows >= cells):
            return "saturated", "the columns are discrete"
        reason = f"{cells:,} cells are too many for the data"
    if min(data.n, data.rows) < _FEWEST_ROWS_FOR_ML or 0 < data.clusters < 10:
        return "glm", f"{reason}, and there are too few rows or clusters for ml"
    return "ml", reason


def fit_saturated(layout: Layout, source: Source, strict: bool, extrapolate: bool) -> Fitted:
    counts = Counts.collect(layout, source, strict, extrapolate)
    main = counts.fit(None)
    return Fitted(main, counts.fit, "saturated", saturated=main)


def fit_glm(layout: Layout, source: Source, choices: Mapping[str, Any], rows: int) -> Fitted:
    formulas = {v: text for v, text in choices.items() if text != "glm" and v in layout.parents}
    sample = source.subsample(min(1.0, 20_000 / rows), 0).columns if formulas else {}
    start = {}
    for vertex, block in layout.blocks.items():
        for i, column in enumerate(block):
            inputs = layout.inputs(vertex) + block[:i]
            formula = (
                Formula.of(formulas[vertex], vertex, inputs, sample) if vertex in formulas else None
            )
            start[column.name] = glm.Regression(
                column, formula or Additive(inputs), vertex == layout.outcome
            )
    main = glm.fit_regressions(start, source, None)
    return Fitted(
        Models(layout, (glm.conditionals(layout, main, source, None),)),
        partial(_refit_glm, layout, main, source),
        "glm" + (f", with formulas for {listing(formulas)}" if formulas else ""),
    )


def _refit_glm(layout: Layout, start: Any, source: Source, multipliers: Tensor) -> Models:
    fits = glm.fit_regressions(start, source, multipliers)
    return Models(layout, (glm.conditionals(layout, fits, source, multipliers),))


def fit_ml(
    layout: Layout, source: Source, choices: Mapping[str, Any], rows: int, folds: int, seed: int
) -> Fitted:
    from pyroverma.nuisance.crossfit import CrossFit

    records = source.subsample(min(1.0, MOST_TRAINING_ROWS / rows), seed)
    chosen = {v: choices.get(v, "ml") for v in layout.parents}
    crossfit = CrossFit.prepare(layout, records, chosen, folds, seed)
    main = crossfit.fit(None)
    own = [f"{v}: {c if isinstance(c, str) else type(c).__name__}" for v, c in choices.items()]
    description = f"ml{f' ({listing(own)})' if own else ''}, cross-fitted in {folds} folds"
    if rows > MOST_TRAINING_ROWS:
        description += f" on a random {len(records):,} of the {rows:,} rows"
    return Fitted(main, crossfit.fit, description, False, crossfit.held_out_fit(main))


def cell_counts(layout: Layout, source: Source) -> dict[str, Tensor]:
    """The data in each cell of each vertex's discrete parents."""
    return source.sum(partial(_cell_counts, layout=layout))


def _cell_counts(records: Records, layout: Layout) -> dict[str, Tensor]:
    found = {}
    for vertex in layout.parents:
        sizes = layout.cells(vertex)
        counts = records.code(sizes).bincount(records.weight, math.prod(sizes.values()))
        found[vertex] = counts.view(tuple(sizes.values()))
    return found


def guarded(
    fitted: Fitted, counts: Mapping[str, Tensor], unsupported: str, clip: float | None
) -> Fitted:
    """Give fitted models their empty cells, and their floors on probabilities."""
    layout = fitted.main.layout
    strict = unsupported == "raise"
    empty = {v: empty_cells(c, forbidden(c, strict)) for v, c in counts.items()}
    floors = {}
    for vertex in filter(layout.discrete, layout.parents):
        shares = torch.tensor(layout.blocks[vertex][0].shares, dtype=torch.float64)
        if clip is None and not fitted.batched:
            floors[vertex] = (shares / 10).clamp_max(0.01)
        elif clip:
            if clip * len(shares) >= 1:
                raise OptionError(
                    f"clip={clip} is too high for the {len(shares)} levels of {vertex}."
                )
            floors[vertex] = torch.full_like(shares, clip)
    guards = {"floors": floors, "empty": {} if unsupported == "extrapolate" else empty}
    refit = partial(_with_guards, fitted.refit, guards)
    return replace(fitted, main=replace(fitted.main, **guards), refit=refit)  # type: ignore[arg-type]


def _with_guards(refit: Any, guards: Any, multipliers: Tensor) -> Nuisance:
    return replace(refit(multipliers), **guards)
