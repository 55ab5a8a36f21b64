"""One pass over the records, with tables: each record's outputs, and their sums."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyroverma.fit.table_fits import Tables
from pyroverma.fit.tabulate import Models
from pyroverma.functionals.influence import Observed, pseudo_outcomes
from pyroverma.functionals.law import Law
from pyroverma.plan import basis
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.records import CHUNK, Records
from pyroverma.solve import projecting
from pyroverma.solve.moments import Sums
from pyroverma.solve.projecting import Stage
from pyroverma.solve.weights import BARELY, WeightSums

BUDGET = 1 << 21  # numbers in the largest tensor of a chunk


@dataclass(frozen=True)
class TableScorer:
    """`whole` is the stage of a saturated fit, which serves every chunk."""

    design: TableDesign
    nuisance: Tables
    bare: bool
    whole: Stage | None = None

    def chunk(self, batch: int = 1) -> int:
        layout = self.design.layout
        work = batch * self.design.width * max(len(self.design.entry), 4)
        shared = not layout.by_row and not (
            isinstance(self.nuisance, Models) and self.nuisance.crossed
        )
        if self.whole or (shared and work * math.prod(layout.covariate_cells.values()) <= BUDGET):
            return max(256, CHUNK // batch)
        return min(CHUNK, max(8, BUDGET // work))

    def stage(self, records: Records) -> tuple[Stage, Observed]:
        law, observed = self.nuisance.law_at(records)
        return self.whole or projecting.stage(self.design, law, None, self.bare), observed

    def expansion(self, records: Records) -> Tensor | None:
        """The f_j that multiply each bare direction, if there are any: (record, f)."""
        spec = self.design.basis.modifiers if self.design.basis else None
        if not (spec and self.bare) or self.whole:  # a saturated fit spans them already
            return None
        return basis.modifiers(spec, self.design.layout.covariates, records)

    def outputs(
        self, records: Records, stage: Stage, observed: Observed
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """(batch, record, output), its slope in g(Y), and each record's gap."""
        values, slope = pseudo_outcomes(stage.linear, stage.weights, observed)
        gap = None
        if stage.gap is not None and self.whole is None:
            gap = (stage.weights @ stage.gap @ stage.weights.mT)[:, observed.row]
        if (modifiers := self.expansion(records)) is not None:
            count = len(self.design.entry) - self.design.targets
            kept = values.shape[-1] - count
            which = torch.cat(
                [torch.arange(kept), torch.arange(kept, kept + count).repeat(modifiers.shape[1])]
            )
            factor = torch.cat(
                [modifiers[:, :1].expand(-1, kept), modifiers.repeat_interleave(count, 1)], 1
            )
            values = values[..., which] * factor
            slope = None if slope is None else slope[:, :, which] * factor.unsqueeze(-1)
            if gap is not None:
                gap = gap[:, :, which[:, None], which] * (
                    factor.unsqueeze(-1) * factor.unsqueeze(-2)
                )
        return values, slope, gap

    def values(self, records: Records) -> Tensor:
        return self.outputs(records, *self.stage(records))[0][0]

    def sums(
        self,
        records: Records,
        multipliers: Tensor | None = None,
        groups: int = 0,
        clusters: int = 0,
    ) -> Sums:
        """With `groups`, for the data themselves, also what inference and diagnostics need."""
        stage, observed = self.stage(records)
        values, slope, gap = self.outputs(records, stage, observed)
        weight = records.weights(multipliers)
        sums = Sums.of(values, weight, records, groups, clusters)
        if slope is not None and records.spread is not None:
            within = (weight[..., None, None] * (slope @ records.spread)).transpose(1, 2).flatten(2)
            sums = sums._replace(second=sums.second + within @ slope.transpose(1, 2).flatten(2).mT)
        return sums._replace(
            gap=None if gap is None else (weight[..., None, None] * gap).sum(1),
            weights=self._weight_sums(stage.linear.law, observed, records) if groups else None,
        )

    @property
    def weighted(self) -> list[str]:
        """The vertices whose probabilities end up in denominators."""
        design, factors = self.design, self.design.factorisation
        found = {v for d in design.directions for v in factors.statements[d.invariance].fixed}
        treatments = {a for shape in factors.functionals for a, _ in shape.sets}
        if design.estimands and design.outcome:
            graph = factors.graph
            later = graph.descendants(treatments.intersection(graph.position))
            found |= {*treatments, *factors.index, *(later & graph.parents[design.outcome])}
        return [v for v in design.layout.parents if v in found and v != design.layout.outcome]

    def _fixing_weight(self, law: Law, observed: Observed, vertex: str) -> Tensor:
        """p̃(v) / p(v | past) at each record, with the vertex's own margin as p̃."""
        level, layout = observed.levels[vertex], self.design.layout
        p, estimands = observed.conditional(law, vertex)[0], self.design.estimands
        own = p.gather(1, level[:, None])[:, 0]
        if layout.discrete(vertex):
            column = layout.blocks[vertex][0]
            weight = own.new_tensor(column.shares)[level] / own
            return weight * estimands.relevance(column, p) if estimands else weight
        table = law.tables[vertex]
        margin = (table.flat(table.values[..., -1]) * table.flat(table.mass)).sum(-1)
        return margin[0, observed.row] / own

    def _weight_sums(self, law: Law, observed: Observed, records: Records) -> dict[str, WeightSums]:
        layout, weighted, found = self.design.layout, self.weighted, {}
        floors = self.nuisance.floors if isinstance(self.nuisance, Models) else {}
        for vertex in (v for v in layout.parents if v in weighted or v in floors):
            one = torch.ones_like(records.weight)
            weight = self._fixing_weight(law, observed, vertex) if vertex in weighted else one
            clipped = barely = torch.zeros_like(one)
            if layout.discrete(vertex) and layout.covariates + tuple(floors):
                p = observed.conditional(law, vertex)[0]
                shares = p.new_tensor(layout.blocks[vertex][0].shares)
                if vertex in floors:
                    clipped = (p <= floors[vertex] * (1 + 1e-9)).any(-1).double()
                if vertex in weighted and law.row_mass is None:
                    barely = torch.maximum(clipped, (p < shares / BARELY).any(-1).double())
            found[vertex] = WeightSums.of(weight, records.weight, clipped, barely)
        return found

    def fixing_weights(self, records: Records) -> dict[str, Tensor]:
        law, observed = self.nuisance.law_at(records)
        return {v: self._fixing_weight(law, observed, v) for v in self.weighted}

    def fitted(self, records: Records) -> dict[str, Tensor]:
        """By vertex, (record, ·): its levels' probabilities, its density, or the outcome's mean."""
        law, observed = self.nuisance.law_at(records)
        layout, found = self.design.layout, {}
        for vertex in layout.parents:
            values = observed.conditional(law, vertex)[0].expand(len(records), -1)
            if vertex == layout.outcome:
                found[vertex] = values[:, :1]
            elif layout.discrete(vertex):
                found[vertex] = values
            elif len(layout.blocks[vertex]) == 1:
                found[vertex] = values[:, -1:] / law.nodes[vertex].width[0, observed.row, -1:]
        return found
