"""Cell means and frequencies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from pyroverma.fit.support import empty_cells, forbidden
from pyroverma.functionals.influence import Observed
from pyroverma.functionals.law import Law, Table
from pyroverma.plan.layout import Layout
from pyroverma.read.records import Records, Source, tally

# Keeps 0/0 finite, so that the need for an empty cell shows in the gradient.
_FLOOR = 1e-13


@dataclass(frozen=True)
class Counts:
    """Each group's sufficient statistics: (group, cell, level), or a `tally` for the outcome."""

    layout: Layout
    sums: Mapping[str, Tensor]
    forbidden: Mapping[str, Tensor | None]
    extrapolate: bool

    @staticmethod
    def collect(layout: Layout, source: Source, strict: bool, extrapolate: bool) -> "Counts":
        sums = source.sum(partial(_sums, layout=layout, groups=source.groups.count))
        masks = {}
        for vertex, total in sums.items():
            shape = (*layout.covariate_cells.values(), *layout.cells(vertex).values())
            mask = forbidden(_counts(total).sum(0).reshape(shape), strict)
            masks[vertex] = None if mask is None else mask.flatten()
        return Counts(layout, sums, masks, extrapolate)

    def fit(self, multipliers: Tensor | None) -> "Saturated":
        """The fit to each resample, or with None to the data themselves."""
        if multipliers is None:
            return Saturated.of(self, {v: s.sum(0, keepdim=True) for v, s in self.sums.items()})
        return Saturated.of(
            self, {v: torch.tensordot(multipliers, s, 1) for v, s in self.sums.items()}
        )


def _sums(records: Records, layout: Layout, groups: int) -> dict[str, Tensor]:
    found = {}
    for vertex in layout.parents:
        sizes = layout.covariate_cells | layout.cells(vertex)
        if vertex == layout.outcome:
            found[vertex] = tally(records, sizes, groups)
        else:
            sizes[layout.blocks[vertex][0].name] = levels = layout.sizes[vertex]
            cells = math.prod(sizes.values())
            key = records.code(sizes).add_(records.group, alpha=cells)
            found[vertex] = key.bincount(records.weight, groups * cells).view(groups, -1, levels)
    return found


def _counts(sums: Tensor) -> Tensor:
    return sums[..., 0, 0] if sums.dim() == 4 else sums.sum(-1)


@dataclass(frozen=True)
class Saturated:
    """The empirical law, over every stratum of the covariates at once."""

    layout: Layout
    law: Law
    counts: Mapping[str, Tensor]  # (batch, row, *parents)

    @staticmethod
    def of(data: Counts, sums: Mapping[str, Tensor]) -> "Saturated":
        layout, tables, all_counts = data.layout, {}, {}
        strata = math.prod(layout.covariate_cells.values())
        first = _counts(next(iter(sums.values())))
        stratum = first.view(len(first), strata, -1).sum(-1, keepdim=True)
        for vertex, total in sums.items():
            counts = _counts(total)  # (batch, cell)
            seen = counts > 0
            least = counts.masked_fill(~seen, 1.0).amin(-1, keepdim=True).clamp_max(1.0)
            size = torch.where(seen, counts, least)
            moments = vertex == layout.outcome
            values = (total[..., 0, 1:] if moments else total) / size.unsqueeze(-1)
            spread, empty = None, None
            if moments:
                spread = total[..., 1:, 1:] / size[..., None, None]
                spread = spread - values.unsqueeze(-1) * values.unsqueeze(-2)
            if not seen.all():
                axes = (*layout.covariate_cells.values(), *layout.cells(vertex).values())
                guess = _additive(values, counts, axes, probabilities=not moments)
                values = torch.where(seen.unsqueeze(-1), values, guess)
                if spread is not None:
                    spread = torch.where(seen[..., None, None], spread, _pooled(spread, counts))
                if not data.extrapolate:
                    present = (stratum > 0).expand(-1, -1, counts.shape[1] // strata).flatten(1)
                    empty = empty_cells(counts + ~present, data.forbidden[vertex])
            shape = (len(counts), strata, *layout.cells(vertex).values())
            mass = size.view(len(counts), strata, -1) / stratum.masked_fill(stratum == 0, 1.0)
            tables[vertex] = Table(
                layout.parents[vertex],
                (values if moments else values.clamp_min(_FLOOR)).reshape(*shape, -1),
                mass.view(shape),
                None if spread is None else spread.view(*shape, *spread.shape[-2:]),
                None if empty is None else empty.view(shape),
            )
            all_counts[vertex] = counts.reshape(shape)
        row_mass = stratum[..., 0] / stratum.sum(1)
        codes = np.indices(tuple(layout.covariate_cells.values())).reshape(
            len(layout.covariate_cells), strata
        )
        covariates = dict(zip(layout.covariate_cells, torch.from_numpy(codes)))
        return Saturated(layout, Law(tables, row_mass, {}, covariates), all_counts)

    def noise(self, prior: float) -> dict[str, Tensor]:
        """Each table's variability, drawn toward that of all its cells by `prior` pseudo-rows."""
        found = {}
        for vertex, table in self.law.tables.items():
            counts = self.counts[vertex].flatten(1)
            if table.covariance is None:
                own = table.values.reshape(*counts.shape, -1)
                weight = counts.unsqueeze(-1)
                overall = (own * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
                found[vertex] = ((own * weight + prior * overall) / (weight + prior)).view_as(
                    table.values
                )
            else:
                own = table.covariance.reshape(*counts.shape, *table.covariance.shape[-2:])
                found[vertex] = shrink(own, counts, prior).view_as(table.covariance)
        return found

    def observe(self, records: Records) -> Observed:
        levels = {
            v: records.columns[self.layout.blocks[v][0].name]
            for v in self.layout.parents
            if v != self.layout.outcome
        }
        return Observed(records.code(self.layout.covariate_cells), levels, records.features)

    def law_at(self, records: Records) -> tuple[Law, Observed]:
        return self.law, self.observe(records)


def _pooled(spread: Tensor, counts: Tensor) -> Tensor:
    freedom = (counts - 1).clamp_min(0).sum(1)
    freedom = torch.where(freedom > 0, freedom, counts.sum(1))
    return (spread * counts[..., None, None]).sum(1, keepdim=True) / freedom[:, None, None, None]


def shrink(spread: Tensor, counts: Tensor, prior: float) -> Tensor:
    """Unbiased cell covariances, (batch, cell, g, g), with `prior` rows of the pooled one added."""
    weight = counts[..., None, None]
    return (spread * weight + prior * _pooled(spread, counts)) / ((weight - 1).clamp_min(0) + prior)


@lru_cache(maxsize=32)
def _main_effects(axes: tuple[int, ...]) -> Tensor:
    codes = np.indices(axes).reshape(len(axes), -1)
    dummies = [code == level for code, size in zip(codes, axes) for level in range(size)]
    return torch.from_numpy(np.stack([np.ones(math.prod(axes)), *dummies], 1))


def _additive(values: Tensor, counts: Tensor, axes: tuple[int, ...], probabilities: bool) -> Tensor:
    """A main-effects fit to the cells with data, to stand in for the others."""
    design = _main_effects(axes)
    share = counts / counts.sum(1, keepdim=True)
    gram = torch.stack([(share * column) @ design for column in design.T], 1)
    ridge = 1e-9 * torch.eye(design.shape[1], dtype=design.dtype)
    fitted = design @ torch.linalg.solve(gram + ridge, design.T @ (values * share.unsqueeze(-1)))
    if probabilities:
        fitted = fitted.clamp_min(0.01 / fitted.shape[-1])
        fitted = fitted / fitted.sum(-1, keepdim=True)
    return fitted
