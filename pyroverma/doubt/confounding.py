"""How far an unmeasured confounder could move a plain adjustment.

The bound is from Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, *Long story short: omitted
variable bias in causal machine learning*. The estimate weights each person's outcome by α. The
bound's reach is σν, with σ² the outcome's residual variance and ν² = E[α²]. That is estimated as
E[2 m(α) − α²], where m(α) is the estimand with α in place of the outcome's regression, so that
errors in α cancel to first order.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyroverma.doubt.shortest import Allowance

_SHARES = ["outcome_share", "treatment_share"]


@dataclass(frozen=True)
class Confounding:
    """`reach` is the root of the outcome's residual variance times the weights' mean square.

    `variance` is its sampling variance, and `shared` its covariance with the estimate.
    """

    reach: float
    variance: float
    shared: float

    @staticmethod
    def of(means: np.ndarray, covariance: np.ndarray) -> "Confounding":
        """From the means of four terms of each person, and their sampling covariance: the
        estimate's influence function, the squared residual, m(α) and α².
        """
        estimate, residual, under, square = np.eye(4)
        weights = 2 * under - square
        if weights @ means <= 0:  # as a few wild weights can make it
            weights = square
        if not (reach := math.sqrt((residual @ means) * (weights @ means))):
            return Confounding(0.0, 0.0, 0.0)
        rate = ((residual @ means) * weights + (weights @ means) * residual) / (2 * reach)
        return Confounding(reach, rate @ covariance @ rate, estimate @ covariance @ rate)

    def allowance(self, share: float) -> Allowance:
        factor = strength(share, share)
        own, cross = factor**2 * self.variance, 2 * factor * self.shared
        return Allowance(bias=factor * self.reach, at_ends=(own - cross, own + cross))


def yardsticks(
    whole: tuple[float, float], without: Mapping[str, tuple[float, float]]
) -> pd.DataFrame:
    """What each covariate adds to the fit of the outcome and to ν², over what is left. The pairs
    are σ² and ν², with all of the covariates and `without` each.
    """
    residual, weights = np.array(list(without.values()), dtype=float).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        shares = np.column_stack([residual / whole[0], whole[1] / weights]) - 1
    table = pd.DataFrame(np.nan_to_num(shares).clip(0, 1), columns=_SHARES)
    table.insert(0, "covariate", list(without))
    return table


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
