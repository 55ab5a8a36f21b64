"""Risk curves: keeping them curves, and their simultaneous bands."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.present.answer import Answer, correlation, quantile
from pyroverma.present.means import Means

_DRAWS = 100_000


def rising(risks: np.ndarray) -> np.ndarray:
    """(visit, arm). A risk is raised to the one before, so no visit moves an earlier one."""
    return np.maximum.accumulate(risks.clip(0, 1))


def monotone(curve: Sequence[Means], survival: bool) -> list[Means]:
    """Risks that lie in [0, 1] and do not fall; or chances of survival, which do not rise."""
    risks = np.array([means.arms for means in curve])
    if not np.isfinite(risks).all():
        return list(curve)
    kept = 1 - rising(1 - risks) if survival else rising(risks)
    return [
        m if np.allclose(new, old, 0, 1e-15) else m.moved_to(new)
        for m, new, old in zip(curve, kept, risks)
    ]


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
