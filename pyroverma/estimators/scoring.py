"""One pass over the records: each one's outputs, and their sums."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyroverma.data.records import CHUNK, Records, add
from pyroverma.estimators import basis, engine, overlap
from pyroverma.estimators.engine import Moments, Stage
from pyroverma.estimators.problem import Problem
from pyroverma.functionals.influence import Observed, pseudo_outcomes
from pyroverma.nuisance.fitting import Nuisance
from pyroverma.nuisance.tabulate import Models

BUDGET = 1 << 21  # numbers in the largest tensor of a chunk


class Sums(NamedTuple):
    """Weighted sums of the outputs. `groups` and `clusters` lead with the weight itself."""

    weight: Tensor  # (batch,)
    first: Tensor  # (batch, output)
    second: Tensor  # (batch, output, output)
    gap: Tensor | None
    groups: Tensor | None = None  # (group, 1 + output)
    clusters: Tensor | None = None  # (cluster, 1 + output)
    weights: dict[str, overlap.WeightSums] | None = None

    def moments(self) -> Moments:
        weight = self.weight[:, None, None]
        mean = self.first / weight[:, 0]
        covariance = self.second / weight - mean.unsqueeze(-1) * mean.unsqueeze(-2)
        return Moments(mean, covariance, None if self.gap is None else self.gap / weight)

    def sampling_covariance(self) -> Tensor:
        """The Wald covariance of the outputs' means, (1, output, output), robust to clusters."""
        moments = self.moments()
        if self.clusters is None:
            return moments.covariance / self.weight
        totals = (self.clusters[:, 1:] - self.clusters[:, :1] * moments.mean) / self.weight
        return (totals.T @ totals)[None]


@dataclass(frozen=True)
class Scorer:
    """`whole` is the stage of a saturated fit, which serves every chunk."""

    problem: Problem
    nuisance: Nuisance
    bare: bool
    whole: Stage | None = None

    def chunk(self, batch: int) -> int:
        layout = self.problem.layout
        work = batch * self.problem.width * max(len(self.problem.entry), 4)
        if self.whole or (not layout.by_row and work * math.prod(layout.strata.values()) <= BUDGET):
            return max(256, CHUNK // batch)
        folds = len(self.nuisance.conditionals) if isinstance(self.nuisance, Models) else 1
        return min(CHUNK, max(8, BUDGET // work) * folds)

    def stages(self, records: Records) -> Iterator[tuple[Records, Stage, Observed]]:
        for part, law, observed in self.nuisance.laws(records):
            yield part, self.whole or engine.stage(self.problem, law, None, self.bare), observed

    def expansion(self, records: Records) -> Tensor | None:
        """The f_j that multiply each bare direction, if there are any: (record, f)."""
        spec = self.problem.basis.modifiers if self.problem.basis else None
        if not (spec and self.bare) or self.whole:  # a saturated fit spans them already
            return None
        return basis.modifiers(spec, self.problem.layout.covariates, records)

    def outputs(
        self, records: Records, stage: Stage, observed: Observed
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """(batch, record, output), its slope in g(Y), and each record's gap."""
        values, slope = pseudo_outcomes(stage.linear, stage.weights, observed)
        gap = None
        if stage.gap is not None and self.whole is None:
            gap = (stage.weights @ stage.gap @ stage.weights.mT)[:, observed.row]
        if (modifiers := self.expansion(records)) is not None:
            count = len(self.problem.entry) - self.problem.targets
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

    def sums(
        self,
        records: Records,
        multipliers: Tensor | None = None,
        groups: int = 0,
        clusters: int = 0,
    ) -> Sums:
        """With `groups`, for the data themselves, also what inference and diagnostics need."""
        total = None
        for part, stage, observed in self.stages(records):
            values, slope, gap = self.outputs(part, stage, observed)
            weight = part.weights(multipliers)
            weighted = weight.unsqueeze(-1) * values
            second = weighted.mT @ values
            if slope is not None and part.spread is not None:
                within = (
                    (weight[..., None, None] * (slope @ part.spread)).transpose(1, 2).flatten(2)
                )
                second = second + within @ slope.transpose(1, 2).flatten(2).mT
            gap = None if gap is None else (weight[..., None, None] * gap).sum(1)
            sums = Sums(weight.sum(1), weighted.sum(1), second, gap)
            if groups:
                terms = torch.cat([weight.T, weighted[0]], 1)
                sums = sums._replace(
                    groups=totals(terms, part.group, groups),
                    clusters=None
                    if part.cluster is None
                    else totals(terms, part.cluster, clusters),
                    weights=overlap.weight_sums(
                        self.problem, self.nuisance, stage.linear.law, observed, part
                    ),
                )
            total = add(total, sums)
        assert total is not None
        return total


def totals(terms: Tensor, member: Tensor, count: int) -> Tensor:
    return terms.new_zeros(count, terms.shape[1]).index_add_(0, member, terms)
