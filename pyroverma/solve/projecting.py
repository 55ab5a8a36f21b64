"""From fitted tables to every one-step estimator, for a batch of fits at once.

Within each row of the law, the targets are projected off the directions. What comes out,
the "outputs", are mixed with constant weights into the estimators:

    outputs: each (estimand, index value); each (estimand, basis size); then any bare directions
    labels:  each index value; equal; optimal; verma for each basis size
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyroverma.fit.saturated import Saturated
from pyroverma.functionals import influence, projection
from pyroverma.functionals.influence import Linearisation
from pyroverma.functionals.law import Law
from pyroverma.functionals.projection import GAP_TOLERANCE
from pyroverma.plan.table_design import TableDesign
from pyroverma.solve import mixing
from pyroverma.solve.moments import Mixture, Moments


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


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def stage(design: TableDesign, law: Law, saturated: Saturated | None, bare: bool) -> Stage:
    """Project within each row. `bare` adds the directions themselves to the outputs."""
    linear = design.linearise(law)
    covariance, gap = influence.covariance(linear), influence.gaps(linear)
    identity = _identity(linear.values.shape[-1])
    outputs = [identity[: design.targets]]
    if design.targets:
        steady = saturated is not None and design.prior > 0 and design.active
        if saturated is None:
            base = mixing.equal(design, len(identity), gap)[0]
        elif steady and design.spans_index:
            # The start matters only to second order, so fitted weights would add only noise.
            pooled = None if gap is None else gap.sum(1, keepdim=True)
            base = mixing.equal(design, len(identity), pooled)[0]
        else:
            whole = Stage(linear, identity, covariance, gap).moments()
            base = mixing.optimal(design, whole.covariance, whole.gap)[1].unsqueeze(1)
        shaping = (
            influence.covariance(linear, saturated.noise(design.prior))
            if saturated and steady
            else covariance
        )
        projected = [_project(design, shaping, gap, base, order) for order in design.orders]
        outputs.append(torch.stack(torch.broadcast_tensors(*projected), -2).flatten(-3, -2))
    if bare:
        outputs.append(identity[design.targets :])
    lead = linear.values.shape[:2]
    return Stage(
        linear, torch.cat([o.expand(*lead, *o.shape[-2:]) for o in outputs], 2), covariance, gap
    )


def _project(
    design: TableDesign, covariance: Tensor, gap: Tensor | None, base: Tensor, order: int
) -> Tensor:
    identity = _identity(covariance.shape[-1])
    chosen = (design.entry > 0) & (design.entry <= max(order, 1))
    directions = identity[chosen]
    differences = None if design.spans_index else mixing.equal(design, len(identity), None)[1]
    if design.alternating and gap is None and (differences is None or not design.ridge):
        blocks = [identity[chosen & (design.owner == i)] for i in range(len(design.active))]
        blocks += [] if differences is None else [differences]
        return projection.alternate(covariance.unsqueeze(2), base.unsqueeze(-2), blocks).squeeze(-2)
    if differences is None:
        return projection.project(covariance, base, directions, gap)
    directions = torch.cat([directions.expand(len(differences), -1, -1), differences], 1)
    covariance, gap = covariance.unsqueeze(2), None if gap is None else gap.unsqueeze(2)
    weights = identity * (design.entry == 0)
    penalty = _ridge(design, covariance, design.targets)
    penalty = penalty + mixing.price(design, covariance, base) * weights
    return projection.project(covariance, base.unsqueeze(-2), directions, gap, penalty).squeeze(-2)


def _ridge(design: TableDesign, covariance: Tensor, first: int) -> Tensor:
    """A penalty on the first few functions.

    Where the directions span the indexed differences in the model, an estimated law leaves a
    residual of order n^(-1/2). Unpenalised, it would pass for a gain that is not there.
    """
    mask = torch.arange(covariance.shape[-1]) < first
    return design.ridge * covariance * (mask[:, None] & mask)


def mixed(design: TableDesign, moments: Moments, saturated: bool) -> Mixture:
    """Mix the outputs into the estimators."""
    batch, outputs = moments.mean.shape
    identity, estimands = _identity(outputs), len(design.contrasts)
    equal, optimal, differences = mixing.optimal(design, moments.covariance, moments.gap)
    covariance = moments.covariance.unsqueeze(1)
    gap = None if moments.gap is None else moments.gap.unsqueeze(1)
    end = design.targets + estimands * len(design.orders)
    mixes = [*mixing.fixed(design, outputs).unbind(1), equal, optimal]
    for projected in identity[design.targets : end].view(estimands, -1, outputs).unbind(1):
        if saturated:  # the rows' projections already allow for the index
            if moments.gap is not None:
                usable = projection.variance(moments.gap, projected) <= GAP_TOLERANCE
                projected = torch.where(usable.unsqueeze(-1), projected, optimal)
            mixes.append(projected)
            continue
        base, step = optimal.unsqueeze(-2), (projected - optimal).unsqueeze(-2)
        spanning, penalty = [step, differences], None
        if design.basis is not None and not design.basis.automatic and end < outputs:
            spanning.append(identity[end:])
            penalty = _ridge(design, covariance, end)
        directions = torch.cat([d.expand(batch, estimands, -1, -1) for d in spanning], 2)
        prices = mixing.price(design, covariance, equal) * (torch.arange(outputs) < end)
        found = mixing.restrained(covariance, base, directions, prices, gap, penalty)
        mixes.append(found.squeeze(-2))
    mix = torch.stack([m.expand(batch, estimands, outputs) for m in mixes], 1)
    need = torch.zeros(mix.shape[:3]) if gap is None else projection.variance(gap, mix)
    return Mixture(mix, (mix * moments.mean[:, None, None]).sum(-1), need <= GAP_TOLERANCE)
