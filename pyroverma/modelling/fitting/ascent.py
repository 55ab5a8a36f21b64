"""Climbing to a maximum, from a start whose distance and scale are not known.

This is BFGS. SciPy's gives up where a trial value is not finite, as at the first step from a vague
prior, and stops by the size of the gradient, which depends on the units of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]  # a log density and its gradient

_NEGLIGIBLE = 1e-3  # of log density: a move of a twentieth of a standard error
_TRIALS = 30  # of one line search, which then spans 18 orders of magnitude


@dataclass(frozen=True)
class Peak:
    at: Tensor
    value: float
    slope: Tensor


def _search(objective: Objective, start: Peak, way: Tensor, left: Callable[[], int]) -> Peak:
    """A point along `way` that is higher and less steep (Wolfe's conditions), if there is one."""
    rise, best = float(start.slope @ way), start
    step, low, high = 1.0, 0.0, torch.inf
    for _ in range(_TRIALS):
        if left() < 1 or not rise * (high - low) > _NEGLIGIBLE / 100:
            break
        at = start.at + step * way
        value, slope = objective(at)
        if not (value >= start.value - _NEGLIGIBLE / 10 and slope.isfinite().all()):
            high = step
        else:
            best, low = Peak(at, value, slope), step
            if float(slope @ way) < 0.9 * rise:
                break
        step = 4 * step if high == torch.inf else low + (high - low) / (2 if low else 4)
    return best


def climb(
    objective: Objective, start: Peak, covariance: Tensor, left: Callable[[], int]
) -> tuple[Peak, Tensor]:
    """The peak, and the inverse of its curvature. Coordinates with no variance stay in place.

    :param left: how many more times the objective may be called.
    """
    peak, idle = start, 0
    while idle < 2 and left() > 0:
        after = _search(objective, peak, covariance @ peak.slope, left)
        move, change = after.at - peak.at, peak.slope - after.slope
        if (overlap := float(move @ change)) > 0:
            turn = torch.eye(len(move), dtype=move.dtype) - move.outer(change) / overlap
            covariance = turn @ covariance @ turn.T + move.outer(move) / overlap
        idle = idle + 1 if after.value - peak.value < _NEGLIGIBLE else 0
        peak = after
    return peak, covariance


def summit(
    objective: Objective, start: Peak, covariance: Tensor, exact: Tensor, left: Callable[[], int]
) -> tuple[Peak, Tensor]:
    """Climb until no coordinate in `exact` gains by moving alone.

    A climb can stall while a coordinate whose scale was guessed far too small has barely moved.
    """
    while True:
        start, covariance = climb(objective, start, covariance, left)
        reached = start.value
        for j in exact.nonzero()[:, 0]:
            way = torch.zeros_like(start.at)
            way[j] = covariance[j, j] * start.slope[j]
            after = _search(objective, start, way, left)
            if after.value - start.value > _NEGLIGIBLE:
                move = after.at - start.at
                covariance, start = covariance + move.outer(move), after
        if start.value - reached < 10 * _NEGLIGIBLE:
            return start, covariance
