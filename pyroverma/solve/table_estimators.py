"""The estimators of a design of tables: the choice of basis, and refits on resamples."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyroverma import progress
from pyroverma.fit.saturated import Saturated
from pyroverma.fit.table_fits import FittedTables, Tables
from pyroverma.functionals.influence import gaps, scores
from pyroverma.functionals.projection import avoid, variance
from pyroverma.plan import indexing
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Source
from pyroverma.solve import projecting
from pyroverma.solve.moments import EQUAL, OPTIMAL, VERMA, Mixture, Moments, Sums
from pyroverma.solve.table_scoring import BUDGET, TableScorer

PRIOR = 20.0
_FOLDS, _LEAST_GAIN = 10, 0.005


@dataclass(frozen=True)
class TableEstimators:
    """`order` is the size of basis that the Verma estimator uses."""

    design: TableDesign
    fitted: FittedTables
    source: Source
    scorer: TableScorer
    sums: Sums
    moments: Moments
    mixture: Mixture
    names: tuple[str, ...]
    order: int

    def wald(self) -> Tensor:
        """The outputs' sampling covariance. Sparse rows show less of it than the nested fit."""
        if self.fitted.nested and self.sums.clusters is None:
            return self.moments.covariance / self.sums.weight
        return self.sums.sampling_covariance(self.source.units)

    def refit(self, multipliers: Tensor) -> tuple[Tensor, int]:
        """Each resample's estimates, and how many of the resamples emptied a cell."""
        design = replace(self.design, orders=(self.order,))
        mixture, _, empty = refit(design, self.fitted, self.source, multipliers)
        saturated = self.fitted.saturated
        before = sum(int((c == 0).sum()) for c in saturated.counts.values()) if saturated else 0
        return mixture.estimates[:, : len(self.names)], int((empty > before).sum())

    def welch(self) -> Tensor:
        """Welch's degrees of freedom, for each estimator as a sum of the outcome's cell means.

        They are few when a thin cell carries much of the weight, however large the sample. They
        are halved, as for a kurtosis of 5: a sample hides heavy tails just when they matter.
        """
        mix, stage, outcome = self.mixture.mix[0], self.scorer.whole, self.design.outcome
        saturated = self.fitted.saturated
        if (
            stage is None
            or saturated is None
            or not outcome
            or outcome not in stage.linear.gradients
        ):
            return torch.full(mix.shape[:2], math.inf)
        h = scores(stage.linear, mix.flatten(0, 1) @ stage.weights, outcome)[0]
        h = h.transpose(0, 1).flatten(1, 2)
        counts = saturated.counts[outcome].flatten()
        share = counts * (
            h[..., 0].square() if self.design.layout.outcome else h.var(-1, correction=0)
        )
        df = 0.5 * share.sum(1).square() / (share.square() / (counts - 1).clamp_min(1)).sum(1)
        return df.nan_to_num(math.inf, math.inf).round().view(mix.shape[:2])


def _regularised(design: TableDesign, fitted: FittedTables, data: Dataset) -> TableDesign:
    """Set the shrinkage, which a law that satisfies the constraints exactly does without."""
    if fitted.nested:
        return replace(
            design, orders=design.orders[:1] if design.layout.outcome else design.orders[-1:]
        )
    automatic = bool(design.basis and design.basis.automatic)
    saturated = fitted.saturated
    if saturated and data.fractional:
        assert saturated.law.row_mass is not None
        values = design.linearise(saturated.law).values[0][saturated.law.row_mass[0] > 0]
        fixed = values[:, : design.targets].unflatten(1, (len(design.contrasts), -1))
        if (fixed - fixed[..., :1])[:, : design.primary].abs().max() < 1e-6:
            for order in reversed(design.orders):
                used = (design.entry > 0) & (design.entry <= order)
                if _vanish(design, saturated, values, used):
                    return replace(design, orders=(order,))
    return replace(design, ridge=min(1.0, data.n**-0.5), prior=PRIOR * automatic)


def _vanish(design: TableDesign, saturated: Saturated, values: Tensor, used: Tensor) -> bool:
    """Whether the directions are zero, but for those that a structural zero leaves undefined."""
    if (values[:, used].abs() < 1e-6).all():
        return True
    assert saturated.law.row_mass is not None
    if (gap := gaps(design.linearise(saturated.law))) is None:
        return False
    directions = torch.eye(len(used), dtype=torch.float64)[used]
    defined = avoid(gap[0, saturated.law.row_mass[0] > 0], directions, directions)[1]
    return bool(((defined @ values.unsqueeze(-1)).abs() < 1e-6).all())


def scorer_for(design: TableDesign, nuisance: Tables, whole: bool, bare: bool) -> TableScorer:
    scorer = TableScorer(design, nuisance, bare)
    if whole:
        assert isinstance(nuisance, Saturated)
        return replace(scorer, whole=projecting.stage(design, nuisance.law, nuisance, bare))
    return scorer


def solve_tables(
    design: TableDesign, fitted: FittedTables, source: Source, data: Dataset
) -> TableEstimators:
    design = _regularised(design, fitted, data)
    whole = fitted.saturated is not None or fitted.nested
    listed = source.units.listed
    scorer = scorer_for(design, fitted.main, whole, bare=not fitted.saturated or listed > 0)
    sums = source.sum(
        partial(scorer.sums, groups=source.groups.count, clusters=listed), scorer.chunk()
    )
    moments = scorer.whole.moments() if scorer.whole else sums.moments()
    if fitted.nested:
        moments = replace(moments, mean=sums.moments().mean)
    mixture = projecting.mixed(design, moments, whole)
    names = (*map(indexing.label, design.candidates), EQUAL, OPTIMAL, VERMA)
    found = TableEstimators(design, fitted, source, scorer, sums, moments, mixture, names, 0)
    chosen = _choose_basis(found, data) if len(design.orders) > 1 else 0
    labels = [*range(len(names) - 1), len(names) - 1 + chosen]
    return replace(found, mixture=mixture.only(labels), order=design.orders[chosen])


def _choose_basis(found: TableEstimators, data: Dataset) -> int:
    """Move to a richer basis only if its gain shows on rows that did not choose the projection."""
    design, first = found.design, len(found.design.candidates) + 2
    inside = variance(
        found.moments.covariance[0], found.mixture.mix[0, first:, : design.primary]
    ).sum(-1)
    extra = int((design.entry > 1).sum()) * math.prod(design.layout.covariate_cells.values())
    if found.scorer.whole is None:
        # Fitted models choose the projection without the residuals that measure it.
        return int((inside * (1 + max(0.01, 100 / data.n)) ** torch.arange(len(inside))).argmin())
    if design.layout.outcome is None and data.n >= 1e5 * max(extra, 1):
        return len(inside) - 1  # a bounded outcome and ample data: nothing is left to overfit
    groups = found.source.groups.count
    if (
        inside.min() * (1 + max(_LEAST_GAIN, (80 + 8 * extra) / data.n)) >= inside[0]
        or groups < _FOLDS
    ):
        return 0
    held = (torch.arange(groups) % _FOLDS == torch.arange(_FOLDS)[:, None]).double()
    losses = []
    for part in held.split(_batch_size(design, saturated=True)):
        scorer = scorer_for(design, found.fitted.refit(1 - part), whole=True, bare=False)
        assert scorer.whole is not None
        mix = projecting.mixed(design, scorer.whole.moments(), True).mix[
            :, first:, : design.primary
        ]
        outside = found.source.sum(partial(scorer.sums, multipliers=part), scorer.chunk(len(part)))
        losses.append(variance(outside.moments().covariance.unsqueeze(1), mix).sum(-1))
    loss, best = torch.cat(losses), 0
    for k in range(1, loss.shape[1]):
        gain = loss[:, best] - loss[:, k]
        if gain.mean() > max(_LEAST_GAIN * inside[0], 2.5 * gain.std() / _FOLDS**0.5):
            best = k
    return best


def _batch_size(design: TableDesign, saturated: bool) -> int:
    rows = 32 if design.layout.by_row else math.prod(design.layout.covariate_cells.values())
    functionals = len(design.entry)
    work = rows * max(design.width, functionals) * max(functionals, 4)
    return max(1, min(1000 if saturated else 50, BUDGET // work))


def refit(
    design: TableDesign, fitted: FittedTables, source: Source, multipliers: Tensor
) -> tuple[Mixture, Moments, Tensor]:
    """Fit everything again for each row of multipliers. The last says where a cell is empty."""
    saturated = fitted.saturated is not None
    whole = saturated or fitted.nested
    bare = not whole and not (design.basis and design.basis.automatic)
    parts = []
    batches = multipliers.split(_batch_size(design, saturated) if fitted.batched else 1)
    for part in progress.track(batches, "Resampling"):
        nuisance = fitted.refit(part)
        scorer = scorer_for(design, nuisance, whole, bare)
        empty = torch.zeros(len(part), dtype=torch.long)
        if saturated:
            assert isinstance(nuisance, Saturated) and scorer.whole is not None
            moments = scorer.whole.moments()
            empty = sum(((c == 0).flatten(1).sum(1) for c in nuisance.counts.values()), empty)
        else:
            moments = source.sum(
                partial(scorer.sums, multipliers=part), scorer.chunk(len(part))
            ).moments()
            if scorer.whole is not None:
                moments = replace(scorer.whole.moments(), mean=moments.mean)
        found = projecting.mixed(design, moments, whole)
        parts.append(
            (found.mix, found.estimates, found.supported, moments.mean, moments.covariance, empty)
        )
    mix, estimates, supported, mean, covariance, empty = map(torch.cat, zip(*parts))
    return Mixture(mix, estimates, supported), Moments(mean, covariance, None), empty
