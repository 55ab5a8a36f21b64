"""Influence functions by differentiation.

With h = (∂F/∂p) / p(parents) for each table p, the influence function of a functional F
is the sum over tables of h − E[h | parents] at the observed cell. For a continuous
outcome the term is h · {g(Y) − E[g(Y) | parents]}.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from pyroverma.functionals.contraction import Factor, contract, evaluate
from pyroverma.functionals.law import Law
from pyroverma.graph.expression import Expression, tables_in

_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class Functionals:
    """`count` weighted sums of one expression. Every weight is (count, batch, row, level)."""

    expression: Expression
    count: int
    weights: Mapping[str, Tensor]
    index: Mapping[str, Tensor]
    knowns: Mapping[tuple[str, str], Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Linearisation:
    """Values and gradients. `which` lists, for each table, the functionals that read it."""

    law: Law
    values: Tensor  # (batch, row, functional)
    gradients: Mapping[str, Tensor]  # (batch, row, which, cell, level)
    which: Mapping[str, Tensor]


def linearise(law: Law, groups: Sequence[Functionals]) -> Linearisation:
    """Differentiate every functional in one backward pass, each on its own view of the tables."""
    lead = np.broadcast_shapes(*(t.values.shape[:2] for t in law.tables.values()))
    leaves: list[tuple[str, range, Tensor]] = []
    values, start = [], 0
    with torch.enable_grad():
        for group in groups:
            tables = {}
            for vertex in tables_in(group.expression):
                table = law.tables[vertex]
                leaf = table.values.expand(group.count, *lead, *table.values.shape[2:])
                tables[vertex] = Factor((*table.parents, vertex), leaf.requires_grad_())
                leaves.append((vertex, range(start, start + group.count), leaf))
            weights = [Factor((v,), w) for v, w in group.weights.items()]
            kernel = evaluate(group.expression, tables, group.index, group.knowns)
            values.append(contract([kernel, *weights], tuple(group.weights)).values)
            start += group.count
        stacked = torch.cat(values)
        found = torch.autograd.grad(stacked.sum(), [leaf for _, _, leaf in leaves])
    gradients, which = {}, {}
    for vertex in dict.fromkeys(v for v, _, _ in leaves):
        mine = [(span, g) for (v, span, _), g in zip(leaves, found) if v == vertex]
        table = law.tables[vertex]
        gradient = torch.cat([g.movedim(0, 2) for _, g in mine], 2)
        gradient = gradient.reshape(*gradient.shape[:3], -1, gradient.shape[-1])
        if vertex not in law.nodes and table.covariance is None:
            # Where a ratio of counts is 0/0 the slope is infinite, at a level that never occurs.
            unseen = (table.flat(table.values, 1) < _NEGLIGIBLE).unsqueeze(2)
            gradient = gradient.masked_fill(unseen & (gradient.abs() > 1e6), 0.0)
        gradients[vertex] = gradient
        which[vertex] = torch.tensor([j for span, _ in mine for j in span])
    return Linearisation(law, stacked.detach().permute(1, 2, 0), gradients, which)


def combine(linear: Linearisation, matrix: Tensor) -> Linearisation:
    """Replace the first functionals by combinations of them: one for each row of `matrix`."""
    new, old = matrix.shape
    gradients, which = {}, {}
    for vertex, gradient in linear.gradients.items():
        own = linear.which[vertex]
        first = int((own < old).sum())
        if first:
            mixed = matrix[:, own[:first]] @ gradient[:, :, :first].flatten(3)
            gradient = torch.cat(
                [mixed.unflatten(3, gradient.shape[3:]), gradient[:, :, first:]], 2
            )
        gradients[vertex] = gradient
        which[vertex] = torch.cat([torch.arange(new if first else 0), own[first:] + new - old])
    values = torch.cat([linear.values[..., :old] @ matrix.T, linear.values[..., old:]], -1)
    return Linearisation(linear.law, values, gradients, which)


def covariance(linear: Linearisation, noise: Mapping[str, Tensor] | None = None) -> Tensor:
    """The covariance of the influence functions given the row: (batch, row, J, J).

    `noise` replaces each table's probabilities, or its covariance, in this sum alone.
    """
    total = linear.values.new_zeros(*linear.values.shape, linear.values.shape[-1])
    for vertex, gradient in linear.gradients.items():
        table = linear.law.tables[vertex]
        mass = table.flat(table.mass)[:, :, None, :, None]
        if table.covariance is None:
            p = table.flat(noise[vertex] if noise else table.values, 1).unsqueeze(2)
            gradient = gradient - (gradient * p).sum(-1, keepdim=True)
            weighted = gradient * (p / mass)
        else:
            spread = table.flat(noise[vertex] if noise else table.covariance, 2).unsqueeze(2)
            weighted = (
                sum(gradient[..., k, None] * row for k, row in enumerate(spread.unbind(-2))) / mass
            )
        _add(total, linear.which[vertex], weighted.flatten(3) @ gradient.flatten(3).mT)
    return total


def gaps(linear: Linearisation) -> Tensor | None:
    """G, (batch, row, J, J), such that w'Gw = 0 when w's combination needs no empty cell."""
    total = None
    for vertex, gradient in linear.gradients.items():
        table = linear.law.tables[vertex]
        if table.empty is None:
            continue
        empty = table.flat(table.empty)
        ever = empty.flatten(0, 1).any(0)
        gradient = gradient[:, :, :, ever] * empty[:, :, None, ever, None]
        if table.covariance is None:
            gradient = gradient - gradient.mean(-1, keepdim=True)
        gradient = gradient.masked_fill(gradient.abs() < _NEGLIGIBLE, 0.0).flatten(3)
        unit = gradient / gradient.norm(dim=2, keepdim=True).clamp_min(_NEGLIGIBLE)
        if total is None:
            total = linear.values.new_zeros(*linear.values.shape, linear.values.shape[-1])
        _add(total, linear.which[vertex], unit @ unit.mT)
    return total


def _add(total: Tensor, which: Tensor, block: Tensor) -> None:
    if len(which) == total.shape[-1]:
        total += block
    else:
        total[:, :, which[:, None], which] += block


def scores(linear: Linearisation, weights: Tensor, vertex: str) -> Tensor:
    """h for combinations of the functionals: (batch, row, output, cell, level)."""
    table, gradient = linear.law.tables[vertex], linear.gradients[vertex]
    combined = weights[..., linear.which[vertex]] @ gradient.flatten(3)
    return combined.unflatten(-1, gradient.shape[3:]) / table.flat(table.mass)[:, :, None, :, None]


@dataclass(frozen=True)
class Observed:
    """Where each record falls: its row of the law, its level of each vertex, and its g(Y)."""

    row: Tensor  # (record,)
    levels: Mapping[str, Tensor]  # (record,)
    features: Tensor  # (record, g)

    def cell(self, law: Law, vertex: str) -> Tensor:
        table = law.tables[vertex]
        cell = torch.zeros_like(self.row)
        for parent, size in zip(table.parents, table.values.shape[2:]):
            cell = cell * size + self.levels[parent]
        return cell

    def conditional(self, law: Law, vertex: str) -> Tensor:
        """The vertex's table at each record's own parents: (batch, record, level)."""
        table = law.tables[vertex]
        values = table.flat(table.values, 1)
        return values[:, self.row if values.shape[1] > 1 else 0, self.cell(law, vertex)]


def pseudo_outcomes(
    linear: Linearisation, weights: Tensor, observed: Observed
) -> tuple[Tensor, Tensor | None]:
    """Plug-in value plus influence at each record, (batch, record, output), and its slope in g(Y).

    `weights`, (batch, row, output, J), combines the functionals. The mean over the records
    is the one-step estimate.
    """
    law, row = linear.law, observed.row
    plug_in = (weights @ linear.values.unsqueeze(-1)).squeeze(-1)
    lookups, terms, slope = [(plug_in, row)], [], None
    for vertex in linear.gradients:
        table, cell = law.tables[vertex], observed.cell(law, vertex)
        h = scores(linear, weights, vertex)
        _, rows, _, cells, levels = h.shape
        if table.covariance is None and rows * cells < len(row):  # centre once for each cell
            h = h - (h * table.flat(table.values, 1).unsqueeze(2)).sum(-1, keepdim=True)
            place = (row * cells + cell) * levels + observed.levels[vertex]
            lookups.append((h.movedim(2, -1).flatten(1, 3), place))
            continue
        h = h.transpose(2, 3)[:, row, cell]
        if table.covariance is None:
            seen = torch.nn.functional.one_hot(observed.levels[vertex], levels)
        else:
            seen, slope = observed.features, h
        terms.append((h * (seen - observed.conditional(law, vertex)).unsqueeze(2)).sum(-1))
    return sum(terms, _looked_up(lookups)), slope


def _looked_up(lookups: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of `table[:, place]` over the pairs, without a tensor for each."""
    tables, places = zip(*lookups)
    starts = accumulate((table.shape[1] for table in tables), initial=0)
    bags = torch.stack([place + start for place, start in zip(places, starts)], 1)
    stacked = torch.cat(tables, 1).transpose(0, 1)
    found = torch.nn.functional.embedding_bag(bags, stacked.flatten(1), mode="sum")
    return found.unflatten(1, stacked.shape[1:]).transpose(0, 1)
