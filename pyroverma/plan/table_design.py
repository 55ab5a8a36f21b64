"""A factorisation joined to the columns, as tables: what to differentiate, within limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from pyroverma.errors import DataError, listing
from pyroverma.functionals.contraction import ancestry, cells, widest, widest_in
from pyroverma.functionals.influence import Functionals, Linearisation, combine, linearise
from pyroverma.functionals.law import Law
from pyroverma.graph.constraints import Invariance
from pyroverma.graph.expression import (
    Expression,
    Known,
    conditional,
    index_of,
    natural_name,
    nodes,
    tables_in,
    vertex_of,
)
from pyroverma.graph.identify import Functional
from pyroverma.plan import directions, indexing
from pyroverma.plan.assignments import LevelTable
from pyroverma.plan.basis import Basis
from pyroverma.plan.directions import Directions, Shape
from pyroverma.plan.estimands import Estimands, Term
from pyroverma.plan.factorisation import Factorisation
from pyroverma.plan.indexing import Candidate, Setting
from pyroverma.plan.layout import Layout
from pyroverma.read.schema import Column

MOST_CELLS, MOST_CELLS_PER_ROW = 1 << 22, 1 << 16
MOST_DIRECTIONS, MOST_DIRECTIONS_PER_ROW = 768, 64
_MOST_WORK, _MOST_WORK_PER_ROW = 1 << 21, 1 << 16


class TooLarge(DataError):
    """A table is past the limit on cells."""


@dataclass(frozen=True, eq=False)
class TableDesign:
    """The functionals are the `contrasts` at each of the `candidates`, then the `directions`.

    `ridge` shrinks directions that may only repeat others. `prior` steadies the cells'
    variances, in pseudo-rows, when the projection is chosen.
    """

    factorisation: Factorisation
    layout: Layout
    basis: Basis | None
    outcome: str | None
    estimands: Estimands | None
    contrasts: Tensor  # (estimand, term)
    candidates: Sequence[Candidate]
    directions: tuple[Directions, ...]
    left_out: tuple[Invariance, ...]
    width: int  # the cells of the largest table that is built
    orders: tuple[int, ...]
    ridge: float = 0.0
    prior: float = 0.0
    alternating: bool = False

    @property
    def nuisances(self) -> list[tuple[str, tuple[str, ...]]]:
        """Each vertex whose table is needed, with what it is conditioned on."""
        return list(self.layout.parents.items())

    @property
    def primary(self) -> int:
        return self.estimands.primary if self.estimands else 0

    @property
    def index(self) -> tuple[str, ...]:
        return self.factorisation.index

    @property
    def targets(self) -> int:
        return len(self.contrasts) * len(self.candidates)

    @cached_property
    def spans_index(self) -> bool:
        """Whether the directions already span the differences of the indexed estimators."""
        whole = self.factorisation.complete and not self.left_out and not self.layout.continuous
        return len(self.candidates) == 1 or (whole and bool(self.basis and self.basis.has_mean))

    @cached_property
    def index_groups(self) -> Tensor:
        return indexing.groups(self.candidates, self.factorisation.functionals.values())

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

    def linearise(self, law: Law) -> Linearisation:
        """Every functional's value and gradients at the law."""
        if self.estimands is None:
            return linearise(law, self._directions(law))
        shapes, terms = self.estimands.shapes, self.estimands.terms
        targets = [
            self._targets(law, self.factorisation.functionals[shape], [terms[i] for i in places])
            for shape, places in shapes.items()
        ]
        order = [i for places in shapes.values() for i in places]
        each = torch.eye(len(self.candidates), dtype=torch.float64)
        matrix = torch.kron(self.contrasts[:, order].contiguous(), each)
        return combine(linearise(law, targets + self._directions(law)), matrix)

    def _targets(self, law: Law, functional: Functional, terms: Sequence[Term]) -> Functionals:
        """Each term at each candidate."""
        assert self.basis is not None
        count, index, expression = len(self.candidates), {}, functional.expression
        for vertex in functional.index:
            held = [indexing.weights(c[vertex], vertex, self.layout, law) for c in self.candidates]
            index[vertex] = torch.stack(torch.broadcast_tensors(*held) * len(terms))

        def tables(assignments: Sequence[LevelTable], given: tuple[str, ...]) -> Tensor:
            grid = self._grid(law, given)
            found = torch.broadcast_tensors(*(one.table(grid) for one in assignments))
            cells = [self._column(v).size for v in given]
            return torch.stack(found).repeat_interleave(count, 0).expand(-1, -1, -1, *cells, -1)

        sets = dict(functional.intervention.sets)
        weights = {
            a: tables([t.policy[a] for t in terms], ()) for a in sets if a in expression.free
        }
        if functional.outcome:
            weights[functional.outcome] = self.basis.target[None, None, None]
        knowns = {
            (node.kind, node.vertex): tables(
                [t.table_of(node.kind, node.vertex) for t in terms], node.given
            )
            for node in nodes(expression)
            if isinstance(node, Known)
        }
        return Functionals(expression, count * len(terms), weights, index, knowns)

    def _column(self, argument: str) -> Column:
        """A treatment has no table of its own unless its natural value matters."""
        assert self.estimands is not None
        if (vertex := vertex_of(argument)) in self.layout.blocks:
            return self.layout.blocks[vertex][0]
        return next(t.policy[vertex].column for t in self.estimands.terms if vertex in t.policy)

    def _grid(self, law: Law, given: tuple[str, ...]) -> dict[str, Tensor]:
        """The covariates by row, and some discrete vertices on axes: (1, row, *given)."""
        units = [1] * len(given)
        grid = {"": torch.zeros(1, 1, *units)}  # gives the rank when nothing is read
        grid |= {name: values.view(1, -1, *units) for name, values in law.covariates.items()}
        for i, argument in enumerate(given):
            column = self._column(argument)
            name = column.name if argument == vertex_of(argument) else natural_name(column.name)
            grid[name] = torch.arange(column.size).view(1, 1, *units[:i], -1, *units[i + 1 :])
        return grid

    def _directions(self, law: Law) -> list[Functionals]:
        found = []
        for block, rows in self.active:
            kernel = kernel_of(block.invariance, self.factorisation)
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


def kernel_of(invariance: Invariance, factorisation: Factorisation) -> Expression:
    return invariance.kernel or conditional(
        invariance.vertex, factorisation.given[invariance.vertex]
    )


def layout_of(
    factorisation: Factorisation,
    blocks: Mapping[str, tuple[Column, ...]],
    covariates: tuple[Column, ...],
    outcome: str | None,
    features: int = 1,
    vertices: Sequence[str] | None = None,
) -> Layout:
    kept = factorisation.graph.vertices if vertices is None else vertices
    moments = outcome if outcome and outcome in kept and not blocks[outcome][0].discrete else None
    return Layout(
        {v: factorisation.given[v] for v in kept},
        {v: blocks[v] for v in kept},
        covariates,
        moments,
        features,
    )


def pose(
    factorisation: Factorisation,
    whole: Layout,
    basis: Basis | None,
    outcome: str | None,
    estimands: Estimands | None,
    candidates: Sequence[Candidate],
    n: float,
    crossed: bool = False,
) -> TableDesign:
    """Take the constraints that fit the limits, cheapest first, and the tables that they need.

    `crossed` says that the models are cross-fitted, which gives each row a projection of its own.
    """
    shapes: dict[str, Shape] = {
        v: (max(2, len(whole.blocks[v])), True)
        if v in whole.continuous
        else (whole.sizes[v] - 1, False)
        for v in whole.parents
    }
    if outcome is not None and whole.outcome == outcome and basis is not None:
        shapes[outcome] = len(basis.tests), False
    assigned = {
        a: one.column.size
        for t in (estimands.terms if estimands else ())
        for a, one in t.policy.items()
    }
    sizes = tuple((assigned | whole.sizes).items())
    strata = math.prod(whole.covariate_cells.values())
    per_row = crossed or whole.by_row or strata > 256
    rows = 1 if per_row else strata
    room, work = (
        (MOST_DIRECTIONS_PER_ROW, _MOST_WORK_PER_ROW) if per_row else (MOST_DIRECTIONS, _MOST_WORK)
    )
    expressions = [f.expression for f in factorisation.functionals.values()]
    for expression in expressions:
        require_small([v for v in _widest(expression, sizes) if v in whole.sizes], whole)
    core = factorisation.core if estimands else whole.parents.keys()
    kernels = [c for c in factorisation.invariances if c.kernel is not None]
    used = set()
    for invariance in sorted(kernels, key=lambda c: directions.count(c, shapes)):
        count = directions.count(invariance, shapes)
        size = cells(_widest(kernel_of(invariance, factorisation), sizes), whole.sizes) * rows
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
    expressions += [kernel_of(b.invariance, factorisation) for b in blocks]
    needed = [v for e in expressions for v in tables_in(e)] if estimands else list(whole.parents)
    kept = ancestry(whole.parents, tuple(needed))
    layout = layout_of(
        factorisation, whole.blocks, whole.covariates, whole.outcome, whole.features, kept
    )
    built = [tuple(v for v in _widest(e, sizes) if v in whole.sizes) for e in expressions]
    built += [(*factorisation.given[v], v) for v in kept]
    largest = max(built, key=lambda axes: cells(axes, whole.sizes))
    require_small(largest, layout)
    left_out = tuple(c for c in kernels if c not in used)
    orders = basis.orders if basis else (1,)
    return TableDesign(
        factorisation,
        layout,
        basis,
        outcome,
        estimands,
        estimands.contrasts if estimands else torch.zeros(0, 0),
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
        raise TooLarge(
            f"This problem needs a table of {size:,} cells{' for each row' * layout.by_row}, over "
            f"{named}{' and the covariates' * (copies > 1)}; the limit is {limit:,}. Pass baseline "
            "variables as covariates=, join columns with blocks=, or merge levels."
        )
