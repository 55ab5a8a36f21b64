"""A plan joined to the data's columns: the functionals to differentiate, within set limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from pyroverma.data.schema import Column
from pyroverma.errors import DataError, listing
from pyroverma.estimators import directions, indexing
from pyroverma.estimators.basis import Basis
from pyroverma.estimators.directions import Directions, Shape
from pyroverma.estimators.indexing import Candidate, Setting
from pyroverma.estimators.plan import Plan
from pyroverma.functionals.contraction import ancestry, cells, widest, widest_in
from pyroverma.functionals.influence import Functionals
from pyroverma.functionals.law import Law
from pyroverma.graph.constraints import Invariance
from pyroverma.graph.expression import Expression, conditional, index_of, tables_in
from pyroverma.nuisance.layout import Layout

MOST_CELLS, MOST_CELLS_PER_ROW = 1 << 22, 1 << 16
MOST_DIRECTIONS, MOST_DIRECTIONS_PER_ROW = 512, 64
_MOST_WORK, _MOST_WORK_PER_ROW = 1 << 21, 1 << 16


@dataclass(frozen=True, eq=False)
class Problem:
    """The functionals are the `contrasts` at each of the `candidates`, then the `directions`.

    `ridge` shrinks directions that may only repeat others. `prior` steadies the cells'
    variances, in pseudo-rows, when the projection is chosen.
    """

    plan: Plan
    layout: Layout
    basis: Basis | None
    contrasts: Tensor  # (estimand, treatment level)
    candidates: Sequence[Candidate]
    directions: tuple[Directions, ...]
    left_out: tuple[Invariance, ...]
    width: int  # the cells of the largest table that is built
    orders: tuple[int, ...]
    ridge: float = 0.0
    prior: float = 0.0
    alternating: bool = False

    @property
    def outcome(self) -> str | None:
        return self.plan.functional.outcome if self.plan.functional else self.layout.outcome

    @property
    def targets(self) -> int:
        return len(self.contrasts) * len(self.candidates)

    @cached_property
    def spans_index(self) -> bool:
        """Whether the directions already span the differences of the indexed estimators."""
        whole = self.plan.complete and not self.left_out and not self.layout.continuous
        return len(self.candidates) == 1 or (whole and bool(self.basis and self.basis.has_mean))

    @cached_property
    def index_groups(self) -> Tensor:
        assert self.plan.functional is not None
        return indexing.groups(self.candidates, self.plan.functional.expression)

    def order_of(self, block: Directions) -> Tensor:
        """The size of basis at which each direction enters."""
        tested = block.rows[:, -1]
        return tested if block.axes[-1] == self.outcome else torch.ones_like(tested)

    @cached_property
    def active(self) -> list[tuple[Directions, Tensor]]:
        """Each constraint with its rows, up to the richest basis under consideration."""
        found = [(d, d.rows[self.order_of(d) <= max(*self.orders, 1)]) for d in self.directions]
        return [(d, rows) for d, rows in found if len(rows)]

    @cached_property
    def entry(self) -> Tensor:
        """For each functional, the size of basis at which it enters: 0 for the targets."""
        found = [self.order_of(d) for d, _ in self.active]
        order = torch.cat([torch.zeros(self.targets, dtype=torch.long), *found])
        return order[order <= max(*self.orders, 1)]

    @cached_property
    def owner(self) -> Tensor:
        """For each functional, its constraint's place in `active`: −1 for the targets."""
        sizes = torch.tensor([self.targets, *(len(rows) for _, rows in self.active)])
        return torch.repeat_interleave(sizes) - 1

    def functionals(self, law: Law) -> list[Functionals]:
        found = []
        if (functional := self.plan.functional) is not None and self.basis is not None:
            count, index = len(self.candidates), {}
            for vertex in functional.index:
                held = [
                    indexing.weights(c[vertex], vertex, self.layout, law) for c in self.candidates
                ]
                index[vertex] = torch.stack(torch.broadcast_tensors(*held) * len(self.contrasts))
            weights = {
                functional.treatment: self.contrasts.repeat_interleave(count, 0)[:, None, None],
                functional.outcome: self.basis.target[None, None, None],
            }
            found.append(Functionals(functional.expression, self.targets, weights, index))
        for block, rows in self.active:
            kernel = kernel_of(block.invariance, self.plan)
            weights = {
                a: self._axis(law, a, a == block.axes[-1])[r] for a, r in zip(block.axes, rows.T)
            }
            index = {
                v: indexing.weights(Setting(), v, self.layout, law)[None] for v in index_of(kernel)
            }
            found.append(Functionals(kernel, len(rows), weights, index))
        return found

    def _axis(self, law: Law, vertex: str, tested: bool) -> Tensor:
        if tested and vertex == self.outcome and self.basis is not None:
            return torch.cat([self.basis.target[None], self.basis.tests])[:, None, None]
        if vertex in self.layout.continuous:
            return directions.continuous_basis(law, vertex, tested)
        return directions.discrete_basis(self.layout.sizes[vertex], tested)


def kernel_of(invariance: Invariance, plan: Plan) -> Expression:
    return invariance.kernel or conditional(invariance.vertex, plan.given[invariance.vertex])


def layout_of(
    plan: Plan,
    blocks: Mapping[str, tuple[Column, ...]],
    covariates: tuple[Column, ...],
    outcome: str | None,
    features: int = 1,
    vertices: Sequence[str] | None = None,
) -> Layout:
    kept = plan.graph.vertices if vertices is None else vertices
    moments = outcome if outcome and outcome in kept and not blocks[outcome][0].discrete else None
    return Layout(
        {v: plan.given[v] for v in kept},
        {v: blocks[v] for v in kept},
        covariates,
        moments,
        features,
    )


def pose(
    plan: Plan,
    whole: Layout,
    basis: Basis | None,
    contrasts: Tensor,
    candidates: Sequence[Candidate],
    n: float,
) -> Problem:
    """Take the constraints that fit the limits, cheapest first, and the tables that they need."""
    outcome = plan.functional.outcome if plan.functional else whole.outcome
    shapes: dict[str, Shape] = {
        v: (max(2, len(whole.blocks[v])), True)
        if v in whole.continuous
        else (whole.sizes[v] - 1, False)
        for v in whole.parents
    }
    if outcome is not None and whole.outcome == outcome and basis is not None:
        shapes[outcome] = len(basis.tests), False
    sizes = tuple(whole.sizes.items())
    strata = math.prod(whole.strata.values())
    per_row = whole.by_row or strata > 256
    rows = 1 if per_row else strata
    room, work = (
        (MOST_DIRECTIONS_PER_ROW, _MOST_WORK_PER_ROW) if per_row else (MOST_DIRECTIONS, _MOST_WORK)
    )
    expressions = [plan.functional.expression] if plan.functional else []
    for expression in expressions:
        require_small(_widest(expression, sizes), whole)
    core = plan.graph.ancestors(outcome) if plan.functional and outcome else whole.parents.keys()
    kernels = [c for c in plan.invariances if c.kernel is not None]
    used = set()
    for invariance in sorted(kernels, key=lambda c: directions.count(c, shapes)):
        count = directions.count(invariance, shapes)
        size = cells(_widest(kernel_of(invariance, plan), sizes), whole.sizes) * rows
        # A table that the effect does not need is worth fitting only if the data fill it.
        sparse = invariance.vertex not in core and size > max(n / 10, 16)
        if count <= room and count * size <= work and not sparse:
            used.add(invariance)
            room, work = room - count, work - count * size
    chosen = tuple(c for c in kernels if c in used)
    blocks = directions.enumerate_directions(chosen, tuple(shapes.items()))
    if basis is not None:  # a discrete outcome may have fewer tests than contrasts
        trimmed = [
            (b, b.rows[b.rows[:, -1] <= len(basis.tests)] if b.axes[-1] == outcome else b.rows)
            for b in blocks
        ]
        blocks = tuple(Directions(b.invariance, b.axes, rows) for b, rows in trimmed if len(rows))
    expressions += [kernel_of(b.invariance, plan) for b in blocks]
    needed = (
        [v for e in expressions for v in tables_in(e)] if plan.functional else list(whole.parents)
    )
    kept = ancestry(whole.parents, tuple(needed))
    layout = layout_of(plan, whole.blocks, whole.covariates, whole.outcome, whole.features, kept)
    built = [_widest(e, sizes) for e in expressions] + [(*plan.given[v], v) for v in kept]
    largest = max(built, key=lambda axes: cells(axes, whole.sizes))
    require_small(largest, layout)
    left_out = tuple(c for c in kernels if c not in used)
    orders = basis.orders if basis else (1,)
    return Problem(
        plan,
        layout,
        basis,
        contrasts,
        candidates,
        blocks,
        left_out,
        cells(largest, whole.sizes),
        orders,
    )


@lru_cache(maxsize=4096)
def _widest(expression: Expression, sizes: tuple[tuple[str, int], ...]) -> tuple[str, ...]:
    return widest_in(expression, dict(sizes))


def widest_margin(layout: Layout) -> tuple[str, ...]:
    """The largest table that finding each vertex's p(parents) from fitted models builds."""
    built: list[tuple[str, ...]] = [()]
    for parents in layout.parents.values():
        if above := ancestry(layout.parents, parents):
            inputs = [(*layout.parents[v], v) for v in above]
            built.append(widest(inputs, tuple(v for v in above if v not in parents), layout.sizes))
    return max(built, key=lambda axes: cells(axes, layout.sizes))


def require_small(axes: Sequence[str], layout: Layout, copies: int = 1) -> None:
    limit = MOST_CELLS_PER_ROW if layout.by_row else MOST_CELLS
    size = cells(axes, layout.sizes) * copies
    if size > limit:
        named = listing((f"{v} ({layout.sizes[v]})" for v in axes), 40)
        raise DataError(
            f"This problem needs a table of {size:,} cells{' for each row' * layout.by_row}, over "
            f"{named}{' and the covariates' * (copies > 1)}; the limit is {limit:,}. Pass baseline "
            "variables as covariates=, join columns with blocks=, or merge levels."
        )
