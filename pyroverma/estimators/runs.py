"""Setting up a plan's problem on the data, and fitting its nuisances."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyroverma.data.dataset import load
from pyroverma.data.records import Groups, Source
from pyroverma.errors import DataError, OptionError, listing
from pyroverma.estimators import indexing, inference
from pyroverma.estimators.basis import Basis, outcome_basis
from pyroverma.estimators.overlap import CellCounts
from pyroverma.estimators.plan import Plan, plan_efficient
from pyroverma.estimators.problem import Problem, layout_of, pose, require_small, widest_margin
from pyroverma.estimators.question import Question
from pyroverma.functionals.contraction import ancestry, cells
from pyroverma.nuisance import fitting
from pyroverma.nuisance.fitting import Fitted
from pyroverma.nuisance.layout import Layout
from pyroverma.nuisance.saturated import Saturated

_RICH_FROM = {"saturated": (500, 3), "glm": (5000, 2), "ml": (5000, 2), "oracle": (5000, 3)}


@dataclass(frozen=True)
class Setup:
    """What all the plans of one question share. `rows` is `source` before any compression."""

    question: Question
    outcome: str | None
    kind: str
    reason: str
    basis: Basis | None
    rows: Source
    source: Source
    even: bool


def efficient_plan(question: Question) -> Plan:
    graph, outcome, options = question.graph, question.outcome, question.options
    assert question.treatment is not None and outcome is not None
    core = graph.ancestors(outcome)
    last = not question.discrete(outcome)
    selection = options.constraints
    if (
        not isinstance(selection, str)
        and selection
        and set(selection) == set(question.drawn.constraints())
    ):
        selection = "all"
    plan = partial(plan_efficient, graph, graph.vertices, question.treatment, outcome, last)
    found = plan(
        frozenset(v for v in graph.vertices if v not in core and not question.discrete(v)),
        selection,
    )
    given = found.given[outcome]
    size = math.prod(question.blocks[v][0].size or 1 for v in given)
    if not core.issuperset(given) and size > question.data.n / 20 and not question.data.fractional:
        # The outcome's regression would be spread too thin by vertices that it can do without.
        return plan(frozenset(graph.vertices) - core, selection)
    return found


def set_up(question: Question, plan: Plan, outcome: str | None) -> Setup:
    options, data = question.options, question.data
    layout = layout_of(plan, question.blocks, question.covariates, outcome)
    if plan.functional is not None:
        core = ancestry(plan.given, (plan.functional.outcome,))
        layout = layout_of(plan, question.blocks, question.covariates, outcome, 1, core)
    if hasattr(options.nuisance, "population"):
        kind, reason = "oracle", ""
    else:
        kind, reason = fitting.choose(options.nuisance, layout, data)
        if plan.functional is None and reason and not layout.by_row and not layout.covariates:
            kind = "saturated"  # the tests are exact for sparse tables too
    if options.clip and kind in ("saturated", "oracle"):
        raise OptionError("clip= applies to fitted models. Pass nuisance='glm' or 'ml' with it.")
    basis = None
    if outcome is not None:
        least, richest = _RICH_FROM[kind]
        rich = plan.functional is not None and (
            data.n >= least or (data.fractional and kind == "saturated")
        )
        basis = outcome_basis(
            options.basis, question.blocks[outcome][0], options.event, richest if rich else 1
        )
    parts, even = data.parts, options.counts is None
    rows = Source(parts, Groups.deal(1, 1, 0), basis.features if basis else None)
    units = data.clusters or data.rows
    if rows.in_memory and not even and kind != "ml" and options.inference != "wald":
        parts = [parts[0].split()]
        units, even = data.clusters or len(parts[0].position), bool((parts[0].weight == 1).all())
    costly = (
        bool(layout.continuous)
        or (layout.by_row and data.rows > 20_000)
        or len(layout.parents) > 12
    )
    count = inference.group_count(options, kind, costly)
    if kind == "saturated":
        count = min(count, max(20, (1 << 22) // layout.saturated_cells()))
    source = replace(rows, parts=parts, groups=Groups.deal(units, count, options.seed))
    columns = [c for v in plan.graph.vertices if v != layout.outcome for c in question.blocks[v]]
    columns += question.covariates
    if kind != "ml" and not data.clusters and all(c.discrete for c in columns):
        source = source.compress({c.name: c.size for c in columns})
    return Setup(question, outcome, kind, reason, basis, rows, source, even)


def problem_for(
    setup: Setup, plan: Plan, contrasts: Tensor | None, fixed: Mapping[str, Any] | None = None
) -> Problem:
    question, basis = setup.question, setup.basis
    options, data = question.options, question.data
    features = len(basis.target) if basis else 1
    whole = layout_of(plan, question.blocks, question.covariates, setup.outcome, features)
    candidates = []
    if plan.functional is not None:
        candidates = indexing.candidates(
            plan.functional.index, whole, options.densities or {}, fixed or {}
        )
    contrasts = torch.zeros(0, 0) if contrasts is None else contrasts
    problem = pose(
        plan, whole, basis, contrasts, candidates, math.inf if data.fractional else data.n
    )
    layout = problem.layout
    if setup.kind in ("saturated", "oracle"):
        largest = max(
            ((*parents, v) for v, parents in layout.parents.items()),
            key=lambda a: cells(a, layout.sizes),
        )
        require_small(largest, layout, math.prod(layout.strata.values()))
    else:
        margin = widest_margin(layout)
        require_small(margin, layout)
        problem = replace(problem, width=max(problem.width, cells(margin, layout.sizes)))
    return replace(problem, alternating=options.projection == "alternating")


def fit_nuisance(setup: Setup, layout: Layout) -> tuple[Fitted, list[CellCounts]]:
    """The fitted tables, and the data behind each of their cells."""
    options, data, source = setup.question.options, setup.question.data, setup.source
    choices = options.nuisance if isinstance(options.nuisance, Mapping) else {}
    if setup.kind == "saturated":
        strict = options.unsupported == "raise" or not setup.reason
        fitted = fitting.fit_saturated(layout, source, strict, options.unsupported == "extrapolate")
        assert fitted.saturated is not None
        return fitted, _saturated_cells(fitted.saturated)
    if setup.kind == "oracle":
        return oracle_tables(setup, layout, options.nuisance.population), []
    counts = fitting.cell_counts(layout, source)
    if setup.kind == "glm":
        fitted = fitting.fit_glm(layout, source, choices, data.rows)
    else:
        fitted = fitting.fit_ml(layout, source, choices, data.rows, options.folds, options.seed)
    tables = [
        CellCounts(v, [data.columns[name] for name in layout.cells(v)], c)
        for v, c in counts.items()
    ]
    return fitting.guarded(fitted, counts, options.unsupported, options.clip), tables


def _saturated_cells(saturated: Saturated) -> list[CellCounts]:
    layout, mass, tables = saturated.layout, saturated.law.row_mass, []
    assert mass is not None
    for vertex, counts in saturated.counts.items():
        columns = layout.inputs(vertex)
        # A combination of covariates that nobody has is no part of the population.
        absent = (mass[0] == 0).view([*layout.strata.values(), *[1] * len(layout.parents[vertex])])
        tables.append(
            CellCounts(vertex, columns, counts[0].reshape([c.size for c in columns]), absent)
        )
    return tables


def oracle_tables(setup: Setup, layout: Layout, population: Any) -> Fitted:
    """A population's own tables, coded as the data are."""
    if layout.by_row:
        raise OptionError("Oracle tables need every variable but the outcome to be discrete.")
    columns = {c.name: c for c in layout.covariates + layout.columns(layout.parents)}
    for column in columns.values():
        if column.discrete and column.name in population:
            unshared = set(population[column.name]) ^ set(column.labels or ())
            if unshared:
                raise DataError(
                    f"The oracle and the data differ in the values of {column.name}: "
                    f"{listing(unshared)}."
                )
    roles: Any = dict.fromkeys(columns, "continuous")
    known = load(population, roles, counts=population.columns[-1], known=columns)
    source = Source(known.parts, Groups.deal(1, 1, 0), setup.rows.features)
    exact = fitting.fit_saturated(layout, source, strict=True, extrapolate=False).main
    return Fitted(exact, partial(_always, exact), "the oracle's own tables")


def _always(nuisance: Any, multipliers: Tensor) -> Any:
    return nuisance
