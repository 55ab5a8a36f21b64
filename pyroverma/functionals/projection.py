"""Least squares among influence functions, given their covariance.

A vector of length J stands for a combination of J influence functions. All leading
dimensions broadcast.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyroverma.errors import warn

RANK_TOLERANCE = 1e-11
GAP_TOLERANCE = 1e-12
_MOST_SWEEPS = 20_000


def whiten(covariance: Tensor, directions: Tensor, penalty: Tensor | None = None) -> Tensor:
    """Orthonormal combinations that span the directions, (..., D, J); the surplus are zero."""
    gram = directions @ covariance @ directions.mT
    variance = gram.diagonal(dim1=-2, dim2=-1)
    # A difference of equal functions is zero only up to the rounding of its terms.
    terms = (directions.square() * covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)).sum(-1)
    scale = torch.where(variance > 1e-13 * terms + 1e-20, variance.abs().rsqrt(), 0.0)
    if penalty is not None:
        gram = gram + directions @ penalty @ directions.mT
    values, vectors = torch.linalg.eigh(gram * scale.unsqueeze(-1) * scale.unsqueeze(-2))
    keep = values > RANK_TOLERANCE * values[..., -1:].clamp_min(1.0)
    root = torch.where(keep, values.abs().rsqrt(), 0.0)
    return (vectors * root.unsqueeze(-2)).mT @ (directions * scale.unsqueeze(-1))


def avoid(gap: Tensor, base: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Move `base` off the empty cells, if it can be; and keep the directions that stay off them."""
    values, vectors = torch.linalg.eigh(directions @ gap @ directions.mT)
    blocked = values > GAP_TOLERANCE * values[..., -1:].clamp_min(1.0)
    rotated = vectors.mT @ directions
    inverse = torch.where(blocked, values.reciprocal(), 0.0).unsqueeze(-2)
    return base - (base @ gap @ rotated.mT * inverse) @ rotated, rotated * ~blocked.unsqueeze(-1)


def project(
    covariance: Tensor,
    base: Tensor,
    directions: Tensor,
    gap: Tensor | None = None,
    penalty: Tensor | None = None,
) -> Tensor:
    """base − γ'directions with γ = Σ⁺b: the least variance that needs no empty cell.

    `base` is (..., E, J) and `directions` (..., D, J). `penalty` is a ridge, as a matrix over J.
    """
    if directions.shape[-2] == 0:
        return base
    if gap is not None:
        base, directions = avoid(gap, base, directions)
    unit = whiten(covariance, directions, penalty)
    return base - (base @ covariance @ unit.mT) @ unit


def alternate(covariance: Tensor, base: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """The same projection, reached by removing each block of directions in turn."""
    units = [whiten(covariance, block) for block in blocks if block.shape[-2]]
    size = variance(covariance, base)
    for _ in range(_MOST_SWEEPS):
        before = base
        for unit in units:
            base = base - (base @ covariance @ unit.mT) @ unit
        if bool((variance(covariance, base - before) <= 1e-22 * size).all()):
            return base
    warn(
        f"Alternating projections had not converged after {_MOST_SWEEPS:,} sweeps. The estimate "
        "is valid, but projection='joint' will be more precise."
    )
    return base


def variance(covariance: Tensor, weights: Tensor) -> Tensor:
    """w'Σw for each row w of `weights`."""
    return ((weights @ covariance) * weights).sum(-1)


def chi_square(
    mean: Tensor, covariance: Tensor, directions: Tensor, gap: Tensor | None
) -> tuple[Tensor, Tensor]:
    """m'Σ⁺m over the directions that need no empty cell, and their rank."""
    if gap is not None:
        directions = avoid(gap, directions, directions)[1]
    unit = whiten(covariance, directions)
    return (unit @ mean.unsqueeze(-1)).square().sum((-2, -1)), unit.any(-1).sum(-1)
