"""The shortest honest interval, against a general optimiser and the folded normal."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from pyroverma.doubt.exposure import Exposure
from pyroverma.doubt.shortest import half_width, shortest

Z = stats.norm.ppf(0.975)


def exposure(slopes):
    """An efficient estimate of variance 1, and independent moments."""
    size, count = slopes.shape
    names = tuple(map(str, range(count)))
    return Exposure(names, names, 0.0, np.ones(size - 1), np.eye(size), slopes)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95, 0.9999])
@pytest.mark.parametrize("bias", [1e-6, 0.03, 0.4, 1, 3, 80])
def test_the_half_width_is_the_folded_normal_quantile(bias, level):
    found = half_width(2.0, 2 * bias, stats.norm.ppf((1 + level) / 2)) / 2
    assert stats.norm.cdf(found - bias) - stats.norm.cdf(-found - bias) == pytest.approx(level)


@pytest.mark.parametrize("seed", range(12))
def test_no_other_direction_gives_a_shorter_interval(seed):
    rng = np.random.default_rng(seed)
    moments, count = rng.integers(1, 5, 2)
    slopes, size = rng.normal(size=(1 + moments, count)), rng.exponential(1.0, count)
    slopes[0, 0] *= seed % 3 > 0
    slopes[1:, -1] *= seed % 4 > 0
    found = shortest(exposure(slopes), {str(j): one for j, one in enumerate(size)})

    def length(x):
        return half_width(math.sqrt(1 + x[:moments] @ x[:moments]), size @ x[moments:], Z)

    rows = np.block([[slopes[1:].T, np.eye(count)], [-slopes[1:].T, np.eye(count)]])
    within = optimize.LinearConstraint(rows, np.r_[slopes[0], -slopes[0]])
    start = np.r_[np.zeros(moments), abs(slopes[0])]
    best = optimize.minimize(length, start, constraints=within, tol=1e-10).fun
    assert half_width(math.sqrt(1 + found.added), found.bias, Z) == pytest.approx(best, rel=1e-4)


def test_a_constant_with_no_limit_is_cancelled_or_leaves_no_interval():
    slopes = np.array([[1.0, 2.0], [4.0, 4.0]])  # the data show only the sum of the two
    found = shortest(exposure(slopes), {"0": math.inf, "1": 0.1})
    assert (found.shift, found.added, found.bias) == pytest.approx((-1 / 4, 1 / 16, 0.1))
    assert shortest(exposure(slopes), {"0": math.inf, "1": math.inf}).bias == math.inf
    assert shortest(exposure(slopes[:1]), {"0": 0.5, "1": 0.1}).bias == pytest.approx(0.7)
