"""Evaluating expressions by variable elimination, so that no joint table is built."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor

from pyroverma.graph.expression import (
    Conditional,
    Expression,
    Known,
    Natural,
    Pin,
    Ratio,
    Sum,
    natural_name,
    nodes,
    operands,
    vertex_of,
)

Axes = tuple[str, ...]
_LEAD = 3


class Factor(NamedTuple):
    axes: Axes
    values: Tensor  # (functional, batch, row, *axes)

    def over(self, axes: Axes) -> Tensor:
        """The values laid out on `axes`, with length one where this factor has none."""
        if axes == self.axes:
            return self.values
        order = [_LEAD + self.axes.index(a) for a in axes if a in self.axes]
        values = self.values if order == sorted(order) else self.values.permute(0, 1, 2, *order)
        return values[
            (slice(None),) * _LEAD + tuple(slice(None) if a in self.axes else None for a in axes)
        ]


class _Step(NamedTuple):
    inputs: tuple[int, ...]
    axes: Axes
    summed: Axes


@lru_cache(maxsize=4096)
def _schedule(
    inputs: tuple[Axes, ...], over: Axes, sizes: frozenset[tuple[str, int]]
) -> list[_Step]:
    """Greedy elimination: always the variable whose factors make the smallest product."""
    size, live = dict(sizes), dict(enumerate(inputs))
    steps: list[_Step] = []

    def product(members: Sequence[int]) -> Axes:
        widest = sorted(members, key=lambda i: -len(live[i]))
        return tuple(dict.fromkeys(a for i in widest for a in live[i]))

    left = list(over)
    while left or len(live) > 1:
        groups = [[i for i, axes in live.items() if v in axes] for v in left] or [list(live)]
        members = min(groups, key=lambda group: math.prod(size[a] for a in product(group)))
        axes = product(members)
        members.sort(key=lambda i: len(live[i]))
        for i in members:
            del live[i]
        summed = tuple(
            a for a in axes if a in left and not any(a in rest for rest in live.values())
        )
        left = [v for v in left if v not in summed]
        live[len(inputs) + len(steps)] = tuple(a for a in axes if a not in summed)
        steps.append(_Step(tuple(members), axes, summed))
    return steps


def contract(factors: Sequence[Factor], over: Collection[str]) -> Factor:
    """Σ_over Π factors."""
    sizes = frozenset(pair for f in factors for pair in zip(f.axes, f.values.shape[_LEAD:]))
    done = list(factors)
    for step in _schedule(tuple(f.axes for f in factors), tuple(over), sizes):
        values = done[step.inputs[0]].over(step.axes)
        for i in step.inputs[1:]:
            values = values * done[i].over(step.axes)
        if step.summed:
            values = values.sum([_LEAD + step.axes.index(a) for a in step.summed])
        done.append(Factor(tuple(a for a in step.axes if a not in step.summed), values))
    return done[-1]


def evaluate(
    root: Expression,
    tables: Mapping[str, Factor],
    index: Mapping[str, Tensor],
    knowns: Mapping[tuple[str, str], Tensor],
) -> Factor:
    """The expression's value. `index` weights the values of each pinned vertex."""
    done: dict[Expression, Factor] = {}
    for node in nodes(root):
        match node:
            case Conditional():
                done[node] = tables[node.vertex]
            case Known():
                done[node] = Factor((*node.given, node.vertex), knowns[node.kind, node.vertex])
            case Sum():
                done[node] = contract([done[f] for f in node.factors], node.over)
            case Pin():
                weights = [Factor((v,), index[v]) for v in node.index]
                done[node] = contract([done[node.kernel], *weights], node.index)
            case Natural():
                axes, values = done[node.kernel]
                renamed = (natural_name(a) if a in node.treatments else a for a in axes)
                done[node] = Factor(tuple(renamed), values)
            case Ratio():
                top, bottom = done[node.numerator], done[node.denominator]
                axes = tuple(dict.fromkeys(top.axes + bottom.axes))
                done[node] = Factor(axes, top.over(axes) / bottom.over(axes))
    return done[root]


def widest(inputs: Sequence[Axes], over: Axes, sizes: Mapping[str, int]) -> Axes:
    """The axes of the largest table that a contraction builds."""
    used = frozenset((a, sizes[a]) for axes in inputs for a in axes)
    built = [*inputs, *(step.axes for step in _schedule(tuple(inputs), over, used))]
    return max(built, key=lambda axes: cells(axes, sizes))


def widest_in(root: Expression, sizes: Mapping[str, int]) -> Axes:
    """The vertices on the axes of the largest table that evaluating an expression builds."""
    sizes = {a: sizes[vertex_of(a)] for node in nodes(root) for a in node.free}
    built = [
        widest([tuple(sorted(part.free)) for part in operands(node)], node.over, sizes)
        if isinstance(node, Sum)
        else tuple(sorted(node.free))
        for node in nodes(root)
    ]
    return tuple(map(vertex_of, max(built, key=lambda axes: cells(axes, sizes))))


def cells(axes: Collection[str], sizes: Mapping[str, int]) -> int:
    return math.prod(sizes[a] for a in axes)


def parent_mass(tables: Mapping[str, Factor], vertex: str) -> Tensor:
    """p(parents of vertex | row), from the tables of their ancestors: (batch, row, *parents)."""
    parents = tables[vertex].axes[:-1]
    if not parents:
        return tables[vertex].values.new_ones(1, 1)
    above = ancestry({v: f.axes[:-1] for v, f in tables.items()}, parents)
    return contract([tables[v] for v in above], [v for v in above if v not in parents]).over(
        parents
    )[0]


def ancestry(parents: Mapping[str, Axes], start: Axes) -> Axes:
    """The vertices and all that their tables depend on. `parents` is in topological order."""
    found = set(start)
    for vertex in reversed(list(parents)):
        if vertex in found:
            found.update(parents[vertex])
    return tuple(v for v in parents if v in found)
