"""Risk curves: keeping them curves, and their simultaneous bands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special
from sklearn.isotonic import isotonic_regression

from pyroverma.present.answer import Answer, correlation, quantile
from pyroverma.present.means import Means

_DRAWS = 100_000


def monotone(curve: Sequence[Means], survival: bool) -> list[Means]:
    """The nearest risks that lie in [0, 1] and do not fall; or chances of survival, which do not
    rise. This cannot move a curve away from the truth (Westling, van der Laan and Carone,
    *Correcting an estimator of a multivariate monotone function with isotonic regression*), so the
    standard errors stand.
    """
    risks = np.array([means.arms for means in curve])
    if not np.isfinite(risks).all():
        return list(curve)
    kept = np.array(
        [isotonic_regression(arm, y_min=0, y_max=1, increasing=not survival) for arm in risks.T]
    ).T
    return [m if (new == old).all() else m.moved_to(new) for m, new, old in zip(curve, kept, risks)]


def simultaneous(curve: Sequence[Answer], level: float) -> list[tuple[float, float]]:
    """Intervals that all hold at once, from the law of the largest z-score."""
    linked = correlation(list(curve))
    pointwise = level ** (1 / len(curve))  # Šidák's bound, which holds at any correlation
    if linked is not None:
        size, vectors = np.linalg.eigh(linked)
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(curve)))
        largest = abs(draws @ (vectors * size.clip(0) ** 0.5).T).max(1)
        pointwise = max(level, 2 * special.ndtr(np.quantile(largest, min(level, 1))) - 1)
    return [e._within(quantile(pointwise, e.df)) for e in curve]


def banded(curves: dict[str, list[Answer]], level: float) -> pd.DataFrame:
    quantile(level, np.inf)  # for its error
    rows = [
        (name, e.outcome, e.estimate, e.se, *e.ci(level), *band)
        for name, curve in curves.items()
        for e, band in zip(curve, simultaneous(curve, level))
    ]
    names = ["curve", "outcome", "estimate", "se", "ci_low", "ci_high", "band_low", "band_high"]
    return pd.DataFrame(rows, columns=names)
