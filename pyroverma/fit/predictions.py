"""The fitted nuisances of a design of regressions, evaluated at some rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyroverma.fit.conditionals import Predictor
from pyroverma.functionals.contraction import Factor
from pyroverma.functionals.iterated import at_own
from pyroverma.graph.compiling import Axes, Classification, Given, Nuisance, Step
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.read.records import Records

_TINY = 1e-12


@dataclass(frozen=True)
class Model:
    """A regression's outputs unfold to `shape`, (functional, batch, *axes), and stay in `ends`."""

    predictor: Predictor
    shape: tuple[int, ...] = ()
    axes: tuple[str, ...] = ()
    ends: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True, eq=False)
class Predicted:
    """Each prediction is made once. `done` keeps the steps' values, and `floors` are by vertex."""

    design: RegressionDesign
    models: Mapping[Nuisance, Model]
    floors: Mapping[str, Tensor | None]
    records: Records
    done: dict[Step, Factor] = field(default_factory=dict)
    _made: dict[Any, Any] = field(default_factory=dict)

    def at(self, records: Records) -> "Predicted":
        return replace(self, records=records, done={}, _made={})

    @cached_property
    def natural(self) -> list[Classification]:
        """For each classified vertex, its fit on the most that precedes it."""
        place = self.design.graph.position
        found = {
            n.vertex: n
            for n in sorted(self.design.nuisances, key=lambda n: len(n.inputs))
            if isinstance(n, Classification)
            and all(place.get(v, -1) < place.get(n.vertex, 0) for v in n.inputs)
        }
        return list(found.values())

    def grid(self, axes: Axes) -> dict[str, Tensor]:
        grid, units = self.records.grid(len(axes)), [1] * len(axes)
        for i, (vertex, _) in enumerate(axes):
            column = self.design.table.column(vertex)
            grid[column.name] = torch.arange(column.size).view(
                1, 1, *units[:i], -1, *units[i + 1 :]
            )
        return grid

    def sizes(self, axes: Axes) -> list[int]:
        return [len(self.records), *(self.design.table.column(v).size for v, _ in axes)]

    def given(self, step: Given) -> Factor:
        if step not in self._made:
            values = self.design.knowns[step.name](self.grid(step.axes))
            values = values.expand(-1, -1, *self.sizes(step.axes))
            self._made[step] = Factor(tuple(axis for _, axis in step.axes), values)
        return self._made[step]

    def outputs(self, nuisance: Nuisance, axes: Axes) -> Tensor:
        """(row, *axes, output)."""
        key = nuisance, tuple(vertex for vertex, _ in axes)
        if key not in self._made:
            model = self.models[nuisance]
            values = model.predictor(self.grid(axes))[0]
            values = values if model.ends is None else values.clamp(*model.ends)
            self._made[key] = values.expand(*self.sizes(axes), -1)
        return self._made[key]

    def predict(self, nuisance: Nuisance, axes: Axes) -> Factor:
        if isinstance(nuisance, Classification):
            return self._probability(nuisance, axes, None)
        model, names = self.models[nuisance], tuple(axis for _, axis in axes)
        values = self.outputs(nuisance, axes).unflatten(-1, model.shape)
        return Factor(names + model.axes, values.movedim((len(axes) + 1, len(axes) + 2), (0, 1)))

    def chance(self, nuisance: Classification, axes: Axes) -> Factor:
        least = self.floors[nuisance.vertex]
        return self._probability(nuisance, axes, torch.tensor(_TINY) if least is None else least)

    def _probability(self, nuisance: Classification, axes: Axes, least: Tensor | None) -> Factor:
        others = tuple(pair for pair in axes if pair[0] != nuisance.vertex)
        values = self.outputs(nuisance, others)
        values = values if least is None else torch.maximum(values, least)
        own = dict(axes).get(nuisance.vertex)
        found = Factor((*(axis for _, axis in others), own or "\0own"), values[None, None])
        return found if own else at_own(found, ((nuisance.vertex, "\0own"),), self)

    def indicator(self, vertex: str, axis: str) -> Factor:
        column = self.design.table.column(vertex)
        levels = self.records.columns[column.name][:, None] == torch.arange(column.size)
        return Factor((axis,), levels.double()[None, None])

    def followed(self, nuisance: Nuisance) -> tuple[Tensor, Tensor]:
        design = self.design
        markers = tuple(v for v in nuisance.inputs if v in (*design.losses, *design.events))
        if markers not in self._made:
            present = torch.ones(len(self.records), dtype=torch.bool)
            ended = ~present
            for marker in markers:
                column = design.table.column(marker)
                numbers = torch.tensor(column.numbers())
                happened = present & (numbers[self.records.columns[column.name]] == 1)
                ended = ended | happened if marker in design.events else ended
                present = present & ~happened
            self._made[markers] = present, ended
        return self._made[markers]
