"""Fitted conditionals as the tables of a law, for one chunk of records."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pyroverma.fit.conditionals import (
    Conditional,
    Density,
    Mixture,
    Moments,
    Probabilities,
)
from pyroverma.functionals.contraction import Factor, parent_mass
from pyroverma.functionals.influence import Observed
from pyroverma.functionals.law import OWN_NODE_WEIGHT, Law, Nodes, Table
from pyroverma.plan.layout import Layout
from pyroverma.read.grids import Grid
from pyroverma.read.records import POSITION, Records

_TINY = 1e-12
_LOG_TINY = -40.0


@dataclass(frozen=True)
class Models:
    """A conditional for each column. `crossed` says that each row has models of its own fold.

    `floors` are the least probabilities allowed. `empty` masks the cells of the discrete parents
    that have no rows, and `impossible` the levels that a cell rules out.
    """

    layout: Layout
    conditionals: Mapping[str, Conditional]
    crossed: bool = False
    floors: Mapping[str, Tensor] = field(default_factory=dict)
    empty: Mapping[str, Tensor | None] = field(default_factory=dict)
    impossible: Mapping[str, Tensor] = field(default_factory=dict)

    def law_at(self, records: Records) -> tuple[Law, Observed]:
        return tabulate(self, records)


def tabulate(models: Models, records: Records) -> tuple[Law, Observed]:
    layout, conditionals = models.layout, models.conditionals
    row, rows = _rows(layout, records, models.crossed)
    points: dict[
        str, Tensor
    ] = {}  # each column's values along its vertex's axis: (batch, row, level)
    factors: dict[str, Factor] = {}
    tables, nodes, levels = {}, {}, {}
    for vertex, parents in layout.parents.items():
        shape = [layout.sizes[p] for p in parents]
        grid = _grid(layout, parents, rows, points)
        factors[vertex] = Factor((*parents, vertex), records.weight)
        mass = parent_mass(factors, vertex).clamp_min(1e-300)
        name, covariance = layout.blocks[vertex][0].name, None
        conditional = conditionals[name]
        if vertex in layout.continuous:
            values, nodes[vertex] = _on_nodes(
                layout, vertex, conditionals, grid, mass, rows, points
            )
            levels[vertex] = torch.full_like(row, layout.sizes[vertex] - 1)
        elif isinstance(conditional, Moments):
            values = conditional.mean(grid).squeeze(-2)
            covariance = conditional.covariance.unflatten(1, (1, *_discrete_axes(layout, vertex)))
            if conditional.log_scale is not None:
                covariance = covariance * (2 * conditional.log_scale(grid)).exp()
        else:
            assert isinstance(conditional, Probabilities)
            values = _floored(conditional.predict(grid).squeeze(-2), models.floors.get(vertex))
            if (never := models.impossible.get(vertex)) is not None:
                values = values * ~never.view(*_discrete_axes(layout, vertex), -1)
                values = (values / values.sum(-1, keepdim=True)).clamp_min(_TINY / 10)
            points[name] = torch.arange(layout.sizes[vertex])[None, None]
            levels[vertex] = records.columns[name]
        values = values.expand(len(values), len(rows), *shape, -1)
        factors[vertex] = Factor((*parents, vertex), values[None])
        tables[vertex] = Table(parents, values, mass, covariance)
        if (empty := models.empty.get(vertex)) is not None:
            empty = empty.view(1, 1, *_discrete_axes(layout, vertex))
            tables[vertex] = replace(tables[vertex], empty=empty)
    covariates = {c.name: rows.columns[c.name] for c in layout.covariates}
    return Law(tables, None, nodes, covariates), Observed(row, levels, records.features)


def _discrete_axes(layout: Layout, vertex: str) -> list[int]:
    return [layout.sizes[p] if layout.discrete(p) else 1 for p in layout.parents[vertex]]


def _rows(layout: Layout, records: Records, crossed: bool) -> tuple[Tensor, Records]:
    """Each record's row of the law, and one record for each row."""
    if crossed or layout.by_row or len(layout.covariate_cells) > 12:
        return torch.arange(len(records)), records
    _, first, row = np.unique(
        records.code(layout.covariate_cells), return_index=True, return_inverse=True
    )
    return torch.from_numpy(row), records.take(torch.from_numpy(first))


def _grid(
    layout: Layout, parents: tuple[str, ...], rows: Records, points: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The inputs on (batch, row, *parents, 1). The last axis is for the vertex's own nodes."""
    units = [1] * (len(parents) + 1)
    grid = {POSITION: rows.position.view(1, -1, *units)}
    grid |= {c.name: rows.columns[c.name].view(1, -1, *units) for c in layout.covariates}
    for i, parent in enumerate(parents):
        for column in layout.blocks[parent]:
            values = points[column.name]
            grid[column.name] = values.reshape(*values.shape[:2], *units[:i], -1, *units[i + 1 :])
    return grid


def _floored(p: Tensor, floor: Tensor | None) -> Tensor:
    """Raise probabilities to the floor, and take the difference from the others."""
    if floor is None:
        return p.clamp_min(_TINY)
    excess = (p - floor).clamp_min(0)
    return floor + excess * ((1 - floor.sum()) / excess.sum(-1, keepdim=True))


@lru_cache(maxsize=16)
def _rule(count: int, columns: int) -> tuple[Tensor, Tensor]:
    """Points and weights for a standard normal: Gauss's, or in several dimensions Sobol's."""
    if columns == 1:
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        return torch.from_numpy(points)[:, None], torch.from_numpy(weights / weights.sum())
    engine = torch.quasirandom.SobolEngine(columns, scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp(1e-4, 1 - 1e-4))
    both = torch.cat([half, -half])
    if count >= 4 * columns:  # match the first two moments exactly
        both = both @ torch.linalg.inv(torch.linalg.cholesky(both.T @ both / count)).T
    return both, torch.full((count,), 1 / count, dtype=torch.float64)


def _on_nodes(
    layout: Layout,
    vertex: str,
    conditionals: Mapping[str, Conditional],
    inputs: Grid,
    mass: Tensor,
    rows: Records,
    points: dict[str, Tensor],
) -> tuple[Tensor, Nodes]:
    """A continuous vertex on nodes that all branches share, then the row's own value.

    Column by column, the nodes are placed by the conditional averaged over the branches.
    """
    block, count = layout.blocks[vertex], layout.sizes[vertex] - 1
    normal, weights = _rule(count, len(block))
    normal = torch.cat([normal, normal[:1]])
    own = torch.arange(count + 1) == count
    branches = tuple(range(2, mass.dim()))
    grid, scores = dict(inputs), []

    def average(values: Tensor, trailing: int = 1) -> Tensor:
        weighted = values * mass.view(*mass.shape, *[1] * trailing)
        return weighted.sum(branches, keepdim=True) if branches else weighted

    log_density = log_width = stretch = mass.new_zeros(())
    for column, u in zip(block, normal.T):
        conditional = conditionals[column.name]
        observed = rows.columns[column.name].view(1, -1, *[1] * (len(branches) + 1))
        if isinstance(conditional, Density):
            location = conditional.location(grid)[..., 0]
            log_scale = conditional.log_scale(grid)[..., 0]
            center = average(location)
            scale = average((2 * log_scale).exp() + (location - center).square()).sqrt()
            score = torch.where(
                own, conditional.warp.forward(observed, inputs[POSITION]), center + scale * u
            )
            value = torch.where(own, observed, conditional.warp.inverse(score))
            standard = (score - location) / log_scale.exp()
            log_density = log_density + conditional.noise.log_density(standard) - log_scale
            log_width = log_width + scale.log() - Mixture().log_density((score - center) / scale)
            stretch = conditional.warp.log_stretch(score)
        else:
            assert isinstance(conditional, Probabilities)
            p = conditional.predict(grid).clamp_min(_TINY)
            typical = average(p, 2)
            drawn = (typical.cumsum(-1)[..., :-1] < torch.special.ndtr(u).unsqueeze(-1)).sum(-1)
            value = torch.where(own, observed, drawn)
            chosen = torch.nn.functional.one_hot(value, column.size)
            log_density = log_density + (p * chosen).sum(-1).log()
            log_width = log_width - (typical * chosen).sum(-1).log()
            score = value.double()
        grid[column.name] = value
        points[column.name] = value.flatten(2)
        scores.append(score.flatten(2))
    base = torch.cat([weights, weights.new_tensor([OWN_NODE_WEIGHT])])
    log_width = log_width.clamp_max(-_LOG_TINY)
    table = base * (log_density + log_width).clamp_min(_LOG_TINY).exp()
    # The row's own node keeps its exact density; the others absorb the quadrature's error.
    table = table / torch.where(own, 1.0, table.sum(-1, keepdim=True))
    first = block[0]
    return table, Nodes(
        torch.stack(torch.broadcast_tensors(*scores), -1),
        points[first.name],
        (base * (log_width + stretch).exp()).flatten(2) * first.scale,
    )
