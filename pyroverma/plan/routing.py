"""Chooses between tables and regressions."""

from pyroverma.ask.question import Question
from pyroverma.errors import DataError, listing
from pyroverma.graph.compiling import NeedsDensity
from pyroverma.plan import factorisation, kinds
from pyroverma.plan.estimands import estimands_of
from pyroverma.plan.kinds import Kind
from pyroverma.plan.planning import Plan, Planner, Purpose
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.plan.simplifying import Simplified, cell_count, simplify
from pyroverma.plan.table_design import (
    MOST_DIRECTIONS_PER_ROW,
    TableDesign,
    TooLarge,
)
from pyroverma.read.schema import Column
from pyroverma.read.table import Table

_MOST_POLICY_CELLS = 2048  # in one district's kernel; its constraints grow as fast as its cells
_THIN_TAIL = 15  # rows at the rarest level
_SMOOTH = 0.02  # a density is trusted where no one value holds more of the rows than this


class NeedsSequential(DataError):
    """Neither tables nor regressions over a treatment's levels can answer the question."""

    def __init__(self, treatment: str) -> None:
        super().__init__(treatment)

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is a continuous treatment. Only a rule that shifts its natural value "
            "can be estimated, and only where nothing unmeasured confounds it. Otherwise group "
            "it into a few levels."
        )


def plan(question: Question, table: Table, outcome: str) -> Plan:
    """Tables reach the bound where the vertices are discrete and few. Regressions do the rest."""
    for treatment in (a for a in question.treatments if not table.discrete(a)):
        raise NeedsSequential(treatment)
    simple = simplify(question, table, outcome)
    table, graph, options = simple.table, simple.graph, question.options
    estimands = estimands_of(question, simple, outcome)
    planner = Planner(question, simple, outcome, estimands)
    core = factorisation.core_of(graph, estimands.shapes, idle=not question.simple)
    continuous = [v for v in graph.ordered(core) if v != outcome and not table.discrete(v)]
    read = {v for term in estimands.terms for v, _ in term.intervention.rule_edges()}
    untabled = bool(simple.losses or simple.events or read.intersection(continuous))
    asks_for_density = any(
        v in continuous for v in {*(options.index or ()), *(options.densities or ())}
    )
    if untabled or (not asks_for_density and _regressions_first(planner, core, continuous)):
        try:
            return planner.by_regressions()
        except NeedsDensity as conflict:
            if untabled:
                raise DataError(
                    f"This effect's formula needs the density of {listing(conflict.vertices)}, "
                    "which cannot be combined with dropout, a risk curve or a rule on a "
                    "continuous vertex."
                ) from None
    try:
        found = planner.by_tables(planner.efficient())
        design = found.designs[Purpose.EFFICIENT]
        assert isinstance(design, TableDesign)
        if not _outgrown(found, design, table):
            return found
        return planner.by_regressions()  # which keeps most of a gain that the tables would lose
    except NeedsDensity:
        return found
    except TooLarge as refusal:
        try:
            return planner.by_regressions()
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


def _regressions_first(planner: Planner, core: frozenset[str], continuous: list[str]) -> bool:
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
    planner = Planner(question, Simplified(graph, table), last, None)
    factors = planner.efficient()
    if not factors.invariances:
        return None
    if any(not table.discrete(v) for v in graph.vertices if v != last):
        found = planner.by_regressions()
        design = found.designs[Purpose.EFFICIENT]
        assert isinstance(design, RegressionDesign)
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
