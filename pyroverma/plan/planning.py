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
from pyroverma.errors import DataError, OptionError, listing
from pyroverma.functionals.contraction import ancestry, cells
from pyroverma.graph import nested
from pyroverma.graph.identify import Functional
from pyroverma.graph.sequence import NeedsDensity
from pyroverma.plan import factorisation, indexing, kinds, sequences
from pyroverma.plan.basis import Basis, outcome_basis
from pyroverma.plan.estimands import Estimands, cell_count, estimands_of
from pyroverma.plan.factorisation import Factorisation
from pyroverma.plan.kinds import Choice, Kind
from pyroverma.plan.layout import Layout
from pyroverma.plan.sequences import SequenceDesign
from pyroverma.plan.simplifying import Simplified, simplify
from pyroverma.plan.tables import (
    MOST_DIRECTIONS_PER_ROW,
    TableDesign,
    TooLarge,
    layout_of,
    pose,
    require_small,
    widest_margin,
)
from pyroverma.read.schema import Column
from pyroverma.read.table import Table

Design = TableDesign | SequenceDesign
# From how many rows "auto" tries higher powers of the outcome, and the highest.
_RICH_FROM = {Kind.SATURATED: (500, 3), Kind.NESTED: (math.inf, 1), Kind.ORACLE: (5000, 3)}
_RICH_FOR_MODELS = (5000, 2)
_MOST_INDEXED_CELLS = 256
_MOST_POLICY_CELLS = 2048  # in one district's kernel; its constraints grow as fast as its cells
_THIN_TAIL = 15  # rows at the rarest level
_SMOOTH = 0.02  # a density is trusted where no one value holds more of the rows than this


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
            if isinstance(design, SequenceDesign)
            else design.factorisation.functionals
        )
        term = self.estimands.terms[int(self.estimands.means[arm].nonzero()[-1])]
        return replace(found[term.intervention], covariates=tuple(c.name for c in self.covariates))


@dataclass(frozen=True)
class _Planner:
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
            notes=(*simple.notes, *notes),
        )

    def basis(self, richest: int) -> Basis | None:
        options = self.question.options
        if self.outcome is None:
            return None
        event = options.event if self.estimands else None
        return outcome_basis(options.basis, self.simple.table.column(self.outcome), event, richest)

    def by_sequences(self) -> Plan:
        options, table, basis = self.question.options, self.simple.table, None
        if self.estimands and self.outcome and (basis := self.basis(1)):
            g_formula = not self.question.simple or options.method == "g-formula"
            design = sequences.for_effect(
                self.simple, self.estimands, self.outcome, basis, options, g_formula
            )
        else:
            design = sequences.for_checks(self.simple, self.outcome, options)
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
        if (
            choice.reason
            and able
            and verma
            and not table.data.fractional
            and nested.is_small(graph, sizes)
        ):
            if choice.kind is Kind.SATURATED or not self.question.simple:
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
            require_small(largest, layout, math.prod(layout.strata.values()))
        else:
            margin = widest_margin(layout)
            require_small(margin, layout)
            design = replace(design, width=max(design.width, cells(margin, layout.sizes)))
        return replace(design, alternating=options.projection == "alternating")


def plan(question: Question, table: Table, outcome: str) -> Plan:
    """Tables reach the bound where the vertices are discrete and few. Regressions do the rest."""
    simple = simplify(question, table, outcome)
    table, graph, options = simple.table, simple.graph, question.options
    estimands = estimands_of(question, table, graph, outcome, simple.losses)
    planner = _Planner(question, simple, outcome, estimands)
    core = factorisation.core_of(graph, estimands.shapes, idle=not question.simple)
    continuous = [v for v in graph.ordered(core) if v != outcome and not table.discrete(v)]
    read = {v for term in estimands.terms for v, _ in term.intervention.rule_edges()}
    untabled = bool(simple.losses or simple.events or read.intersection(continuous))
    asks_for_density = any(
        v in continuous for v in {*(options.index or ()), *(options.densities or ())}
    )
    if untabled or (not asks_for_density and _regressions_first(planner, core, continuous)):
        try:
            return planner.by_sequences()
        except NeedsDensity as conflict:
            if untabled:
                raise DataError(
                    f"This effect's formula needs the density of {listing(conflict.vertices)}, which "
                    "cannot be combined with dropout, a risk curve or a rule on a continuous vertex."
                ) from None
    try:
        found = planner.by_tables(planner.efficient())
        design = found.designs[Purpose.EFFICIENT]
        assert isinstance(design, TableDesign)
        if not _outgrown(found, design, table):
            return found
        return planner.by_sequences()  # which keeps most of a gain that the tables would lose
    except NeedsDensity:
        return found
    except TooLarge as refusal:
        try:
            return planner.by_sequences()
        except NeedsDensity:
            raise refusal from None


def _outgrown(found: Plan, design: TableDesign, table: Table) -> bool:
    """Whether there are more constraints than tables can use at a fair cost."""
    if found.simple:
        indexed = found.options.index or found.options.densities
        fitted = found.choice.kind is Kind.ML and not design.layout.continuous
        return fitted and bool(design.left_out) and not indexed
    # Covariates repeat the projection in each stratum of each replicate.
    repeated = bool(table.covariates) and not table.data.fractional
    slow = repeated and sum(len(d.rows) for d in design.directions) > MOST_DIRECTIONS_PER_ROW
    return found.choice.kind is not Kind.ORACLE and bool(design.left_out or slow)


def _regressions_first(planner: _Planner, core: frozenset[str], continuous: list[str]) -> bool:
    graph, table, question = planner.simple.graph, planner.simple.table, planner.question
    inner = graph.subgraph(graph.ordered(core))
    sizes = [cell_count(table, inner.family(d) - {planner.outcome}) for d in inner.districts()]
    if not question.simple and max(sizes) > _MOST_POLICY_CELLS / 2:
        return True
    if len(continuous) == 1 and question.simple and len(table.blocks[continuous[0]]) == 1:
        # Only a density lets the constraint of a continuous index be used.
        smooth = table.column(continuous[0]).heap <= _SMOOTH
        return not (smooth and continuous[0] in planner.efficient().index)
    if continuous:
        return True
    nuisance, data = question.options.nuisance, table.data
    columns = (
        table.column(v) for v in core if v != planner.outcome and v not in question.treatments
    )
    if (
        nuisance in ("auto", "ml")
        and not data.fractional
        and any(_has_thin_tail(c, data.n) for c in columns)
    ):
        return True
    learnt = nuisance in ("auto", "ml") and not all(c.discrete for c in table.covariates)
    return learnt and not planner.efficient().invariances


def _has_thin_tail(column: Column, n: float) -> bool:
    """A count's rarest values leave cells empty by chance, which only a regression can bridge."""
    return column.size >= kinds.COUNT_LEVELS and min(column.shares) * n < _THIN_TAIL


def plan_checks(question: Question, table: Table) -> Plan | None:
    """For testing a graph's constraints. None if it has none."""
    graph = question.graph
    sinks = [
        v
        for v in graph.vertices
        if not graph.children[v] and not table.discrete(v) and len(table.blocks[v]) == 1
    ]
    last = next((y for y in question.outcomes if y in sinks), sinks[-1] if sinks else None)
    planner = _Planner(question, Simplified(graph, table), last, None)
    factors = planner.efficient()
    if not factors.invariances:
        return None
    if any(not table.discrete(v) for v in graph.vertices if v != last):
        found = planner.by_sequences()
        design = found.designs[Purpose.EFFICIENT]
        assert isinstance(design, SequenceDesign)
        smooth = all(
            c.discrete or c.heap <= _SMOOTH
            for v in graph.vertices
            if v != last
            for c in table.blocks[v]
        )
        if not design.left_out or not smooth:
            return found
        try:
            return planner.by_tables(factors)
        except TooLarge:
            return found
    return planner.by_tables(factors)
