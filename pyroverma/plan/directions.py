"""Each constraint as a list of functionals that vanish in the model.

A functional is the constraint's conditional, contracted with one row of a small basis
on each of its axes. Row 0 picks a reference value, and the other rows are contrasts.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import torch
from torch import Tensor

from pyroverma.functionals.law import Law
from pyroverma.graph.constraints import Invariance

Shape = tuple[int, bool]  # how many contrasts an axis has, and whether it is continuous


@dataclass(frozen=True, eq=False)
class Directions:
    """`rows[j]` is direction j's row on each of `axes`; the last axis is the tested vertex."""

    invariance: Invariance
    axes: tuple[str, ...]
    rows: Tensor


def count(invariance: Invariance, shapes: Mapping[str, Shape]) -> int:
    """An upper bound on the number of directions."""
    ignored, given = (
        math.prod(shapes[v][0] + 1 for v in part) for part in (invariance.ignored, invariance.given)
    )
    return shapes[invariance.vertex][0] * (ignored - 1) * given


@lru_cache(maxsize=256)
def enumerate_directions(
    invariances: tuple[Invariance, ...],
    shapes: tuple[tuple[str, Shape], ...],
    distinct: bool = True,
) -> tuple[Directions, ...]:
    """The directions of each constraint, leaving out an interaction that an earlier one has.

    Repeats coincide inside the model but not at an estimated law, where their difference
    is noise that a projection would mistake for a direction.
    """
    shape, seen, found = dict(shapes), set(), []
    for invariance in invariances:
        axes = (*sorted(invariance.given), *sorted(invariance.ignored), invariance.vertex)
        kept = []
        for rows in _rows(invariance, axes, shape):
            interaction = frozenset((a, row) for a, row in zip(axes, rows) if row)
            if interaction not in seen or not distinct:
                seen.add(interaction)
                kept.append(rows)
        if kept:
            found.append(Directions(invariance, axes, torch.tensor(kept)))
    return tuple(found)


def _rows(
    invariance: Invariance, axes: Sequence[str], shape: Mapping[str, Shape]
) -> Iterator[tuple[int, ...]]:
    choices = [range(a == invariance.vertex, shape[a][0] + 1) for a in axes]
    for rows in product(*choices):
        contrasts = any(rows[len(invariance.given) : -1])
        curved = sum(
            row > 0 for a, row in zip(axes[:-1], rows) if shape[a][1] and a in invariance.given
        )
        if contrasts and curved <= 1:
            yield rows


@lru_cache(maxsize=64)
def discrete_basis(levels: int, tested: bool) -> Tensor:
    """(basis row, 1, 1, level): indicators for a tested vertex, and otherwise contrasts."""
    basis = torch.eye(levels, dtype=torch.float64)
    if not tested:
        basis[1:, 0] = -1
    return basis[:, None, None]


def typical_density(law: Law, vertex: str) -> Tensor:
    """Weights on the nodes, (batch, row, node), that every branch of the table supports well.

    This is the branches' geometric mean. Their mixture would have wider tails than any
    one of them, and give extreme density ratios.
    """
    table = law.tables[vertex]
    logs = table.flat(table.values, 1).log() * table.flat(table.mass).unsqueeze(-1)
    density = logs.sum(2).exp()
    return density / density.sum(-1, keepdim=True)


def standard_scores(law: Law, vertex: str, density: Tensor) -> Tensor:
    """The nodes, standardised under `density`: (column, batch, row, node)."""
    scores = law.nodes[vertex].scores.movedim(-1, 0)
    centred = scores - (scores * density).sum(-1, keepdim=True)
    return centred / (centred.square() * density).sum(-1, keepdim=True).sqrt().clamp_min(1e-12)


def continuous_basis(law: Law, vertex: str, tested: bool) -> Tensor:
    """(basis row, batch, row, node): a quadratic in one column, or a linear term for each.

    On a conditioning axis the rows are densities, as a single point has no influence function.
    """
    density = typical_density(law, vertex)
    scores = standard_scores(law, vertex, density)
    terms = torch.cat([scores, scores.square() - 1]) if len(scores) == 1 else scores
    basis = torch.cat([torch.ones_like(terms[:1]), terms])
    return basis if tested else basis * density
