"""Fitting the tables of a law, to the data and to resamples."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from pyroverma import progress
from pyroverma.ask.options import Options
from pyroverma.errors import DataError, OptionError, listing
from pyroverma.fit import glm
from pyroverma.fit.conditionals import Conditional, Density, Moments, Probabilities, at_records
from pyroverma.fit.density import DensityLearner, fit_log_scale
from pyroverma.fit.folds import Folds
from pyroverma.fit.learners import Learner, Stacked, learner_for, smooth_learner
from pyroverma.fit.matrices import Additive, Formula
from pyroverma.fit.saturated import Counts, Saturated
from pyroverma.fit.support import empty_cells, floors, forbidden, impossible, structural
from pyroverma.fit.tabulate import Models
from pyroverma.fit.training import Training, held_out_row
from pyroverma.plan.kinds import COUNT_LEVELS
from pyroverma.plan.layout import Layout
from pyroverma.read.dataset import load
from pyroverma.read.records import Groups, Records, Source
from pyroverma.read.schema import Column

Tables = Saturated | Models


@dataclass(frozen=True)
class CellCounts:
    """The rows in each cell of the discrete columns that a vertex is conditioned on."""

    vertex: str
    columns: Sequence[Column]
    counts: Tensor
    outside: Tensor | None = None  # cells that are no part of the population


@dataclass(frozen=True)
class FittedTables:
    """The fit to the data, and `refit`, which takes each resample's multipliers for the groups."""

    main: Tables
    refit: Callable[[Tensor], Tables]
    description: str
    batched: bool = True
    held_out: list[dict[str, Any]] = field(default_factory=list)
    saturated: Saturated | None = None  # `main`, when it is the data's own empirical law
    cells: Sequence[CellCounts] = ()
    nested: bool = False  # whether `main` is a law in the nested model
    doubts: tuple[str, ...] = ()


def fit_saturated(layout: Layout, source: Source, strict: bool, extrapolate: bool) -> FittedTables:
    counts = Counts.collect(layout, source, strict, extrapolate)
    main = counts.fit(None)
    assert main.law.row_mass is not None
    cells = []
    for vertex, rows in main.counts.items():
        columns = layout.inputs(vertex)
        # A combination of covariates that nobody has is no part of the population.
        absent = (main.law.row_mass[0] == 0).view(
            [*layout.covariate_cells.values(), *[1] * len(layout.parents[vertex])]
        )
        cells.append(
            CellCounts(vertex, columns, rows[0].reshape([c.size for c in columns]), absent)
        )
    return FittedTables(main, counts.fit, "saturated", saturated=main, cells=cells)


def fit_oracle(layout: Layout, features: Any, population: Any) -> FittedTables:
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
    known = load(population, roles, Options(counts=population.columns[-1]), known=columns)
    source = Source(known.parts, Groups.deal(1, 1, 0), features)
    exact = fit_saturated(layout, source, strict=True, extrapolate=False).main
    return FittedTables(exact, partial(_always, exact), "the oracle's own tables")


def _always(tables: Tables, multipliers: Tensor) -> Tables:
    return tables


def fit_glm(layout: Layout, source: Source, choices: Mapping[str, Any], rows: int) -> FittedTables:
    formulas = {v: text for v, text in choices.items() if text != "glm" and v in layout.parents}
    sample = source.subsample(min(1.0, 200_000 / rows), 0).columns if formulas else {}
    start = {}
    for vertex, block in layout.blocks.items():
        for i, column in enumerate(block):
            inputs = layout.inputs(vertex) + block[:i]
            formula = (
                Formula.of(formulas[vertex], vertex, inputs, sample) if vertex in formulas else None
            )
            start[column.name] = glm.Glm(
                column, formula or Additive(inputs), vertex == layout.outcome
            )
    main = glm.fit_regressions(start, source, None)
    return FittedTables(
        Models(layout, glm.conditionals(layout, main, source, None)),
        partial(_refit_glm, layout, main, source),
        "glm" + (f", with formulas for {listing(formulas)}" if formulas else ""),
    )


def _refit_glm(layout: Layout, start: Any, source: Source, multipliers: Tensor) -> Models:
    fits = glm.fit_regressions(start, source, multipliers)
    return Models(layout, glm.conditionals(layout, fits, source, multipliers))


@dataclass(frozen=True)
class _Task:
    """How one column is learnt. `cells` is given for the outcome, and `higher` fits its powers."""

    column: Column
    learner: Learner
    density: DensityLearner | None
    scale: Learner | None
    cells: Mapping[str, int] | None
    higher: Learner

    def fit(self, records: Records) -> Conditional:
        if self.density is not None:
            return self.density.fit(records)
        if self.cells is None:
            return Probabilities(self.learner.classify(records, self.column))
        mean = self.learner.regress(records, records.features[:, :1])
        if records.features.shape[1] > 1:
            mean = Stacked((mean, self.higher.regress(records, records.features[:, 1:])))
        residual, log_scale = records.features - at_records(mean, records), None
        if self.scale is not None:
            log_scale = fit_log_scale(self.scale, records, residual[:, 0])
            residual = residual / at_records(log_scale, records).exp()
        sums = glm.residual_sums(records, residual[None], records.weight[None], self.cells)
        return Moments(mean, glm.cell_covariance(*sums), log_scale)


def fit_ml(layout: Layout, training: Training, options: Options) -> FittedTables:
    tasks = []
    for vertex, block in layout.blocks.items():
        for i in range(len(block)):
            tasks.append(_task(layout, vertex, i, training, options))
    refit = partial(_refit_ml, layout, training.records, tuple(tasks))
    main = refit(None)
    losses = [
        _held_out(task.column, main.conditionals[task.column.name], training.records)
        for task in tasks
    ]
    description = training.describe(options.models, [task.learner for task in tasks])
    return FittedTables(main, refit, description, False, losses)


def _task(layout: Layout, vertex: str, place: int, training: Training, options: Options) -> _Task:
    block, folds = layout.blocks[vertex], training.folds
    assert isinstance(folds, Folds)
    column, inputs = block[place], layout.inputs(vertex) + block[:place]
    choice, links = options.models.get(vertex, "ml"), layout.columns(layout.parents[vertex])
    cells = layout.cells(vertex) if vertex == layout.outcome else None
    standard = (0.0, 1.0) if cells is None else (column.center, column.scale)
    learner = learner_for(
        choice, vertex, inputs, links, training.records, folds, options.seed, standard
    )
    parametric = isinstance(choice, str) and choice != "ml"
    scale = (
        None if parametric else replace(smooth_learner(inputs, (), folds, boost=False), splits=1)
    )
    density = None
    if cells is None and not column.discrete:
        density = DensityLearner(column, inputs, learner, scale, options.seed)
    return _Task(
        column,
        learner,
        density,
        scale,
        cells,
        learner if parametric else replace(smooth_learner(inputs, links, folds), splits=1),
    )


def _refit_ml(
    layout: Layout, records: Records, tasks: Sequence[_Task], multipliers: Tensor | None
) -> Models:
    """One resample at a time. Copies of a row stay in its fold."""
    records = replace(records, weight=records.weights(multipliers)[0])
    records = records if multipliers is None else records.take(records.weight > 0)
    return Models(
        layout, {t.column.name: t.fit(records) for t in progress.track(tasks, "Fitting")}, True
    )


def _held_out(column: Column, conditional: Conditional, records: Records) -> dict[str, Any]:
    match conditional:
        case Moments():
            loss = (records.features - at_records(conditional.mean, records))[:, 0].square()
        case Probabilities():
            p = at_records(conditional.predict, records)
            loss = -p.gather(1, records.columns[column.name][:, None])[:, 0].clamp_min(1e-12).log()
        case Density():
            warped = conditional.warp.forward(records.columns[column.name], records.position)
            log_scale = at_records(conditional.log_scale, records)[:, 0]
            noise = (warped - at_records(conditional.location, records)[:, 0]) / log_scale.exp()
            loss = (
                log_scale
                + conditional.warp.log_stretch(warped)
                - conditional.noise.log_density(noise)
            )
            return held_out_row(column, loss, records.weight) | {
                "metric": "log loss",
                "baseline": math.log(2 * math.pi * math.e) / 2,
            }
    return held_out_row(column, loss, records.weight)


def _cell_counts(records: Records, layout: Layout) -> dict[str, Tensor]:
    """The rows in each cell of each vertex's discrete parents, by the vertex's own level."""
    found = {}
    for vertex in layout.parents:
        own = layout.blocks[vertex][0]
        sizes = layout.cells(vertex) | ({own.name: own.size} if layout.discrete(vertex) else {})
        found[vertex] = records.counts(sizes).view(*layout.cells(vertex).values(), -1)
    return found


def guarded(fitted: FittedTables, source: Source, options: Options) -> FittedTables:
    """Give fitted models their empty cells, their structural zeros and their floors."""
    layout = fitted.main.layout
    by_level = source.sum(partial(_cell_counts, layout=layout))
    counts = {v: c.sum(-1) for v, c in by_level.items()}
    discrete = list(filter(layout.discrete, layout.parents))
    least = {v: floors(layout.blocks[v][0], options.clip, not fitted.batched) for v in discrete}
    guards: dict[str, Any] = {"floors": {v: f for v, f in least.items() if f is not None}}
    if options.unsupported != "extrapolate":
        strict = options.unsupported == "raise"
        # A count's rarest values leave cells empty by chance, and a learner bridges them.
        bridged = (
            () if strict or fitted.batched else list(filter(partial(_has_count, layout), counts))
        )
        guards["empty"] = {
            v: empty_cells(c, structural(c) if v in bridged else forbidden(c, strict))
            for v, c in counts.items()
        }
        guards["impossible"] = {
            v: never for v in discrete if (never := impossible(by_level[v])).any()
        }
    cells = [
        CellCounts(v, layout.columns(filter(layout.discrete, layout.parents[v])), c)
        for v, c in counts.items()
    ]
    refit = partial(_with_guards, fitted.refit, guards)
    return replace(fitted, main=replace(fitted.main, **guards), refit=refit, cells=cells)


def _has_count(layout: Layout, vertex: str) -> bool:
    given = layout.columns(filter(layout.discrete, layout.parents[vertex]))
    return any(c.size >= COUNT_LEVELS and c.numbers() is not None for c in given)


def _with_guards(refit: Any, guards: Any, multipliers: Tensor) -> Tables:
    return replace(refit(multipliers), **guards)
