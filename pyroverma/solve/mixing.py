"""Affine weights on estimators of one target, kept from mistaking noise for a gain.

Where an effect is weak, the influence functions of two indexed estimators differ only by
estimation error. Least squares then gives them weights of order √n, which shrink the estimate
and its standard error toward zero. So negative weights are penalised, by an amount that vanishes
with n. Weights that are all positive, and those at an exact law, are the plain optimal ones.
"""

from typing import Protocol

import torch
from torch import Tensor

from pyroverma.functionals import projection
from pyroverma.functionals.projection import GAP_TOLERANCE

_RESTRAINT, _MOST_STEPS = 30.0, 12


class Indexed(Protocol):
    """Outputs that start with the `targets`: each of the `contrasts` at each index value."""

    @property
    def contrasts(self) -> Tensor: ...

    @property
    def targets(self) -> int: ...

    @property
    def index_groups(self) -> Tensor: ...

    @property
    def ridge(self) -> float: ...


def fixed(design: Indexed, size: int) -> Tensor:
    """(estimand, index value, function), among `size` functions that start with the targets."""
    identity = torch.eye(size, dtype=torch.float64)
    return identity[: design.targets].unflatten(0, (len(design.contrasts), -1))


def equal(design: Indexed, size: int, gap: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean over the supported index values, or over all if none is; and their differences."""
    each = fixed(design, size)
    use = torch.ones(*each.shape[:2], 1, dtype=torch.bool)
    if gap is not None:
        use = gap.diagonal(dim1=-2, dim2=-1)[..., : design.targets] <= GAP_TOLERANCE
        use = use.unflatten(-1, each.shape[:2]).unsqueeze(-1)
    share = use | ~use.any(-2, keepdim=True)
    count = share.sum(-2, keepdim=True)
    groups = design.index_groups * use.mT
    centred = groups - groups.sum(-1, keepdim=True) / count * use.mT
    return (each * share).sum(-2) / count[..., 0], centred @ each


def price(design: Indexed, covariance: Tensor, estimator: Tensor) -> Tensor:
    """The penalty on one squared weight, in units of `estimator`'s variance: (..., 1, 1)."""
    size = projection.variance(covariance, estimator.unsqueeze(-2))
    return _RESTRAINT * design.ridge * size.unsqueeze(-1)


def restrained(
    covariance: Tensor,
    base: Tensor,
    directions: Tensor,
    prices: Tensor,
    gap: Tensor | None = None,
    penalty: Tensor | None = None,
) -> Tensor:
    """`projection.project` of one row, with `prices` (..., 1, function) on negative weights."""
    negative = torch.zeros((), dtype=torch.bool)
    for _ in range(_MOST_STEPS):  # Newton's method, on a piecewise quadratic
        charged = covariance + torch.diag_embed((prices * negative).squeeze(-2))
        found = projection.project(charged, base, directions, gap, penalty)
        before, negative = negative, (found < -1e-9) & (prices > 0)
        if (before == negative).all():
            break
    return found


def optimal(
    design: Indexed, covariance: Tensor, gap: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The equal and the optimal weights, (batch, estimand, function), and the differences."""
    size, covariance = covariance.shape[-1], covariance.unsqueeze(1)
    mean, differences = equal(design, size, gap)
    prices = price(design, covariance, mean).expand(-1, -1, 1, size)
    best = restrained(covariance, mean.unsqueeze(-2), differences, prices).squeeze(-2)
    return mean.expand_as(best), best, differences
