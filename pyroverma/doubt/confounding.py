"""How far an unmeasured confounder could move a plain adjustment.

The bound is from Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, *Long story short: omitted
variable bias in causal machine learning*.
"""

import math
from dataclasses import dataclass

from pyroverma.doubt.shortest import Allowance


@dataclass(frozen=True)
class Confounding:
    """`reach` is the root of the outcome's residual variance times the weights' mean square.

    `variance` is its sampling variance, and `shared` its covariance with the estimate.
    """

    reach: float
    variance: float
    shared: float

    def allowance(self, share: float) -> Allowance:
        factor = strength(share, share)
        own, cross = factor**2 * self.variance, 2 * factor * self.shared
        return Allowance(bias=factor * self.reach, at_ends=(own - cross, own + cross))


def strength(outcome: float, treatment: float) -> float:
    """The worst bias in units of the reach, from the shares that the confounder explains."""
    return math.sqrt(outcome * treatment / (1 - treatment)) if treatment < 1 else math.inf


def equal_share(factor: float) -> float:
    """The share, of both the outcome and the treatment, that has this `strength`."""
    return 2 / (1 + math.sqrt(1 + 4 / factor**2)) if factor else 0.0


def e_value(ratio: float) -> float:
    """Of a risk ratio, as in VanderWeele and Ding, *Sensitivity analysis in observational
    research: introducing the E-value*.

    >>> round(e_value(3.9), 2)
    7.26
    """
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))
