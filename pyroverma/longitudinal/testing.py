"""Tests of what the gains assume, pooled over the visits, and what those tests could have found."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyroverma.check.constraints import Check, Checks
from pyroverma.errors import ConstraintWarning, Notice, listing
from pyroverma.longitudinal.moments import Forgotten, Moment
from pyroverma.longitudinal.quantities import Estimator
from pyroverma.solve.statistics import CLEAR_REJECTION

_POWER = 0.8
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Claim:
    """An independence that holds at every visit."""

    text: str
    is_verma: bool = False
    fixed: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return self.text


def _cause(key: Forgotten) -> str:
    return key.cause if key.lag is None else f"{key.cause}[t{f'-{key.lag}' * bool(key.lag)}]"


def _claims(estimator: Estimator) -> dict[Claim, list[Moment]]:
    tally, found = estimator.tally, dict[Claim, list[Moment]]()
    for key, moment in tally.tests.items():
        claim = Claim(f"{key.response}[t] ⊥ {_cause(key)} | the recent past")
        found.setdefault(claim, []).append(moment)
    for edge in tally.reading.borrowed:
        own = [(c, moment) for c, moment in tally.effects.items() if c.edge == edge]
        if own:
            slope = sum(moment.slopes[c.name] for c, moment in own)
            values, least = sum(m.values for _, m in own), sum(m.least for _, m in own)
            found[Claim(f"no edge {edge}", True)] = [Moment(np.asarray(values), least, {"": slope})]
    return found


def _chi_square(means: np.ndarray, covariance: np.ndarray, df: float) -> tuple[float, int]:
    """With few clusters it is Hotelling's statistic, moved to the χ² of the same p-value."""
    spread = np.sqrt(covariance.diagonal())
    real = spread > _RANK_TOLERANCE
    means, scale = means[real] / spread[real], np.outer(spread[real], spread[real])
    size, vectors = np.linalg.eigh(covariance[np.ix_(real, real)] / scale)
    kept = size > _RANK_TOLERANCE
    statistic, rank = float(np.square(means @ vectors[:, kept]) @ (1 / size[kept])), int(kept.sum())
    if not rank or rank >= df:
        return 0.0, 0
    if np.isfinite(df):
        spare = df - rank + 1
        p = special.fdtrc(rank, spare, statistic * spare / (rank * df))
        statistic = float(special.chdtri(rank, max(p, 1e-300)))
    return statistic, rank


def _reach(estimator: Estimator, claims: dict[Claim, list[Moment]]) -> Iterator[str]:
    """The least effects on the outcome that would usually have brought a warning."""
    alone = CLEAR_REJECTION / max(len(claims), 1)
    multiple = special.ndtri(_POWER) - special.ndtri(alone / 2)
    for claim, moments in claims.items():
        if len(moments) == 1 and (slope := abs(moments[0].slopes.get("", 0.0))) > 1e-6:
            variance = estimator.moments(moments, np.zeros((estimator.tally.n, 0)))[1].item()
            yield f"{multiple * variance**0.5 * estimator.total / slope:.2g} against {claim}"


def checks_of(estimator: Estimator) -> Checks:
    claims, df = _claims(estimator), estimator.units.df
    every = [moment for moments in claims.values() for moment in moments]
    means, covariance = estimator.moments(every, np.zeros((estimator.tally.n, 0)))
    checks, start = [], 0
    for claim, moments in claims.items():
        own = slice(start, start := start + len(moments))
        checks.append(Check(claim, *_chi_square(means[own], covariance[own, own], df)))
    notes = []
    if sizes := list(_reach(estimator, claims)):
        what = "a visit's hazard" if estimator.tally.reading.roles.event else "the outcome's mean"
        notes.append(
            f"The tests had an {_POWER:.0%} chance of warning of a constant effect on {what}, for "
            f"each level or standard deviation, of: {listing(sizes, 4, '; ')}. Smaller effects can "
            "pass, and still bias the estimate."
        )
    return Checks(tuple(checks), *_chi_square(means, covariance, df), False, tuple(notes))


def complaints(checks: Checks, memory: int | None) -> list[Notice]:
    if not (rejected := checks.rejected):
        return []
    named = listing((f"{c.constraint} (p = {c.p_value:.2g})" for c in rejected), 3, "; ")
    assumed, cure = "the graph as drawn", "Draw the edge, or pass method='g-formula'"
    if memory is not None:
        assumed, cure = f"memory={memory}", f"Try memory={memory + 1}, or leave memory= out"
    text = f"The data reject {named}. The estimate assumes {assumed}, and may be biased."
    text += f" {cure}. A poorly fitting nuisance model can also cause this."
    return [Notice(text, ConstraintWarning)]
