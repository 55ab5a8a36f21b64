"""A problem fitted to data: the estimators, the choice of basis, and refits on resamples."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from pyroverma.data.dataset import Dataset
from pyroverma.data.records import Source
from pyroverma.estimators import engine
from pyroverma.estimators.engine import Moments, Solution
from pyroverma.estimators.problem import Problem
from pyroverma.estimators.scoring import BUDGET, Scorer, Sums
from pyroverma.functionals.influence import linearise
from pyroverma.functionals.projection import variance
from pyroverma.nuisance.fitting import Fitted, Nuisance
from pyroverma.nuisance.saturated import Saturated

PRIOR = 20.0
_FOLDS, _LEAST_GAIN = 10, 0.005


@dataclass(frozen=True)
class Fit:
    """`chosen` is the place in `problem.orders` of the basis that the Verma estimator uses."""

    problem: Problem
    fitted: Fitted
    source: Source
    scorer: Scorer
    sums: Sums
    moments: Moments
    solution: Solution
    chosen: int = 0

    @property
    def labels(self) -> list[int]:
        """Each index value, equal, optimal, and the chosen Verma estimator."""
        count = len(self.problem.candidates) + 2
        return [*range(count), count + self.chosen]

    @property
    def order(self) -> int:
        return self.problem.orders[self.chosen]


def regularised(problem: Problem, fitted: Fitted, data: Dataset) -> Problem:
    """Set the shrinkage, which a law that satisfies the constraints exactly does without."""
    automatic = bool(problem.basis and problem.basis.automatic)
    saturated = fitted.saturated
    if saturated and data.fractional:
        values = linearise(saturated.law, problem.functionals(saturated.law)).values[0]
        values = values[saturated.law.row_mass[0] > 0]  # type: ignore[index]
        fixed = values[:, : problem.targets].unflatten(1, (len(problem.contrasts), -1))
        if (fixed - fixed[..., :1]).abs().max() < 1e-6:
            for order in reversed(problem.orders):
                used = (problem.entry > 0) & (problem.entry <= order)
                if (values[:, used].abs() < 1e-6).all():
                    return replace(problem, orders=(order,))
    return replace(problem, ridge=min(1.0, data.n**-0.5), prior=PRIOR * automatic)


def scorer_for(problem: Problem, nuisance: Nuisance, saturated: bool, bare: bool) -> Scorer:
    scorer = Scorer(problem, nuisance, bare)
    if saturated:
        assert isinstance(nuisance, Saturated)
        return replace(scorer, whole=engine.stage(problem, nuisance.law, nuisance, bare))
    return scorer


def fit(problem: Problem, fitted: Fitted, source: Source, data: Dataset) -> Fit:
    problem = regularised(problem, fitted, data)
    saturated = fitted.saturated is not None
    scorer = scorer_for(problem, fitted.main, saturated, bare=not saturated or data.clusters > 0)
    sums = source.sum(
        partial(scorer.sums, groups=source.groups.count, clusters=data.clusters), scorer.chunk(1)
    )
    moments = scorer.whole.moments() if scorer.whole else sums.moments()
    found = Fit(
        problem, fitted, source, scorer, sums, moments, engine.solve(problem, moments, saturated)
    )
    return replace(found, chosen=_choose_basis(found, data)) if len(problem.orders) > 1 else found


def _choose_basis(found: Fit, data: Dataset) -> int:
    """Move to a richer basis only if its gain shows on rows that did not choose the projection."""
    problem, first = found.problem, len(found.problem.candidates) + 2
    inside = variance(found.moments.covariance[0], found.solution.mix[0, first:]).sum(-1)
    extra = int((problem.entry > 1).sum()) * math.prod(problem.layout.strata.values())
    if found.scorer.whole is None:
        # Fitted models choose the projection without the residuals that measure it.
        return int((inside * (1 + max(0.01, 100 / data.n)) ** torch.arange(len(inside))).argmin())
    if problem.layout.outcome is None and data.n >= 1e5 * max(extra, 1):
        return len(inside) - 1  # a bounded outcome and ample data: nothing is left to overfit
    groups = found.source.groups.count
    if (
        inside.min() * (1 + max(_LEAST_GAIN, (80 + 8 * extra) / data.n)) >= inside[0]
        or groups < _FOLDS
    ):
        return 0
    held = (torch.arange(groups) % _FOLDS == torch.arange(_FOLDS)[:, None]).double()
    losses = []
    for part in held.split(batch_size(problem, saturated=True)):
        scorer = scorer_for(problem, found.fitted.refit(1 - part), saturated=True, bare=False)
        assert scorer.whole is not None
        mix = engine.solve(problem, scorer.whole.moments(), saturated=True).mix[:, first:]
        outside = found.source.sum(partial(scorer.sums, multipliers=part), scorer.chunk(len(part)))
        losses.append(variance(outside.moments().covariance.unsqueeze(1), mix).sum(-1))
    loss, best = torch.cat(losses), 0
    for k in range(1, loss.shape[1]):
        gain = loss[:, best] - loss[:, k]
        if gain.mean() > max(_LEAST_GAIN * inside[0], 2.5 * gain.std() / _FOLDS**0.5):
            best = k
    return best


def batch_size(problem: Problem, saturated: bool) -> int:
    rows = 32 if problem.layout.by_row else math.prod(problem.layout.strata.values())
    functionals = len(problem.entry)
    work = rows * max(problem.width, functionals) * max(functionals, 4)
    return max(1, min(1000 if saturated else 50, BUDGET // work))


def refit(
    problem: Problem, fitted: Fitted, source: Source, multipliers: Tensor
) -> tuple[Solution, Moments, Tensor]:
    """Fit everything again for each row of multipliers. The last says where a cell is empty."""
    saturated = fitted.saturated is not None
    bare = not saturated and not (problem.basis and problem.basis.automatic)
    parts = []
    for part in multipliers.split(batch_size(problem, saturated) if fitted.batched else 1):
        nuisance = fitted.refit(part)
        scorer = scorer_for(problem, nuisance, saturated, bare)
        empty = torch.zeros(len(part), dtype=torch.long)
        if scorer.whole is not None:
            assert isinstance(nuisance, Saturated)
            moments = scorer.whole.moments()
            empty = sum(((c == 0).flatten(1).sum(1) for c in nuisance.counts.values()), empty)
        else:
            moments = source.sum(
                partial(scorer.sums, multipliers=part), scorer.chunk(len(part))
            ).moments()
        solution = engine.solve(problem, moments, saturated)
        parts.append(
            (
                solution.mix,
                solution.estimates,
                solution.supported,
                moments.mean,
                moments.covariance,
                empty,
            )
        )
    mix, estimates, supported, mean, covariance, empty = map(torch.cat, zip(*parts))
    return Solution(mix, estimates, supported), Moments(mean, covariance, None), empty
