"""Cross-fitting: each row is scored by learners that did not see it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroverma.data.records import Records
from pyroverma.data.schema import Column
from pyroverma.errors import DataError
from pyroverma.nuisance import glm
from pyroverma.nuisance.conditionals import Conditional, Density, Moments, Probabilities
from pyroverma.nuisance.density import DensityLearner, at_records, fit_log_scale
from pyroverma.nuisance.designs import Additive, Formula
from pyroverma.nuisance.layout import Layout
from pyroverma.nuisance.learners import GlmLearner, Learner, SklearnLearner, SmoothLearner
from pyroverma.nuisance.smooth import Smoother, Terms
from pyroverma.nuisance.tabulate import Models


def assign_folds(records: Records, discrete: list[Column], folds: int, seed: int) -> Tensor:
    """Deal rows, or whole clusters, to folds in order of their rarest level and then their cell."""
    unit = records.position if records.cluster is None else records.cluster
    _, first, member = np.unique(unit.numpy(), return_index=True, return_inverse=True)
    if len(first) < 2 * folds:
        kind = "rows" if records.cluster is None else "clusters"
        raise DataError(
            f"{len(first)} {kind} are too few for {folds} folds. Use nuisance='glm' or "
            "fewer folds=."
        )
    keys = [np.random.default_rng(seed).random(len(first))]
    rarest = np.full(len(first), np.inf)
    for i, column in enumerate(discrete):
        codes = records.columns[column.name].numpy()
        keys.append(codes[first])
        # Distinct for each level of each column, and least for the rarest.
        rank = np.bincount(codes)[codes] + (i + codes / column.size) / len(discrete)
        np.minimum.at(rarest, member, rank)
    fold = np.empty(len(first), dtype=np.int64)
    fold[np.lexsort([*keys, rarest])] = np.arange(len(first)) % folds
    return torch.from_numpy(fold[member])


@dataclass(frozen=True)
class _Task:
    """How one column is learnt."""

    column: Column
    learner: Learner
    density: DensityLearner | None
    scale: Smoother | None
    cells: Mapping[str, int] | None  # for the outcome

    def fit(self, records: Records) -> Conditional:
        if self.density is not None:
            return self.density.fit(records)
        if self.cells is None:
            return Probabilities(self.learner.classify(records, self.column))
        mean = self.learner.regress(records, records.features)
        residual, log_scale = records.features - at_records(mean, records), None
        if self.scale is not None and self.learner.smooth:
            log_scale = fit_log_scale(self.scale, records, residual[:, 0])
            residual = residual / at_records(log_scale, records).exp()
        sums = glm.residual_sums(records, residual[None], records.weight[None], self.cells)
        return Moments(mean, glm.cell_covariance(*sums), log_scale)


@dataclass(frozen=True)
class CrossFit:
    layout: Layout
    records: Records
    fold: Tensor
    tasks: tuple[_Task, ...]

    @staticmethod
    def prepare(
        layout: Layout, records: Records, choices: Mapping[str, Any], folds: int, seed: int
    ) -> "CrossFit":
        tasks = []
        for vertex, block in layout.blocks.items():
            choice = choices[vertex]
            for i, column in enumerate(block):
                inputs = layout.inputs(vertex) + block[:i]
                learner: Learner
                scale: Smoother | None = Smoother(Terms(inputs), "gamma", seed, boost=False)
                if not isinstance(choice, str):
                    learner = SklearnLearner(choice, vertex, inputs, seed)
                elif choice == "ml":
                    parents = layout.columns(layout.parents[vertex])
                    learner = SmoothLearner(Terms.interacting(inputs, parents), seed)
                else:
                    formula = (
                        None
                        if choice == "glm"
                        else Formula.of(choice, vertex, inputs, records.columns)
                    )
                    learner, scale = GlmLearner(formula or Additive(inputs)), None
                density, cells = None, layout.cells(vertex) if vertex == layout.outcome else None
                if cells is None and not column.discrete:
                    density = DensityLearner(column, inputs, learner, scale, seed)
                tasks.append(_Task(column, learner, density, scale, cells))
        columns = layout.covariates + layout.columns(layout.parents)
        fold = assign_folds(records, [c for c in columns if c.discrete], folds, seed)
        return CrossFit(layout, records, fold, tuple(tasks))

    def fit(self, multipliers: Tensor | None) -> Models:
        """One resample at a time. Copies of a row stay in its fold."""
        records = replace(self.records, weight=self.records.weights(multipliers)[0])
        fitted = []
        for k in range(int(self.fold.max()) + 1):
            training = records.take((self.fold != k) & (records.weight > 0))
            fitted.append({task.column.name: task.fit(training) for task in self.tasks})
        return Models(self.layout, tuple(fitted), records.position, self.fold)

    def held_out_fit(self, models: Models) -> list[dict[str, Any]]:
        """For each column, the loss on unseen rows, beside that of ignoring all inputs."""
        rows = []
        for task in self.tasks:
            column, total = task.column, 0.0
            for k, conditionals in enumerate(models.conditionals):
                part = self.records.take(self.fold == k)
                total += float(part.weight @ _loss(conditionals[column.name], column, part))
            if column.discrete:
                metric, baseline = "log loss", -sum(p * math.log(p) for p in column.shares)
            elif task.density is None:
                metric, baseline = "squared error / variance", 1.0
            else:
                metric, baseline = "log loss", math.log(2 * math.pi * math.e) / 2
            loss = total / float(self.records.weight.sum())
            rows.append(
                {"column": column.name, "metric": metric, "held_out": loss, "baseline": baseline}
            )
        return rows


def _loss(conditional: Conditional, column: Column, records: Records) -> Tensor:
    match conditional:
        case Moments():
            return (records.features - at_records(conditional.mean, records))[:, 0].square()
        case Probabilities():
            p = at_records(conditional.predict, records)
            return -p.gather(1, records.columns[column.name][:, None])[:, 0].clamp_min(1e-12).log()
        case Density():
            warped = conditional.warp.forward(records.columns[column.name])
            log_scale = at_records(conditional.log_scale, records)[:, 0]
            noise = (warped - at_records(conditional.location, records)[:, 0]) / log_scale.exp()
            return (
                log_scale
                + conditional.warp.log_stretch(warped)
                - conditional.noise.log_density(noise)
            )
