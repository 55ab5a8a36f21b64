"""One pass over the records, with regressions: each record's outputs.

outputs: each (estimand, index value); each estimand of each other variant; the directions;
         then the products of residuals that test ordinary independences
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyroverma.fit.predictions import Predicted
from pyroverma.functionals.contraction import Factor, contract
from pyroverma.functionals.iterated import (
    Correction,
    at_own,
    corrections,
    multiply,
    plug_in,
    shift_of,
)
from pyroverma.graph.compiling import Mean, Regression, Step, steps
from pyroverma.plan import basis
from pyroverma.plan.regression_design import Independence, RegressionDesign, Variant
from pyroverma.read.records import Records
from pyroverma.solve.moments import Sums
from pyroverma.solve.weights import BARELY, WeightSums

Expansion = Mapping[Step, tuple[Tensor, list[Correction]]]
Caps = Mapping[tuple[Step, int], Tensor]
_CHUNK = 1 << 15
_TIMES_TYPICAL = 10


def expand(rows: Predicted) -> Expansion:
    return {root: corrections(root, rows) for root in rows.design.roots}


def caps_for(expansion: Expansion, n: float) -> Caps:
    """The largest size of each weight: √n ln n / 5, or ten times a typical one if that is more.

    The first is from Gruber and others, *Data-adaptive selection of the propensity score truncation
    level*. It keeps one row from taking over, and vanishes from the limit.
    """
    found = {}
    for root, (_, parts) in expansion.items():
        for i, part in enumerate(parts):
            size = part.weight.values.abs().flatten(2)
            typical = size.sum(2) / (size > 1e-9).sum(2).clamp_min(1)
            found[root, i] = (_TIMES_TYPICAL * typical).clamp_min(n**0.5 * math.log(n) / 5)
    return found


def arranged(
    design: RegressionDesign, variant: Variant, by_root: Mapping[Step, Tensor], contrasts: Tensor
) -> Tensor:
    """(estimand, label, ...) from each root's (functional, batch, ...)."""
    assert design.estimands is not None
    terms = [
        by_root[root].expand(len(places), len(variant.labels), *by_root[root].shape[2:])
        for root, places in zip(variant.roots, design.estimands.shapes.values())
    ]
    return torch.tensordot(contrasts, torch.cat(terms), 1)


def as_outputs(
    design: RegressionDesign, by_root: Mapping[Step, Tensor], contrasts: Tensor
) -> list[Tensor]:
    """The targets, the other variants, and each constraint's directions: each (output, ...)."""
    found = []
    if design.estimands:
        others = [arranged(design, v, by_root, contrasts) for v in design.others]
        fixed = [arranged(design, v, by_root, contrasts) for v in design.fixed] or others[:1]
        found = [torch.cat(fixed, 1).flatten(0, 1), torch.cat(others)[:, 0]]
    return found + [by_root[root][:, 0] for root in design.directions.values()]


@dataclass(frozen=True)
class RegressionScorer:
    """`models` are predictions at any rows. Weights are held under `caps`, where there are any."""

    design: RegressionDesign
    models: Predicted
    caps: Caps = field(default_factory=dict)

    def chunk(self, batch: int = 1) -> int:
        return _CHUNK

    def one_step(self, expansion: Expansion) -> tuple[dict[Step, Tensor], Tensor]:
        """Each root's (functional, batch, record), and the records with a trimmed weight."""
        found, trimmed = {}, torch.zeros((), dtype=torch.bool)
        for root, (value, parts) in expansion.items():
            for i, part in enumerate(parts):
                weight = part.weight
                if (cap := self.caps.get((root, i))) is not None:
                    cap = cap.view(*cap.shape, *[1] * (weight.values.dim() - 2))
                    if (over := weight.values.abs() > cap).any():
                        trimmed = trimmed | over.movedim(2, 0).flatten(1).any(1)
                        weight = Factor(weight.axes, weight.values.clamp(-cap, cap))
                axes = tuple(dict.fromkeys(weight.axes + part.residual.axes))
                value = value + contract([weight, part.residual], axes).values
            found[root] = value
        return found, trimmed

    def blocks(self, rows: Predicted, expansion: Expansion) -> tuple[list[Tensor], Tensor]:
        """The outputs in blocks of (output, record), and the records with a trimmed weight."""
        design, count = self.design, len(rows.records)
        by_root, trimmed = self.one_step(expansion)
        found = as_outputs(
            design, {r: v.expand(-1, -1, count) for r, v in by_root.items()}, design.contrasts
        )
        if design.basis is not None and design.basis.modifiers:
            times = basis.modifiers(design.basis.modifiers, design.table.covariates, rows.records).T
            found[2:] = [(times[:, None] * block).flatten(0, 1) for block in found[2:]]
        return found + [_products(test, rows) for test in design.independences], trimmed.expand(
            count
        )

    def values(self, records: Records) -> Tensor:
        rows = self.models.at(records)
        return torch.cat(self.blocks(rows, expand(rows))[0]).T

    def sums(
        self,
        records: Records,
        multipliers: Tensor | None = None,
        groups: int = 0,
        clusters: int = 0,
    ) -> Sums:
        rows = self.models.at(records)
        expansion = expand(rows)
        return self.summed(
            rows, expansion, self.blocks(rows, expansion), multipliers, groups, clusters
        )

    def summed(
        self,
        rows: Predicted,
        expansion: Expansion,
        outputs: tuple[list[Tensor], Tensor],
        multipliers: Tensor | None,
        groups: int,
        clusters: int,
    ) -> Sums:
        records, (blocks, trimmed) = rows.records, outputs
        sums = Sums.of(
            torch.cat(blocks).T[None], records.weights(multipliers), records, groups, clusters
        )
        if not groups:
            return sums
        return sums._replace(
            weights=self._weight_sums(rows, expansion), trimmed=records.weight @ trimmed.double()
        )

    @property
    def _ratios(self) -> dict[str, Mean]:
        """The vertices whose ratio of densities is a weight, and the mean that sums each out."""
        roots = self.design.others[0].roots if self.design.others else ()
        means = [s for root in roots for s in steps(root) if isinstance(s, Mean) and s.later]
        return {
            ", ".join(m.nuisance.over): m
            for m in means
            if isinstance(m.nuisance, Regression) and m.nuisance.over
        }

    @property
    def weighted(self) -> list[str]:
        return list(dict.fromkeys([*(n.vertex for n in self.models.natural), *self._ratios]))

    def _fixing_weights(self, rows: Predicted) -> dict[str, Tensor]:
        found = {}
        for nuisance in rows.natural:
            column = self.design.table.column(nuisance.vertex)
            share = torch.tensor(column.shares, dtype=torch.float64)[
                rows.records.columns[column.name]
            ]
            weight = share / rows.chance(nuisance, ()).values[0, 0]
            if (estimands := self.design.estimands) and estimands.among:
                p = rows.chance(nuisance, ((nuisance.vertex, nuisance.vertex),)).values[0, 0]
                weight = weight * estimands.relevance(column, p)
            found[nuisance.vertex] = torch.where(rows.followed(nuisance)[0], weight, 1.0)
        for name, mean in self._ratios.items():
            ratio = at_own(multiply(shift_of(mean, rows)), mean.split, rows).values[0, 0]
            found.setdefault(
                name, torch.where(rows.followed(mean.nuisance)[0], 1 / ratio.clamp_min(1e-6), 1.0)
            )
        return found

    def fixing_weights(self, records: Records) -> dict[str, Tensor]:
        return self._fixing_weights(self.models.at(records))

    def _weight_sums(self, rows: Predicted, expansion: Expansion) -> dict[str, WeightSums]:
        weights, none = self._fixing_weights(rows), torch.zeros_like(rows.records.weight)
        roots = self.design.others[0].roots if self.design.others else ()
        parts = [part for root in roots for part in expansion[root][1]]
        flags = {}
        for nuisance in rows.natural:
            vertex, least = nuisance.vertex, rows.floors[nuisance.vertex]
            p = rows.outputs(nuisance, ())
            low = torch.zeros_like(p, dtype=torch.bool) if least is None else p <= least
            rare = low | (p < p.new_tensor(self.design.table.column(vertex).shares) / BARELY)
            needed = _needed_levels(vertex, parts, p) & rows.followed(nuisance)[0][:, None]
            flags[vertex] = (low & needed).any(1).double(), (rare & needed).any(1).double()
        return {
            v: WeightSums.of(w, rows.records.weight, *flags.get(v, (none, none)))
            for v, w in weights.items()
        }

    def fitted(self, records: Records) -> dict[str, Tensor]:
        """By vertex, (record, ·): its levels' probabilities, or the outcome's mean."""
        rows = self.models.at(records)
        found = {
            n.vertex: rows.chance(n, ((n.vertex, n.vertex),)).values[0, 0] for n in rows.natural
        }
        for nuisance in self.design.nuisances:
            if self.design.is_outcome(nuisance):
                found.setdefault(
                    self.design.outcome or "", rows.predict(nuisance, ()).values[0, 0, :, None]
                )
        return found


def _needed_levels(vertex: str, parts: list[Correction], like: Tensor) -> Tensor:
    """(record, level): where the functional asks more of a level than its own rows give."""
    found = torch.zeros_like(like, dtype=torch.bool)
    for part in parts:
        axis = dict(part.step.split).get(vertex, vertex)
        if axis in part.need.axes:
            need = part.need.values.movedim((2, 3 + part.need.axes.index(axis)), (0, 1))
            found |= need.abs().flatten(2).amax(2) > 2 * like + 1e-9
    return found


def _products(test: Independence, rows: Predicted) -> Tensor:
    def residual(regression: Regression) -> Tensor:
        seen = plug_in(regression.response, rows, rows.done).values
        return (seen - rows.predict(regression, ()).values)[:, 0]

    others = torch.cat([residual(r) for r in test.ignored])
    return (residual(test.vertex)[:, None] * others).flatten(0, 1) * rows.followed(test.vertex)[0]
