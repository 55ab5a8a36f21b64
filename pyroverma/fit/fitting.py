"""Fitting each design of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyroverma.fit import people, sparse_tables, table_fits, training
from pyroverma.fit.regression_fits import FittedRegressions, fit_regressions
from pyroverma.fit.table_fits import FittedTables
from pyroverma.fit.training import Training
from pyroverma.plan.kinds import Kind
from pyroverma.plan.layout import Layout
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Source
from pyroverma.read.schema import Column
from pyroverma.units import Groups

Fitted = FittedTables | FittedRegressions
_BOOTSTRAP_GROUPS, _JACKKNIFE_GROUPS, _FEWEST_GROUPS = 2000, 50, 20
_MOST_GROUP_CELLS = 1 << 22


@dataclass(frozen=True)
class Fits:
    """`source` is `rows` as people, dealt into groups and compressed where it can be.

    `even` says that every record of it has the weight one.
    """

    rows: Source
    source: Source
    even: bool
    fitted: Mapping[Purpose, Fitted]


def fit(plan: Plan, data: Dataset) -> Fits:
    options, kind = plan.options, plan.choice.kind
    rows, source, even = _sources(plan, data)
    design = plan.designs[Purpose.EFFICIENT]
    if isinstance(design, RegressionDesign):
        seen = Training.of(source, data, options, kind is Kind.ML, _so_far(plan))
        return Fits(
            rows,
            source,
            even,
            {Purpose.EFFICIENT: fit_regressions(design, seen, kind, options)},
        )
    done: dict[object, FittedTables] = {}
    fitted = {}
    for purpose, one in plan.designs.items():
        assert isinstance(one, TableDesign)
        if (key := tuple(one.nuisances)) not in done:
            done[key] = _fit_tables(plan, one.layout, source, data)
        fitted[purpose] = done[key]
    main = fitted[Purpose.EFFICIENT]
    if plan.may_smooth and (kind is Kind.NESTED or sparse_tables.is_sparse(main, plan.simple)):
        columns = tuple(plan.blocks[v][0] for v in design.factorisation.graph.vertices)
        extrapolate = options.unsupported == "extrapolate"
        fitted[Purpose.EFFICIENT] = sparse_tables.smoothed(
            design, main, source, columns, extrapolate
        )
    return Fits(rows, source, even, fitted)


def _fit_tables(plan: Plan, layout: Layout, source: Source, data: Dataset) -> FittedTables:
    options, (kind, reason) = plan.options, plan.choice
    if kind is Kind.ORACLE:
        return table_fits.fit_oracle(layout, source.features, options.nuisance.population)
    if kind.tabulated:
        strict = options.unsupported == "raise" or (not reason and kind is Kind.SATURATED)
        return table_fits.fit_saturated(
            layout, source, strict, options.unsupported == "extrapolate"
        )
    if kind is Kind.GLM:
        fitted = table_fits.fit_glm(layout, source, options.models, data.rows)
    else:
        fitted = table_fits.fit_ml(
            layout, Training.of(source, data, options, True, _so_far(plan)), options
        )
    return table_fits.guarded(fitted, source, options)


def _sources(plan: Plan, data: Dataset) -> tuple[Source, Source, bool]:
    options, kind = plan.options, plan.choice.kind
    features = plan.basis.features if plan.basis else None
    source = rows = Source(data.parts, Groups.deal(1, 1, 0), features, data.units)
    if kind is Kind.ML and data.rows <= training.MOST_TRAINING_ROWS:
        keys = _sort_keys(plan)
        rows, source = people.in_order(rows, bool(options.counts), keys)
    elif options.counts and rows.in_memory and not rows.units.clustered and _resamples(plan):
        source = people.one_to_a_row(rows)
    even, length = options.counts is None, data.rows
    if source.in_memory:
        (part,) = source.parts
        even, length = even or bool((part.weight == 1).all()), len(part.position)
    groups = Groups.of(source.units, length, _group_count(plan, length), options.seed)
    source, columns = replace(source, groups=groups), _columns_read(plan, data)
    if kind is not Kind.ML and not source.units.listed and all(c.discrete for c in columns):
        source = source.compress({c.name: c.size for c in columns})
    return rows, source, even


def _resamples(plan: Plan) -> bool:
    """Whether groups of people may be left out: for the interval, or to choose the basis."""
    design = plan.designs[Purpose.EFFICIENT]
    chooses = isinstance(design, TableDesign) and len(design.orders) > 1
    return bool(plan.estimands) and (plan.options.inference != "wald" or chooses)


def _so_far(plan: Plan) -> list[Column]:
    """The columns that decide the folds. What follows the outcome must not move its estimate."""
    later = plan.graph.descendants(plan.outcome) - {plan.outcome} if plan.outcome else set()
    vertices = (v for v in plan.graph.vertices if v not in later)
    found = (*plan.covariates, *(c for v in vertices for c in plan.blocks[v]))
    return list({c.name: c for c in found}.values())


def _sort_keys(plan: Plan) -> list[list[str]]:
    """The baseline comes first and the outcome last, so that it hardly decides a row's fold."""
    baseline = [c.name for c in plan.covariates if not c.discrete]
    outcome = [c.name for c in plan.blocks.get(plan.outcome or "", ())]
    return [baseline, [c.name for c in _so_far(plan) if c.name not in baseline + outcome], outcome]


def _columns_read(plan: Plan, data: Dataset) -> list[Column]:
    """All that the designs read, apart from an outcome that tables hold by its moments."""
    designs = [d for d in plan.designs.values() if isinstance(d, TableDesign)]
    if not designs:
        return list(data.columns.values())
    vertices = [v for d in designs for v in d.factorisation.graph.vertices if v != d.layout.outcome]
    columns = [*(c for v in vertices for c in plan.blocks[v]), *plan.covariates]
    for policy in plan.estimands.policies if plan.estimands else ():
        columns += [c for one in policy.values() for c in (one.column, *one.reads)]
    return columns


def _group_count(plan: Plan, rows: int) -> int:
    """How many groups the units are dealt into."""
    options, kind, design = plan.options, plan.choice.kind, plan.designs[Purpose.EFFICIENT]
    layout = design.layout if isinstance(design, TableDesign) else None
    if options.inference == "bootstrap" or (options.inference == "auto" and kind is Kind.ML):
        count = _BOOTSTRAP_GROUPS
    elif options.inference == "jackknife" and options.resamples:
        count = options.resamples
    elif layout is None or kind is Kind.ML or _is_costly(layout, rows):
        count = _FEWEST_GROUPS
    else:
        count = _JACKKNIFE_GROUPS
    if layout is not None and kind.tabulated:
        return min(count, max(_FEWEST_GROUPS, _MOST_GROUP_CELLS // layout.saturated_cells()))
    return count


def _is_costly(layout: Layout, rows: int) -> bool:
    return bool(layout.continuous) or (layout.by_row and rows > 20_000) or len(layout.parents) > 12
