"""From fitted tables to every one-step estimator, for a batch of fits at once.

Within each row of the law, the targets are projected off the directions. What comes out,
the "outputs", are mixed with constant weights into the estimators:

    outputs: each (estimand, index value); each (estimand, basis size); then any bare directions
    labels:  each index value; equal; optimal; verma for each basis size
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyroverma.estimators import mixing
from pyroverma.estimators.problem import Problem
from pyroverma.functionals import influence, projection
from pyroverma.functionals.influence import Linearisation
from pyroverma.functionals.law import Law
from pyroverma.functionals.projection import GAP_TOLERANCE
from pyroverma.nuisance.saturated import Saturated


@dataclass(frozen=True)
class Moments:
    """The outputs' mean, their covariance for one row, and their need of empty cells."""

    mean: Tensor  # (batch, output)
    covariance: Tensor  # (batch, output, output)
    gap: Tensor | None


@dataclass(frozen=True)
class Stage:
    """The outputs as combinations of the functionals, and the functionals' own moments by row."""

    linear: Linearisation
    weights: Tensor  # (batch, row, output, functional)
    covariance: Tensor
    gap: Tensor | None

    def moments(self, weights: Tensor | None = None) -> Moments:
        """Over a law whose rows are the whole population."""
        mass = self.linear.law.row_mass
        assert mass is not None
        weights = self.weights if weights is None else weights
        values = (weights @ self.linear.values.unsqueeze(-1)).squeeze(-1)
        mean = (values * mass.unsqueeze(-1)).sum(1)
        centred = values - mean.unsqueeze(1)
        within = weights @ self.covariance @ weights.mT + centred.unsqueeze(-1) * centred.unsqueeze(
            -2
        )
        gap = None if self.gap is None else (weights @ self.gap @ weights.mT).sum(1)
        return Moments(mean, (within * mass[..., None, None]).sum(1), gap)


@dataclass(frozen=True)
class Solution:
    mix: Tensor  # (batch, label, estimand, output)
    estimates: Tensor  # (batch, label, estimand), for the standardised outcome
    supported: Tensor  # (batch, label, estimand)

    def covariance(self, outputs: Tensor) -> Tensor:
        """(batch, label, estimand, estimand), from the outputs' covariance."""
        return self.mix @ outputs.unsqueeze(1) @ self.mix.mT


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def stage(problem: Problem, law: Law, saturated: Saturated | None, bare: bool) -> Stage:
    """Project within each row. `bare` adds the directions themselves to the outputs."""
    linear = influence.linearise(law, problem.functionals(law))
    covariance, gap = influence.covariance(linear), influence.gaps(linear)
    identity = _identity(linear.values.shape[-1])
    outputs = [identity[: problem.targets]]
    if problem.targets:
        steady = saturated is not None and problem.prior > 0 and problem.active
        if saturated is None:
            base = mixing.equal(problem, len(identity), gap)[0]
        elif steady and problem.spans_index:
            # The start matters only to second order, so fitted weights would add only noise.
            pooled = None if gap is None else gap.sum(1, keepdim=True)
            base = mixing.equal(problem, len(identity), pooled)[0]
        else:
            whole = Stage(linear, identity, covariance, gap).moments()
            base = mixing.optimal(problem, whole.covariance, whole.gap)[1].unsqueeze(1)
        shaping = (
            influence.covariance(linear, saturated.noise(problem.prior))
            if saturated and steady
            else covariance
        )
        projected = [_project(problem, shaping, gap, base, order) for order in problem.orders]
        outputs.append(torch.stack(torch.broadcast_tensors(*projected), -2).flatten(-3, -2))
    if bare:
        outputs.append(identity[problem.targets :])
    lead = linear.values.shape[:2]
    return Stage(
        linear, torch.cat([o.expand(*lead, *o.shape[-2:]) for o in outputs], 2), covariance, gap
    )


def _project(
    problem: Problem, covariance: Tensor, gap: Tensor | None, base: Tensor, order: int
) -> Tensor:
    identity = _identity(covariance.shape[-1])
    chosen = (problem.entry > 0) & (problem.entry <= max(order, 1))
    directions = identity[chosen]
    differences = None if problem.spans_index else mixing.equal(problem, len(identity), None)[1]
    if problem.alternating and gap is None and (differences is None or not problem.ridge):
        blocks = [identity[chosen & (problem.owner == i)] for i in range(len(problem.active))]
        blocks += [] if differences is None else [differences]
        return projection.alternate(covariance.unsqueeze(2), base.unsqueeze(-2), blocks).squeeze(-2)
    if differences is None:
        return projection.project(covariance, base, directions, gap)
    directions = torch.cat([directions.expand(len(differences), -1, -1), differences], 1)
    covariance, gap = covariance.unsqueeze(2), None if gap is None else gap.unsqueeze(2)
    weights = identity * (problem.entry == 0)
    penalty = _ridge(problem, covariance, problem.targets)
    penalty = penalty + mixing.price(problem, covariance, base) * weights
    return projection.project(covariance, base.unsqueeze(-2), directions, gap, penalty).squeeze(-2)


def _ridge(problem: Problem, covariance: Tensor, first: int) -> Tensor:
    """A penalty on the first few functions.

    Where the directions span the indexed differences in the model, an estimated law leaves a
    residual of order n^(-1/2). Unpenalised, it would pass for a gain that is not there.
    """
    mask = torch.arange(covariance.shape[-1]) < first
    return problem.ridge * covariance * (mask[:, None] & mask)


def solve(problem: Problem, moments: Moments, saturated: bool) -> Solution:
    """Mix the outputs into the estimators."""
    batch, outputs = moments.mean.shape
    identity, estimands = _identity(outputs), len(problem.contrasts)
    equal, optimal, differences = mixing.optimal(problem, moments.covariance, moments.gap)
    covariance = moments.covariance.unsqueeze(1)
    gap = None if moments.gap is None else moments.gap.unsqueeze(1)
    end = problem.targets + estimands * len(problem.orders)
    mixes = [*mixing.fixed(problem, outputs).unbind(1), equal, optimal]
    for projected in identity[problem.targets : end].view(estimands, -1, outputs).unbind(1):
        if saturated:  # the rows' projections already allow for the index
            if moments.gap is not None:
                usable = projection.variance(moments.gap, projected) <= GAP_TOLERANCE
                projected = torch.where(usable.unsqueeze(-1), projected, optimal)
            mixes.append(projected)
            continue
        base, step = optimal.unsqueeze(-2), (projected - optimal).unsqueeze(-2)
        spanning, penalty = [step, differences], None
        if problem.basis is not None and not problem.basis.automatic and end < outputs:
            spanning.append(identity[end:])
            penalty = _ridge(problem, covariance, end)
        directions = torch.cat([d.expand(batch, estimands, -1, -1) for d in spanning], 2)
        prices = mixing.price(problem, covariance, equal) * (torch.arange(outputs) < end)
        found = mixing.restrained(covariance, base, directions, prices, gap, penalty)
        mixes.append(found.squeeze(-2))
    mix = torch.stack([m.expand(batch, estimands, outputs) for m in mixes], 1)
    need = torch.zeros(mix.shape[:3]) if gap is None else projection.variance(gap, mix)
    return Solution(mix, (mix * moments.mean[:, None, None]).sum(-1), need <= GAP_TOLERANCE)
