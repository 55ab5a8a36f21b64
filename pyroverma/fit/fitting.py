"""Fitting each design of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyroverma.ask.options import Options
from pyroverma.fit import sparse_tables, table_fits
from pyroverma.fit.regression_fits import FittedRegressions, fit_regressions
from pyroverma.fit.table_fits import FittedTables
from pyroverma.fit.training import Training
from pyroverma.plan.kinds import Kind
from pyroverma.plan.layout import Layout
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Groups, Source

Fitted = FittedTables | FittedRegressions
_BOOTSTRAP_GROUPS, _JACKKNIFE_GROUPS, _FEWEST_GROUPS = 2000, 50, 20
_MOST_GROUP_CELLS = 1 << 22


@dataclass(frozen=True)
class Fits:
    """`source` is `rows`, dealt into groups for resampling and compressed where it can be.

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
        training = Training.of(source, data, options, crossed=kind is Kind.ML)
        return Fits(
            rows,
            source,
            even,
            {Purpose.EFFICIENT: fit_regressions(design, training, kind, options)},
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
            layout, Training.of(source, data, options, crossed=True), options
        )
    return table_fits.guarded(fitted, source, options)


def _sources(plan: Plan, data: Dataset) -> tuple[Source, Source, bool]:
    options, kind, design = plan.options, plan.choice.kind, plan.designs[Purpose.EFFICIENT]
    parts, even, units = data.parts, options.counts is None, data.units or data.rows
    rows = Source(parts, Groups.deal(1, 1, 0), plan.basis.features if plan.basis else None)
    tabled = isinstance(design, TableDesign)
    if (
        rows.in_memory
        and not even
        and kind is not Kind.ML
        and options.inference != "wald"
        and plan.estimands
    ):
        parts = [parts[0].split()]
        units, even = data.units or len(parts[0].position), bool((parts[0].weight == 1).all())
    costly = True
    if isinstance(design, TableDesign):
        layout = design.layout
        costly = (
            bool(layout.continuous)
            or (layout.by_row and data.rows > 20_000)
            or len(layout.parents) > 12
        )
    count = _group_count(options, kind, costly)
    if isinstance(design, TableDesign) and kind.tabulated:
        count = min(
            count, max(_FEWEST_GROUPS, _MOST_GROUP_CELLS // design.layout.saturated_cells())
        )
    source = replace(rows, parts=parts, groups=Groups.deal(units, count, options.seed))
    if tabled and kind is not Kind.ML and not data.units:
        designs = [d for d in plan.designs.values() if isinstance(d, TableDesign)]
        vertices = [
            v for d in designs for v in d.factorisation.graph.vertices if v != d.layout.outcome
        ]
        columns = [*(c for v in vertices for c in plan.blocks[v]), *plan.covariates]
        for policy in plan.estimands.policies if plan.estimands else ():
            columns += [c for one in policy.values() for c in (one.column, *one.reads)]
        if all(c.discrete for c in columns):
            source = source.compress({c.name: c.size for c in columns})
    elif kind is not Kind.ML and not data.units and all(c.discrete for c in data.columns.values()):
        source = source.compress({name: c.size for name, c in data.columns.items()})
    return rows, source, even


def _group_count(options: Options, kind: Kind, costly: bool) -> int:
    """How many groups the rows are dealt into. A resample keeps, drops or repeats whole groups."""
    if options.inference == "bootstrap" or (options.inference == "auto" and kind is Kind.ML):
        return _BOOTSTRAP_GROUPS
    if options.inference == "jackknife" and options.resamples:
        return options.resamples
    return _FEWEST_GROUPS if costly or kind is Kind.ML else _JACKKNIFE_GROUPS
