"""Fitting a design's regressions, each on the predictions of those inside it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyroverma import progress
from pyroverma.ask.options import Options
from pyroverma.errors import DataError, listing
from pyroverma.fit.bayes import Posterior
from pyroverma.fit.conditionals import Predictor, at_records
from pyroverma.fit.learners import Learner, learner_for
from pyroverma.fit.predictions import Model, Predicted
from pyroverma.fit.support import floors
from pyroverma.fit.training import Training, held_out_row
from pyroverma.functionals.iterated import at_own, plug_in
from pyroverma.graph.compiling import (
    Classification,
    Mean,
    Nuisance,
    Regression,
    steps,
)
from pyroverma.plan.kinds import Kind
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.read.grids import Grid, main_effect
from pyroverma.read.records import Records
from pyroverma.read.schema import Column


@dataclass(frozen=True)
class _OfClasses:
    """A discrete outcome's mean, from the probabilities of its levels."""

    probabilities: Predictor
    values: Tensor

    def __call__(self, grid: Grid) -> Tensor:
        return self.probabilities(grid) @ self.values[:, None]


@dataclass(frozen=True)
class RegressionFitter:
    """A refit on a resample trains the same `learners` afresh."""

    design: RegressionDesign
    training: Training
    kind: Kind
    options: Options
    learners: dict[Any, Learner] = field(default_factory=dict)

    def fit(self, multipliers: Tensor | None = None) -> Predicted:
        design, records = self.design, self.training.records
        records = replace(records, weight=records.weights(multipliers)[0])
        least = {
            n.vertex: floors(design.table.column(n.vertex), self.options.clip, self.kind is Kind.ML)
            for n in design.nuisances
            if isinstance(n, Classification)
        }
        models: dict[Nuisance, Model] = {}
        rows = Predicted(design, models, least, records)
        means = (s for root in design.roots for s in steps(root) if isinstance(s, Mean) and s.later)
        for mean in dict.fromkeys(means) if self.kind is Kind.GLM else ():
            models |= self._by_bayes(mean, rows)
        for nuisance in progress.track(design.nuisances, "Fitting"):
            models[nuisance] = models.get(nuisance) or self._model(nuisance, rows)
        return rows

    def _used(self, nuisance: Nuisance, rows: Predicted) -> Tensor:
        used = rows.followed(nuisance)[0] & (rows.records.weight > 0)
        if not used.any():
            ended = [v for v in nuisance.inputs if v in (*self.design.losses, *self.design.events)]
            raise DataError(f"No one is still in the study after {listing(ended[-1:])}.")
        return used

    def _learner(
        self,
        nuisance: Nuisance,
        vertex: str,
        records: Records,
        scale: tuple[float, float] = (0.0, 1.0),
    ) -> Learner:
        if (key := (nuisance, scale)) not in self.learners:
            links, options, folds = self.columns(nuisance), self.options, self.training.folds
            choice = options.models.get(vertex, str(self.kind))
            inputs = self.design.table.covariates + links
            self.learners[key] = learner_for(
                choice, vertex, inputs, links, records, folds, options.seed, scale
            )
        return self.learners[key]

    def columns(self, nuisance: Nuisance) -> tuple[Column, ...]:
        """Its vertices' columns. Losses and events are 0 in every row that it is fitted on."""
        design = self.design
        varying = (v for v in nuisance.inputs if v not in (*design.losses, *design.events))
        return tuple(column for v in varying for column in design.table.blocks[v])

    def _model(self, nuisance: Nuisance, rows: Predicted) -> Model:
        design, used = self.design, self._used(nuisance, rows)
        records = rows.records if used.all() else rows.records.take(used)
        if isinstance(nuisance, Classification):
            # A user's model is for the vertex given its past, not for the ratios of later ones.
            late = any(
                design.graph.position.get(v, -1) > design.graph.position[nuisance.vertex]
                for v in nuisance.inputs
            )
            learner = self._learner(nuisance, "" if late else nuisance.vertex, records)
            return Model(learner.classify(records, design.table.column(nuisance.vertex)))
        response = at_own(plug_in(nuisance.response, rows, rows.done), nuisance.at_own, rows)
        values = response.values.expand(-1, -1, len(used), *response.values.shape[3:]).movedim(2, 0)
        y, basis = values.reshape(len(used), -1)[used], design.basis
        vertex = next((v for v in nuisance.over if v in self.options.models), "")
        learner = self._learner(
            nuisance, vertex, records, (basis.center, basis.scale) if basis else (0.0, 1.0)
        )
        column = None if self.kind is Kind.SATURATED else self.outcome_of(nuisance)
        if column and column.size == 2 and design.basis is not None:
            predictor: Predictor = _OfClasses(
                learner.classify(records, column), design.basis.target
            )
        else:
            predictor = learner.regress(records, y)
        ends = self._ends(y) if self.kind is Kind.ML else None
        return Model(predictor, tuple(values.shape[1:]), response.axes, ends)

    def _ends(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A learner may not run far past what it was shown, nor out of a discrete range."""
        design, low, high = self.design, y.amin(0), y.amax(0)
        ends = low - (high - low) / 2, high + (high - low) / 2
        if design.basis is None or not design.outcome or not design.table.discrete(design.outcome):
            return ends
        least, most = design.basis.target.aminmax()
        inside = (low >= least - 1e-9) & (high <= most + 1e-9)
        return torch.where(inside, least, ends[0]), torch.where(inside, most, ends[1])

    def outcome_of(self, nuisance: Nuisance) -> Column | None:
        """The outcome's column, if it alone is the response."""
        design = self.design
        return design.table.column(design.outcome or "") if design.is_outcome(nuisance) else None

    def _by_bayes(self, mean: Mean, rows: Predicted) -> dict[Nuisance, Model]:
        """The classifiers before and after a mean's vertices, if those are all continuous."""
        nuisance = mean.nuisance
        assert isinstance(nuisance, Regression)
        columns = tuple(c for v in nuisance.over for c in self.design.table.blocks[v])
        if not columns or any(c.discrete for c in columns):
            return {}
        records = rows.records.take(self._used(nuisance, rows))
        vertex = next((v for v in nuisance.over if v in self.options.models), "")
        y = torch.cat([main_effect(c, records.columns[c.name]) for c in columns], 1)
        location = self._learner(nuisance, vertex, records).regress(records, y)
        residual = y - at_records(location, records)
        covariance = (residual.T * records.weight) @ residual / records.weight.sum()
        precision = torch.linalg.pinv(covariance, hermitian=True)
        found: dict[Nuisance, Model] = {
            c: rows.models.get(c) or self._model(c, rows) for c in mean.earlier
        }
        causes = tuple(
            (self.design.table.column(c.vertex), found[c].predictor) for c in mean.earlier
        )
        return found | {
            c: Model(Posterior(columns, location, precision, causes[i:]))
            for i, c in enumerate(mean.later)
        }


@dataclass(frozen=True)
class FittedRegressions:
    """`main` holds the models, and their predictions at the training rows."""

    fitter: RegressionFitter
    main: Predicted
    description: str
    held_out: list[dict[str, Any]]
    notes: tuple[str, ...]


def fit_regressions(
    design: RegressionDesign, training: Training, kind: Kind, options: Options
) -> FittedRegressions:
    fitter = RegressionFitter(design, training, kind, options)
    main = fitter.fit()
    description = training.describe(options.models, fitter.learners.values(), str(kind))
    losses = _held_out(fitter, main) if kind is Kind.ML else []
    return FittedRegressions(fitter, main, description, losses, _uses(design, options.models, kind))


def _held_out(fitter: RegressionFitter, rows: Predicted) -> list[dict[str, Any]]:
    design, records = fitter.design, rows.records
    found: dict[str, dict[str, Any]] = {}
    for nuisance in design.nuisances:
        weight = records.weight * rows.followed(nuisance)[0]
        if isinstance(nuisance, Classification) and nuisance in rows.natural:
            column = design.table.column(nuisance.vertex)
            loss = -rows.predict(nuisance, ()).values[0, 0].clamp_min(1e-12).log()
            found[column.name] = held_out_row(column, loss.expand(len(records)), weight)
        elif (outcome := fitter.outcome_of(nuisance)) and isinstance(nuisance, Regression):
            residual = (
                plug_in(nuisance.response, rows, rows.done).values
                - rows.predict(nuisance, ()).values
            )
            row = held_out_row(Column(outcome.name), residual[0, 0].square(), weight)
            found.setdefault(outcome.name, row)
    return list(found.values())


def _uses(design: RegressionDesign, models: Mapping[str, Any], kind: Kind) -> tuple[str, ...]:
    """What became of each model that the user named, where that is not what its name suggests."""
    summed = {v for n in design.nuisances if isinstance(n, Regression) for v in n.over}
    classified = {n.vertex for n in design.nuisances if isinstance(n, Classification)}
    notes = []
    for vertex in models:
        if vertex in summed and vertex != design.outcome:
            also = " It is also the mean of a normal model that gives the weights." * (
                kind is Kind.GLM
            )
            notes.append(
                f"{vertex} needs no density. Its model was used for the regression that averages "
                f"over {vertex}, on the same inputs.{also}"
            )
        elif vertex not in summed | classified:
            notes.append(f"The model for {vertex} was not used, as the formula needs none.")
    return tuple(notes)
