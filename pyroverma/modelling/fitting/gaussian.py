"""Normal approximations to many densities at once, by variational inference with fixed draws.

The mean and the covariance take Newton steps, with the curvature found by regressing the gradient
on the draws. So a normal density is found in one step, whatever its scale and its correlations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# From points (draw, block, d) to log densities (draw, block), and to their gradients.
Density = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOST_CHANGE = 10.0  # the factor by which a standard deviation may grow in one step
_LEAST_STEP = 1e-3


@dataclass(frozen=True)
class Gaussian:
    mean: Tensor  # (block, d)
    root: Tensor  # (block, d, d): the Cholesky factor of the covariance

    def at(self, noise: Tensor) -> Tensor:
        return self.mean + torch.einsum("bij,kbj->kbi", self.root, noise)


@dataclass(frozen=True)
class Settled:
    """`bound` is the evidence lower bound, summed over blocks and up to a constant."""

    law: Gaussian
    bound: float
    converged: bool


def balanced_noise(blocks: int, d: int, least: int) -> Tensor:
    """Normal draws (draw, block, d) whose first three moments are exact in each block."""
    pairs = max(d, least // 2)
    half = torch.linalg.qr(torch.randn(blocks, pairs, d, dtype=torch.float64)).Q * pairs**0.5
    return torch.cat([half, -half], 1).transpose(0, 1)


@dataclass(frozen=True)
class _Assessment:
    """A law's bound, and the slope and the curvature of the density in the law's own units."""

    mean: Tensor
    root: Tensor
    bound: Tensor  # (block,)
    slope: Tensor  # (block, d), along the `axes`
    curvature: Tensor  # (block, d)
    axes: Tensor  # (block, d, d)

    @property
    def gain(self) -> Tensor:
        """What a full step would add to each block's bound, if the density were normal."""
        c = self.curvature
        return (self.slope**2 / c + c - 1 - c.log()).sum(-1) / 2

    def moved(self, step: Tensor) -> Gaussian:
        step = step[:, None]
        shift = self.root @ self.axes @ (step * self.slope / self.curvature)[..., None]
        spread = (self.axes * (self.curvature**-step)[:, None]) @ self.axes.mT
        root = self.root @ torch.linalg.cholesky_ex(spread).L
        return Gaussian(self.mean + shift[..., 0], root)

    def where(self, keep: Tensor, other: "_Assessment") -> "_Assessment":
        pairs = zip(vars(self).values(), vars(other).values())
        return _Assessment(*(a.where(keep.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))


def _assess(density: Density, law: Gaussian, noise: Tensor) -> _Assessment:
    value, gradient = density(law.at(noise))
    bound = value.mean(0) + law.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    whitened = torch.einsum("bji,kbj->kbi", law.root, gradient)
    slope = whitened.mean(0)
    hessian = -torch.einsum("kbi,kbj->bij", whitened, noise) / len(noise)
    # The lower triangle is the bound's exact gradient in the Cholesky factor, and eigh reads no
    # more. A law that reaches where the density is not finite stays in place, and shrinks.
    fine = bound.isfinite() & hessian.isfinite().all(-1).all(-1)
    shrinking = _MOST_CHANGE**2 * torch.eye(noise.shape[-1], dtype=torch.float64)
    curvature, axes = torch.linalg.eigh(hessian.where(fine[:, None, None], shrinking))
    # Where the density is convex there is no Newton step. The law doubles its width instead.
    curvature = curvature.where(curvature > 0, 0.25).clamp_min(_MOST_CHANGE**-2)
    slope = (axes.mT @ slope.where(fine[:, None], 0.0)[..., None])[..., 0]
    return _Assessment(law.mean, law.root, bound.where(fine, -torch.inf), slope, curvature, axes)


def settle(density: Density, law: Gaussian, noise: Tensor, tolerance: float, most: int) -> Settled:
    """Raise each block's bound until less than `tolerance` is left to gain in all of them.

    `density` is called at most `most` times. With two or more, the last call is at the laws whose
    bound is returned.
    """
    best = _assess(density, law, noise)
    step, current = torch.ones_like(best.bound), True
    for left in reversed(range(most - 1)):
        done = float((step * best.gain).sum()) < tolerance
        if done and current:
            break
        now = _assess(density, best.moved(step * (left > 0 and not done)), noise)
        # The slack is for a program that computes in single precision.
        better = now.bound >= best.bound - 1e-4 - 1e-6 * best.bound.abs()
        best, current = now.where(better, best), bool(better.all())
        step = torch.where(better, (2 * step).clamp_max(1.0), step / 4)
        step = step * (step > _LEAST_STEP)
        if done:
            break
    return Settled(best.moved(step), float(best.bound.sum()), float(best.gain.sum()) < tolerance)
