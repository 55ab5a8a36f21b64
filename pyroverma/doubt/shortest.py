"""The estimator with the shortest interval that holds for all effects within the doubt.

After Armstrong and Kolesár, *Sensitivity analysis using approximate moment condition models*.
Subtracting u'm from the estimate, for whitened moments m with slopes Z, turns the slopes s of
its bias into s − Z'u, at a cost in variance. The worst bias is Σ size × |s − Z'u|.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyroverma.doubt.exposure import Exposure

_RIDGE = 1e-10  # keeps the path unique where the data cannot tell constants apart
_CANCELLED = 1e-5  # the share of a slope that rounding and the ridge may leave
_POINTS, _ZOOMS = 33, 3


@dataclass(frozen=True)
class Allowance:
    """What a doubt does to an estimate: it moves by `shift`, and its variance grows by `added`.

    `bias` is the worst bias. Where that is itself estimated, `at_ends` is the further variance
    of the estimate less it, and of the estimate plus it.
    """

    shift: float = 0.0
    added: float = 0.0
    bias: float = 0.0
    at_ends: tuple[float, float] = (0.0, 0.0)


def beyond_bias(bias: np.ndarray | float, z: float) -> np.ndarray:
    """c such that |N(bias, 1)| exceeds bias + c as often as |N(0, 1)| exceeds z.

    >>> [round(float(beyond_bias(bias, 1.96)), 3) for bias in (0, 1, 50)]
    [1.96, 1.646, 1.645]
    """
    bias, tail = np.minimum(bias, 50.0), math.log(2) + special.log_ndtr(-z)
    c = np.maximum(z - bias, -special.ndtri_exp(min(tail, -1e-300)))
    for _ in range(6):  # Newton's method on the tail's logarithm, which is nearly linear
        far = c + 2 * bias
        own = np.logaddexp(special.log_ndtr(-c), special.log_ndtr(-far))
        density = np.logaddexp(-(c**2) / 2, -(far**2) / 2) - math.log(2 * math.pi) / 2
        c = c + (own - tail) * np.exp(own - density)
    return c


def half_width(se: float, bias: float, z: float) -> float:
    """Of the interval that covers as ± z se would, though the bias be as large as `bias`."""
    return bias + se * float(beyond_bias(bias / se, z)) if se and bias else bias + z * se


_BIASES = np.linspace(0, 3, 3001)
_AT_95 = beyond_bias(_BIASES, float(special.ndtri(0.975)))


def shortest(exposure: Exposure, doubt: Mapping[str, float]) -> Allowance:
    """For the 95% interval. The moments serve to lessen the bias, and never the variance, so
    the result departs from the plain one gradually as the doubt grows.
    """
    size = np.array([doubt[edge] for edge in exposure.edges], dtype=float)
    moments, variance = exposure.whitened, float(exposure.covariance[0, 0])
    s, z, size = exposure.slopes[0, size > 0], moments.slopes[:, size > 0], size[size > 0]
    free, knots = np.isinf(size), _path(s, z, size)

    def judged(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = abs(s - u @ z)
        rounding = _CANCELLED * (abs(s).max(initial=0) + abs(u) @ abs(z[:, free]))
        bounded = (left[:, free] <= rounding).all(1)
        added = ((u - 2 * moments.shared) * u).sum(1).clip(0)
        return added, np.where(bounded, left[:, ~free] @ size[~free], np.inf)

    places = np.arange(len(knots), dtype=float)
    for _ in range(1 + _ZOOMS * (len(knots) > 1)):
        u = _between(knots, places)
        added, bias = judged(u)
        se = np.sqrt(variance + added).clip(1e-150)
        best = int(np.argmin(bias + se * np.interp(bias / se, _BIASES, _AT_95)))
        places = np.linspace(places[max(best - 1, 0)], places[min(best + 1, len(u) - 1)], _POINTS)
    if math.isinf(bias[best]):
        return Allowance(bias=math.inf)
    return Allowance(-float(u[best] @ moments.values), float(added[best]), float(bias[best]))


def _between(knots: np.ndarray, places: np.ndarray) -> np.ndarray:
    below = places.astype(int)
    share = (places - below)[:, None]
    return (1 - share) * knots[below] + share * knots[np.minimum(below + 1, len(knots) - 1)]


def _path(s: np.ndarray, z: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The corners, (knot, moment), of the least |u| for each worst bias.

    By duality u = Zγ, where γ minimises |Zγ|²/2 − s'γ within |γ| ≤ t × size. That is piecewise
    linear in t, as a lasso's path is. A general solver would take a call for each t.
    """
    norm = np.linalg.norm(z, axis=0)
    seen = norm > 0
    if not seen.any():
        return np.zeros((1, len(z)))
    s, z, size = s[seen] / norm[seen], z[:, seen] / norm[seen], size[seen] * norm[seen]
    gram = z.T @ z + _RIDGE * np.eye(len(s))
    limited = np.isfinite(size)
    size = np.where(limited, size, 0.0) / size[limited].max(initial=1e-300)
    held, t = limited.copy(), 0.0
    start, _ = _segment(gram, s, held, size)
    knots = [z @ start]
    sign = np.where(s - gram @ start < 0, -1.0, 1.0)
    for _ in range(10 * len(s)):  # any u gives an honest interval, so stopping early is safe
        start, rate = _segment(gram, s, held, sign * size)
        # A held constant is let go when its slope is cancelled. A loose one is caught by its limit.
        sign = np.where(held, sign, np.sign(rate))
        room = np.where(held, sign * (s - gram @ start), -sign * start)
        closing = np.where(held, sign * (gram @ rate), abs(rate) - size)
        when = np.divide(room, closing, out=np.full(len(s), np.inf), where=closing > 1e-14 * size)
        when = np.where(limited, when.clip(t), np.inf)
        if math.isinf(when.min()):
            break
        if when.min() > t * (1 + 1e-9):
            t = when.min()
            knots.append(z @ (start + t * rate))
        held[when.argmin()] ^= True
    return np.array(knots)


def _segment(
    gram: np.ndarray, s: np.ndarray, held: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """γ = start + t × rate, while the same constants are `held` at t × limit."""
    start, rate, loose = np.zeros(len(s)), np.where(held, limit, 0.0), ~held
    sides = np.column_stack([s[loose], -gram[loose] @ rate])
    start[loose], rate[loose] = np.linalg.solve(gram[loose][:, loose], sides).T
    return start, rate
