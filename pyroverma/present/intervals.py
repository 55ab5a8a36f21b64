"""Score intervals for risks, which stay honest when events are few."""

import math
from dataclasses import dataclass

import numpy as np

from pyroverma.present.means import Means


@dataclass(frozen=True, eq=False)
class Grain:
    """For each arm: `step` is what one more event would add to its risk, the inverse of the
    effective number at risk. `topped` is what was added to its variance, to bring it up to what
    the fitted hazards imply.
    """

    step: np.ndarray
    topped: np.ndarray | None = None

    def interval(self, arm: int, risk: float, variance: float, z: float) -> tuple[float, float]:
        """The score interval and the topping up both stand for events that did not happen. So
        they are not added: the end that is nearer one half goes as far as either takes it.
        """
        topped = 0.0 if self.topped is None else float(self.topped[arm])
        low, high = score_interval(risk, max(variance - topped, 0.0), self.step[arm], z)
        reach = z * math.sqrt(variance) * (topped > 0)
        if risk < 0.5:
            return low, min(max(high, risk + reach), 1.0)
        return max(min(low, risk - reach), 0.0), high


def score_interval(risk: float, variance: float, step: float, z: float) -> tuple[float, float]:
    """The risks p with (p − risk)² ≤ z² (variance + step [p(1 − p) − risk(1 − risk)]).

    For a plain proportion that is Wilson's interval.

    >>> [round(end, 4) for end in score_interval(0.0, 0.0, 1 / 200, 1.96)]
    [0.0, 0.0188]
    """
    curvature, lean = 1 + z**2 * step, z**2 * step * (0.5 - risk)
    half = math.sqrt(lean**2 + curvature * z**2 * variance)
    return max(risk + (lean - half) / curvature, 0.0), min(risk + (lean + half) / curvature, 1.0)


def risk_interval(
    means: Means, grain: Grain, places: tuple[int, ...], z: float
) -> tuple[float, float]:
    """For one arm's risk, or a difference of two. The arms' intervals are joined as in Zou and
    Donner, *Construction of confidence limits about effect measures*.
    """
    means = means.cautious
    arms = [means.difference((i,)) for i in places]
    risks = [min(max(arm.value, 0.0), 1.0) for arm in arms]
    seen = [means.variance(arm.slope) for arm in arms]
    ends = [grain.interval(i, risk, variance, z) for i, risk, variance in zip(places, risks, seen)]
    if len(places) == 1:
        return ends[0]
    shared = float(arms[0].slope @ means.covariance @ arms[1].slope)
    linked = shared / math.sqrt(seen[0] * seen[1]) if min(seen) > 1e-20 else 0.0

    def reach(first: float, second: float) -> float:
        return math.sqrt(max(first**2 + second**2 - 2 * linked * first * second, 0.0))

    center = arms[0].value - arms[1].value
    return (
        center - reach(risks[0] - ends[0][0], ends[1][1] - risks[1]),
        center + reach(ends[0][1] - risks[0], risks[1] - ends[1][0]),
    )
