"""The estimators of a design of regressions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyroverma import progress
from pyroverma.fit.predictions import Predicted
from pyroverma.fit.regression_fits import FittedRegressions
from pyroverma.functionals import projection
from pyroverma.graph.compiling import Step
from pyroverma.plan import indexing
from pyroverma.plan.kinds import Kind
from pyroverma.plan.regression_design import G_FORMULA, RegressionDesign
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Source
from pyroverma.solve import mixing
from pyroverma.solve.moments import EQUAL, FIXED, OPTIMAL, VERMA, Mixture, Moments, Sums
from pyroverma.solve.needs import Need, flagged, needs
from pyroverma.solve.regression_scoring import RegressionScorer, as_outputs, caps_for, expand


@dataclass(frozen=True)
class Outputs:
    """`sizes` are those of the blocks of outputs, and `gap` marks the outputs that lack a cell."""

    contrasts: Tensor
    sizes: tuple[int, ...]
    index_groups: Tensor
    ridge: float
    gap: Tensor | None
    usable: int  # those before the tests of ordinary independences

    @property
    def targets(self) -> int:
        return self.sizes[0]


@dataclass(frozen=True)
class RegressionEstimators:
    design: RegressionDesign
    fitted: FittedRegressions
    source: Source
    scorer: RegressionScorer
    sums: Sums
    outputs: Outputs
    needs: Mapping[Step, list[Need]]
    mixture: Mixture
    names: tuple[str, ...]

    @property
    def moments(self) -> Moments:
        return self.sums.moments()

    def wald(self) -> Tensor:
        return self.sums.sampling_covariance(self.source.units)

    def welch(self) -> Tensor:
        """Satterthwaite's degrees of freedom, which are few where few rows carry the variance."""
        assert self.sums.groups is not None
        each = self.sums.groups[:, 1:] - self.sums.groups[:, :1] * self.moments.mean
        squares = (self.mixture.mix[0] @ each.T).square()
        df = 2 * squares.mean(-1).square() * len(each) / squares.var(-1)
        return df.nan_to_num(torch.inf, torch.inf).round()

    def refit(self, multipliers: Tensor) -> tuple[Tensor, int]:
        found = []
        for part in progress.track(multipliers.split(1), "Resampling"):
            rows = self.fitted.fitter.fit(part)
            scorer = replace(self.scorer, models=rows)
            if self.fitted.fitter.training.whole:
                expansion = expand(rows)
                sums = scorer.summed(rows, expansion, scorer.blocks(rows, expansion), None, 0, 0)
            else:
                sums = self.source.sum(
                    partial(_light(scorer).sums, multipliers=part), scorer.chunk()
                )
            found.append(_mixed(self.outputs, sums.moments()).estimates)
        return torch.cat(found), 0


def _light(scorer: RegressionScorer) -> RegressionScorer:
    """Without the training rows and their predictions."""
    return replace(scorer, models=scorer.models.at(scorer.models.records.take(torch.arange(1))))


def solve_regressions(
    design: RegressionDesign, fitted: FittedRegressions, source: Source, data: Dataset
) -> RegressionEstimators:
    rows: Predicted = fitted.main
    options, kind = fitted.fitter.options, fitted.fitter.kind
    expansion = expand(rows)
    scorer = RegressionScorer(
        design,
        rows,
        caps_for(expansion, max(data.rows if data.fractional else data.n, 10))
        if kind is Kind.ML
        else {},
    )
    outputs, listed = scorer.blocks(rows, expansion), source.units.listed
    if fitted.fitter.training.whole:
        sums = scorer.summed(rows, expansion, outputs, None, source.groups.count, listed)
    else:
        sums = source.sum(
            partial(_light(scorer).sums, groups=source.groups.count, clusters=listed),
            scorer.chunk(),
        )
    lacking = needs(rows, expansion, options)
    sizes, gap = tuple(map(len, outputs[0])), None
    usable = sum(sizes[: len(sizes) - len(design.independences)])
    stopped = any(need.by.any() for found in lacking.values() for need in found)
    if stopped and options.unsupported != "extrapolate":
        flags = {root: flagged(lacking[root], value) for root, (value, _) in expansion.items()}
        blocks = as_outputs(design, flags, design.contrasts.abs())
        marks = torch.cat([b.repeat(size // len(b)) for b, size in zip(blocks, sizes)])
        gap = torch.nn.functional.pad(marks.clamp_max(1), (0, sum(sizes) - usable)).diag()[None]
    held = [c for variant in design.fixed for c in variant.candidates]
    groups = (
        indexing.groups(held, design.functionals.values()) if held else torch.ones(1, 1).double()
    )
    ridge = 0.0 if data.fractional and kind is Kind.SATURATED else min(1.0, data.n**-0.5)
    layout = Outputs(design.contrasts, sizes, groups, ridge, gap, usable)
    names = [name for variant in design.fixed for name in variant.labels] or [FIXED]
    names += [EQUAL, OPTIMAL, VERMA, *[G_FORMULA] * (len(design.others) > 1)]
    mixture = _mixed(layout, sums.moments()) if design.estimands else Mixture(*torch.zeros(3, 0))
    scorer = _light(scorer)
    return RegressionEstimators(
        design,
        replace(fitted, main=scorer.models),
        source,
        scorer,
        sums,
        layout,
        lacking,
        mixture,
        tuple(names),
    )


def _mixed(outputs: Outputs, moments: Moments) -> Mixture:
    """The Verma estimator is the best single one, projected off all that vanishes."""
    size, count = moments.mean.shape[1], len(outputs.contrasts)
    identity, end = torch.eye(size, dtype=torch.float64), outputs.targets + outputs.sizes[1]
    equal, optimal, differences = mixing.optimal(outputs, moments.covariance, outputs.gap)
    others = identity[outputs.targets : end].view(-1, count, size)
    covariance = moments.covariance.unsqueeze(1)
    gap = None if outputs.gap is None else outputs.gap.unsqueeze(1)
    starts = torch.cat([optimal, others]).transpose(0, 1)[None]  # (1, estimand, start, output)
    spread = projection.variance(covariance, starts)
    if gap is not None:
        spread = spread + 1e30 * (projection.variance(gap, starts) > projection.GAP_TOLERANCE)
    base = starts.take_along_dim(spread.argmin(-1)[..., None, None], 2)
    bare = identity[end : outputs.usable].expand(1, count, -1, -1)
    directions = torch.cat([starts - base, differences.expand(1, count, -1, -1), bare], 2)
    prices = mixing.price(outputs, covariance, base[:, :, 0]) * (torch.arange(size) < end)
    penalty = torch.diag_embed(
        outputs.ridge * covariance.diagonal(dim1=-2, dim2=-1) * (torch.arange(size) >= end)
    )
    verma = mixing.restrained(covariance, base, directions, prices, gap, penalty)[:, :, 0]
    mixes = [*mixing.fixed(outputs, size).unbind(1), equal, optimal, verma, *others[1:]]
    mix = torch.stack([m.expand(1, count, size) for m in mixes], 1)
    need = torch.zeros(mix.shape[:3]) if gap is None else projection.variance(gap, mix)
    return Mixture(
        mix, (mix * moments.mean[:, None, None]).sum(-1), need <= projection.GAP_TOLERANCE
    )
