"""From a question and the kinds of its columns to what must be fitted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

from pyroverma.admg import ADMG
from pyroverma.ask.options import Options
from pyroverma.ask.question import Question
from pyroverma.errors import OptionError
from pyroverma.functionals.contraction import ancestry, cells
from pyroverma.graph import nested
from pyroverma.graph.identify import Functional
from pyroverma.plan import factorisation, indexing, kinds, regression_planning
from pyroverma.plan.basis import Basis, outcome_basis
from pyroverma.plan.estimands import Estimands
from pyroverma.plan.factorisation import Factorisation
from pyroverma.plan.kinds import Choice, Kind
from pyroverma.plan.layout import Layout
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.plan.simplifying import Simplified, cell_count
from pyroverma.plan.table_design import (
    TableDesign,
    layout_of,
    pose,
    require_small,
    widest_margin,
)
from pyroverma.read.schema import Column

Design = TableDesign | RegressionDesign
# From how many rows "auto" tries higher powers of the outcome, and the highest.
_RICH_FROM = {Kind.SATURATED: (500, 3), Kind.NESTED: (math.inf, 1), Kind.ORACLE: (5000, 3)}
_RICH_FOR_MODELS = (5000, 2)
_MOST_INDEXED_CELLS = 256


class Purpose(Enum):
    """Which estimators a design is for."""

    EFFICIENT = auto()
    INDEXED = auto()
    GIVEN_INDEX = auto()
    G_FORMULA = auto()


@dataclass(frozen=True)
class Plan:
    """`graph` has no covariates, and `covariates` includes the vertices that became one.

    `may_smooth` lets the fit replace sparse frequencies by the nested model's law.
    """

    options: Options
    graph: ADMG
    treatments: tuple[str, ...]
    outcome: str | None
    simple: bool
    blocks: Mapping[str, tuple[Column, ...]]
    covariates: tuple[Column, ...]
    estimands: Estimands | None
    basis: Basis | None
    choice: Choice
    designs: Mapping[Purpose, Design]
    losses: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    may_smooth: bool = False
    notes: tuple[str, ...] = ()

    @property
    def nuisances(self) -> list[Any]:
        return list(dict.fromkeys(n for design in self.designs.values() for n in design.nuisances))

    @property
    def outcome_range(self) -> tuple[float, float]:
        assert self.basis is not None and self.outcome is not None
        basis, column = self.basis, self.blocks[self.outcome][0]
        values = basis.target.tolist() if column.discrete else column.quantiles
        return basis.center + basis.scale * min(values), basis.center + basis.scale * max(values)

    def functional(self, arm: int) -> Functional:
        """The formula of an arm's mean."""
        assert self.estimands is not None
        design = self.designs[Purpose.EFFICIENT]
        found = (
            design.functionals
            if isinstance(design, RegressionDesign)
            else design.factorisation.functionals
        )
        term = self.estimands.terms[int(self.estimands.means[arm].nonzero()[-1])]
        return replace(found[term.intervention], covariates=tuple(c.name for c in self.covariates))


@dataclass(frozen=True)
class Planner:
    """Plans a simplified question by either route."""

    question: Question
    simple: Simplified
    outcome: str | None
    estimands: Estimands | None

    def plan(
        self, basis: Basis | None, choice: Choice, designs: Mapping[Purpose, Design], *notes: str
    ) -> Plan:
        question, simple = self.question, self.simple
        if question.options.clip and choice.kind.tabulated:
            raise OptionError(
                "clip= applies to fitted models. Pass nuisance='glm' or 'ml' with it."
            )
        return Plan(
            question.options,
            simple.graph,
            question.treatments,
            self.outcome,
            question.simple,
            simple.table.blocks,
            simple.table.covariates,
            self.estimands,
            basis,
            choice,
            designs,
            simple.losses,
            simple.events,
            notes=(*simple.notes, *(self.estimands.notes if self.estimands else ()), *notes),
        )

    def basis(self, richest: int) -> Basis | None:
        options = self.question.options
        if self.outcome is None:
            return None
        event = self.simple.table.data.gaps.event(options.event) if self.estimands else None
        return outcome_basis(options.basis, self.simple.table.column(self.outcome), event, richest)

    def by_regressions(self) -> Plan:
        options, table, basis = self.question.options, self.simple.table, None
        if self.estimands and self.outcome and (basis := self.basis(1)):
            g_formula = not self.question.simple or options.method == "g-formula"
            design = regression_planning.for_effect(
                self.simple, self.estimands, self.outcome, basis, options, g_formula
            )
        else:
            design = regression_planning.for_checks(self.simple, self.outcome, options)
        markers = {*self.simple.losses, *self.simple.events}
        vertices = dict.fromkeys(v for n in design.nuisances for v in n.inputs if v not in markers)
        inputs = [*table.covariates, *(c for v in vertices for c in table.blocks[v])]
        size = math.prod(c.size for c in inputs)
        choice = kinds.choose(
            options.nuisance, inputs, table.covariates, size, table.data, every_cell=True
        )
        if choice.kind in (Kind.ORACLE, Kind.NESTED):
            raise OptionError(
                f"{choice.kind.title()} tables need every variable but the outcome to be discrete, "
                "a small graph, and no dropout."
            )
        return self.plan(basis, choice, {Purpose.EFFICIENT: design})

    def efficient(self) -> Factorisation:
        graph, table, outcome = self.simple.graph, self.simple.table, self.outcome
        selection = self.question.options.constraints
        if self.estimands is None or outcome is None:
            return factorisation.for_checks(graph, graph.vertices, outcome, selection)
        shapes = tuple(self.estimands.shapes)
        core = factorisation.core_of(graph, shapes)
        if (
            not isinstance(selection, str)
            and selection
            and set(selection) == set(self.question.drawn.constraints())
        ):
            selection = "all"
        last = not table.discrete(outcome)
        make = partial(factorisation.for_efficient, graph, graph.vertices, shapes, outcome, last)
        found = make(
            frozenset(v for v in graph.vertices if v not in core and not table.discrete(v)),
            selection,
        )
        given = found.given[outcome]
        size = math.prod(table.column(v).size or 1 for v in given)
        if not core.issuperset(given) and size > table.data.n / 20 and not table.data.fractional:
            # The outcome's regression would be spread too thin by vertices that it can do without.
            return make(frozenset(graph.vertices) - core, selection)
        return found

    def by_tables(self, efficient: Factorisation) -> Plan:
        options, table, data = self.question.options, self.simple.table, self.simple.table.data
        kept = ancestry(efficient.given, tuple(efficient.core)) if self.estimands else None
        layout = layout_of(efficient, table.blocks, table.covariates, self.outcome, 1, kept)
        choice, may_smooth = self.choice(efficient, layout)
        least, richest = _RICH_FROM.get(choice.kind, _RICH_FOR_MODELS)
        exact = data.fractional and choice.kind is Kind.SATURATED
        rich = self.estimands and self.question.simple and (data.n >= least or exact)
        basis = self.basis(richest if rich else 1)
        design = partial(self.design, basis, choice.kind)
        designs, notes = {Purpose.EFFICIENT: design(efficient)}, []
        if self.estimands:
            graph, shapes = self.simple.graph, tuple(self.estimands.shapes)
            core = [v for v in efficient.graph.vertices if v in efficient.core]
            small = cell_count(table, set(core) - {self.outcome}) <= _MOST_INDEXED_CELLS
            if self.question.simple and any(
                set(efficient.given[v]) != set(core[:i]) for i, v in enumerate(core)
            ):
                if small:
                    designs[Purpose.INDEXED] = design(
                        factorisation.for_indexed(graph, graph.vertices, shapes)
                    )
                else:
                    notes.append(
                        "The indexed estimators use the graph's ordinary independences too."
                    )
            if options.index:
                indexed = designs.get(Purpose.INDEXED, designs[Purpose.EFFICIENT])
                designs[Purpose.GIVEN_INDEX] = design(indexed.factorisation, options.index)
            if not self.question.simple or options.method == "g-formula":
                plain = factorisation.for_g_formula(graph, graph.vertices, shapes, small)
                designs[Purpose.G_FORMULA] = design(plain, averaged=True)
        return replace(self.plan(basis, choice, designs, *notes), may_smooth=may_smooth)

    def choice(self, efficient: Factorisation, layout: Layout) -> tuple[Choice, bool]:
        options, table = self.question.options, self.simple.table
        inputs = table.covariates + layout.columns(v for v in layout.parents if v != layout.outcome)
        if layout.continuous and all(c.discrete for c in inputs):  # a block of discrete columns
            inputs += (Column(layout.continuous[0]),)
        choice = kinds.choose(
            options.nuisance, inputs, table.covariates, layout.saturated_cells(), table.data
        )
        plain = not layout.by_row and not table.covariates
        if not self.estimands and choice.kind is Kind.NESTED:
            return Choice(
                Kind.SATURATED
            ), False  # a law that obeys the constraints cannot test them
        if not self.estimands:  # the tests are exact for sparse tables too
            return (
                Choice(Kind.SATURATED, choice.reason) if choice.reason and plain else choice
            ), False
        graph = efficient.graph
        sizes = {v: table.column(v).size or 2 for v in graph.vertices}
        able = plain and options.constraints == "all" and efficient.complete
        if choice.kind is Kind.NESTED:
            if not able:
                raise OptionError(
                    "nuisance='nested' takes no covariates, and needs constraints='all'."
                )
            nested.require_small(graph, sizes)
            return choice, True
        verma = any(c.kernel is not None for c in efficient.invariances)
        free = choice.reason and (choice.kind is Kind.SATURATED or not self.question.simple)
        if free and able and verma and not table.data.fractional and nested.is_small(graph, sizes):
            return Choice(Kind.SATURATED, "the columns are discrete"), True
        return choice, False

    def design(
        self,
        basis: Basis | None,
        kind: Kind,
        factors: Factorisation,
        fixed: Mapping[str, Any] | None = None,
        averaged: bool = False,
    ) -> TableDesign:
        options, table, data = self.question.options, self.simple.table, self.simple.table.data
        features = len(basis.target) if basis else 1
        whole = layout_of(factors, table.blocks, table.covariates, self.outcome, features)
        candidates: list[indexing.Candidate] = []
        if averaged:
            candidates = [dict.fromkeys(factors.index, indexing.Setting())]
        elif self.estimands:
            candidates = indexing.candidates(
                factors.index, whole, options.densities or {}, fixed or {}
            )
        n = math.inf if data.fractional else data.n
        crossed = kind is Kind.ML
        design = pose(factors, whole, basis, self.outcome, self.estimands, candidates, n, crossed)
        layout = design.layout
        if kind.tabulated:
            largest = max(
                ((*p, v) for v, p in layout.parents.items()), key=lambda a: cells(a, layout.sizes)
            )
            require_small(largest, layout, math.prod(layout.covariate_cells.values()))
        else:
            margin = widest_margin(layout)
            require_small(margin, layout)
            design = replace(design, width=max(design.width, cells(margin, layout.sizes)))
        return replace(design, alternating=options.projection == "alternating")
