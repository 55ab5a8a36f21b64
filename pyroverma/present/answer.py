"""The numbers of one result. `results` adds the ways to show them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyroverma.admg import ADMG
from pyroverma.ask.options import Options
from pyroverma.check.constraints import Checks
from pyroverma.check.overlap import Overlap
from pyroverma.doubt import edges
from pyroverma.doubt.shortest import Allowance, half_width, shortest
from pyroverma.errors import DataError, OptionError
from pyroverma.graph.identify import Functional
from pyroverma.present.intervals import risk_interval
from pyroverma.present.labels import Labels
from pyroverma.present.solved import Solved, adjustment_of


def quantile(level: float, df: float) -> float:
    """Of Student's t or the normal, for a two-sided interval."""
    if not 0 < level < 1:
        raise OptionError(f"The level of an interval lies between 0 and 1, not at {level!r}.")
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if math.isinf(df) else special.stdtrit(df, tail))


def _allowance(solved: Solved, slope: np.ndarray) -> Allowance:
    if not solved.doubt:
        return Allowance()
    first, share = next(iter(solved.doubt.items()))
    if (edge := edges.parse(first)).hidden:
        return adjustment_of(solved, edge).confounding(edge, slope).allowance(share)
    return shortest(solved.details.exposure(tuple(solved.doubt), slope), solved.doubt)


def derived(solved: Solved, places: tuple[int, ...], scale: str, n: float) -> dict[str, Any]:
    """The fields of an `Answer` that depend on which arms it compares, and how."""
    means = solved.means
    value, slope = means.derive(places, scale)
    variance = means.variance(slope)
    if not math.isfinite(value + variance):
        raise DataError(
            "The estimate is not finite. Check the data's overlap, or simplify the nuisance models."
        )
    allowance, stretch = _allowance(solved, slope), 1.0
    variance += allowance.added
    if scale != "difference":  # a ratio moves on its logarithm
        stretch = math.exp(min(max(allowance.shift / value, -300), 300))
        value *= stretch
    elif allowance.shift:
        value += allowance.shift
        value = min(max(value, 1.0 - len(places)), 1.0) if solved.curve else value
    real = variance > 1e-11 * float(slope @ slope) / n  # more than rounding
    ours = means.cautious.variance(slope) + allowance.added  # capping weights earns no gain
    theirs = solved.reference.variance(slope) if solved.reference else ours
    return {
        "estimate": value,
        "se": stretch * variance**0.5,
        "max_bias": stretch * allowance.bias,
        "df": float(means.df[slope != 0].min(initial=np.inf)),
        "gain": 100 * (theirs / ours - 1) if real else 0.0,
        "levels": tuple(solved.subject.arms[i].label for i in places),
        "scale": scale,
        "functional": solved.details.functional(places[0]),
        "equation_residual": None if solved.residuals is None else float(slope @ solved.residuals),
        "_solved": solved,
        "_places": places,
        "_slope": slope,
        "_allowance": allowance,
    }


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    estimate: float
    se: float
    n: float
    df: float
    gain: float
    reference: str | None
    method: str
    treatment: str | tuple[str, ...]
    outcome: str
    levels: tuple[Any, ...]
    scale: str
    inference: str
    inference_details: str
    nuisance: str
    basis: str | None
    dropped: int
    checks: Checks
    overlap: Overlap
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _graph: ADMG | Callable[[], ADMG]
    functional: Functional | None
    options: Options
    equation_residual: float | None
    lost: Mapping[str, float]
    _held_out: tuple[dict[str, Any], ...]
    _solved: Solved
    _places: tuple[int, ...]
    _slope: np.ndarray
    subgroup: Mapping[str, Any] = field(default_factory=dict)
    max_bias: float = 0.0
    _allowance: Allowance = field(default_factory=Allowance)

    @property
    def graph(self) -> ADMG:
        """A cohort's is large, and is unrolled when it is asked for."""
        return self._graph() if callable(self._graph) else self._graph

    @property
    def doubt(self) -> Mapping[str, float]:
        """The size of each doubt that the interval allows for."""
        return self._solved.doubt

    @property
    def _labels(self) -> Labels:
        return self._solved.subject.labels

    def _doubting(self, doubt: Mapping[str, float]) -> Self:
        """With other doubts in place of its own."""
        solved = replace(self._solved, doubt=doubt)
        if solved.means is solved.reference and solved.reference_details is None:
            raise OptionError("The g-formula's sensitivity is not kept. Ask that of the estimate.")
        options = replace(self.options, doubt=doubt or None)
        return replace(self, options=options, **derived(solved, self._places, self.scale, self.n))

    @property
    def _adapted(self) -> bool:
        """Whether a doubt has changed the estimator."""
        return bool(self._allowance.shift or self._allowance.added)

    def _of(self, places: tuple[int, ...], scale: str = "difference") -> Self:
        return replace(self, **derived(self._solved, places, scale, self.n))

    def _defined(self, places: tuple[int, ...], scale: str) -> Self | None:
        """As `_of`, but None for a ratio that is undefined at this point of a curve."""
        solved = self._solved
        if solved.curve and scale != "difference" and not solved.defines(places, scale):
            return None
        return self._of(places, scale)

    def _linear(self) -> tuple[float, float]:
        """The centre and the spread of the interval, on the scale where it is symmetric."""
        spare = self._solved.means.spare
        se = self.se if spare is None else math.sqrt(self.se**2 + self._slope**2 @ spare)
        if self.scale == "difference":
            return self.estimate, se
        return math.log(self.estimate), se / self.estimate

    def _within(self, multiple: float) -> tuple[float, float]:
        if self.max_bias or self._adapted:
            return self._within_doubt(multiple)
        center, se = self._linear()
        low, high = center - multiple * se, center + multiple * se
        if self.scale != "difference":
            return math.exp(low), math.exp(min(high, 700))
        if self._solved.grain is not None:
            return risk_interval(self._solved.means, self._solved.grain, self._places, multiple)
        if self._solved.curve:
            return max(low, 1.0 - len(self.levels)), min(high, 1.0)
        return low, high

    def _within_doubt(self, multiple: float) -> tuple[float, float]:
        """Each side of the plain interval, lengthened by the added variance and the worst bias."""
        solved, allowance, ratio = self._solved, self._allowance, self.scale != "difference"
        plain, slope = solved.means.derive(self._places, self.scale)
        sides = [solved.means.cautious.variance(slope)] * 2
        if solved.grain is not None and not ratio and multiple > 0:
            ends = risk_interval(solved.means, solved.grain, self._places, multiple)
            sides = [((end - plain) / multiple) ** 2 for end in ends]
        below, above = (
            half_width(max(side + allowance.added + own, 0.0) ** 0.5, allowance.bias, multiple)
            for side, own in zip(sides, allowance.at_ends)
        )
        if ratio:
            stretch = math.exp(above / plain) if above < 300 * plain else math.inf
            return self.estimate * math.exp(-below / plain), self.estimate * stretch
        low, high = self.estimate - below, self.estimate + above
        if solved.curve or solved.grain is not None:
            return max(low, 1.0 - len(self.levels)), min(high, 1.0)
        return low, high

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval. With `doubt=`, it holds for all effects within the doubt."""
        return self._within(quantile(level, self.df))

    @property
    def p_value(self) -> float:
        """Two-sided, against 0, or against 1 for a ratio."""
        center, se = self._linear()
        if se == 0:
            return float(abs(center) < 1e-12)
        z = -abs(center / se)
        scored = self._solved.grain is not None and self.scale == "difference"
        if self.max_bias or (scored and len(self.levels) == 2):
            z = -self._multiple_to_zero()
        return 2 * float(special.ndtr(z) if math.isinf(self.df) else special.stdtr(self.df, z))

    def _multiple_to_zero(self) -> float:
        """The normal quantile at which the interval first holds no effect."""
        null = float(self.scale != "difference")

        def beyond(multiple: float) -> float:
            low, high = self._within(multiple)
            return max(low - null, null - high)

        most = 40.0  # whose tail is below the least float
        if beyond(0.0) <= 0:
            return 0.0
        return most if beyond(most) > 0 else float(optimize.brentq(beyond, 0.0, most))

    @property
    def efficiency(self) -> float:
        """The gain as a multiple of the sample size."""
        return 1 + self.gain / 100

    @property
    def g_formula(self) -> Self | None:
        """For a policy, the estimate that does without the constraints."""
        solved = self._solved
        if self.reference != "g-formula" or solved.reference is None:
            return None
        grain = solved.reference_grain or solved.grain
        plain = replace(solved, means=solved.reference, residuals=None, grain=grain)
        own = solved.reference_details
        plain = replace(plain, details=own or solved.details, doubt=solved.doubt if own else {})
        changes = derived(plain, self._places, self.scale, self.n)
        return replace(self, method=self.reference, basis=None, **changes)

    def _world(self, place: int) -> str:
        subject = self._solved.subject
        arm = subject.arms[place]
        return (
            ", ".join(f"{a}={arm.label}" for a in subject.treatments)
            if arm.is_level
            else str(arm.label)
        )

    @property
    def estimand(self) -> str:
        """What is estimated, in potential outcomes."""
        event = self.options.event
        among = "".join(f" | {a}={level}" for a, level in (self.options.among or {}).items())
        outcomes = (f"{self.outcome}({self._world(place)})" for place in self._places)
        means = [
            f"E[{y}{among}]" if event is None else f"P[{y} = {event}{among}]" for y in outcomes
        ]
        if self.scale == "odds_ratio":
            means = [f"odds {mean}" for mean in means]
        return (" − " if self.scale == "difference" else " / ").join(means)

    @cached_property
    def columns(self) -> pd.DataFrame:
        """How each column was read: its role, its kind, its levels or range, and why."""
        return self._solved.details.columns()

    @property
    def arms(self) -> pd.DataFrame:
        """For each arm, the rows that followed it, their crude mean, and the adjusted mean."""
        rows, known = self._solved.rows, np.isfinite(self._solved.means.arms)
        found = []
        for label, i in zip(self.levels, self._places):
            own = self._of((i,)) if known[i] else None
            adjusted = (np.nan,) * 3 if own is None else (own.estimate, *own.ci())
            found.append((label, rows.rows[i], rows.means[i], *adjusted))
        return pd.DataFrame(
            found, columns=["arm", "rows", "crude", "adjusted", "ci_low", "ci_high"]
        )

    @property
    def crude(self) -> float:
        """The same contrast of the arms' observed means, with no adjustment."""
        means = np.array([self._solved.rows.means[i] for i in self._places])
        if self.scale == "difference":
            return float(means[0] - means[1:].sum())
        with np.errstate(all="ignore"):
            means = means / (1 - means) if self.scale == "odds_ratio" else means
            return float(means[0] / means[1])

    @cached_property
    def influence(self) -> np.ndarray:
        """The centred influence function at each row that was used, in the data's order."""
        if self._adapted:
            raise OptionError("influence is kept for the plain estimator. Leave out doubt=.")
        return self._solved.details.influence() @ self._slope

    @cached_property
    def nuisance_values(self) -> pd.DataFrame:
        """The fitted probabilities, densities and means at each row, after any clipping."""
        return self._solved.details.nuisance_values()

    @cached_property
    def fixing_weights(self) -> pd.DataFrame:
        """p(v) / p(v | past) at each row, for each vertex that is fixed or intervened on.

        With `among=`, that treatment's weights are toward those people, who each have 1.
        """
        return self._solved.details.fixing_weights()

    @property
    def nuisance_fit(self) -> pd.DataFrame:
        """Each cross-fitted nuisance's loss on held-out rows, beside that of a constant."""
        return pd.DataFrame(self._held_out, columns=["column", "metric", "held_out", "baseline"])

    def balance(self) -> pd.DataFrame:
        """The standardised difference between the treatment groups in each covariate, `before`
        and `after` weighting by the inverse of the treatment's fitted probability.
        """
        return self._solved.details.balance(self._places)

    def visits(self) -> pd.DataFrame:
        """After each treatment and loss: how many still follow each policy, the mean and the
        largest of their cumulative weights, and their effective number.
        """
        found = self._solved.details.visits()
        return found[found.policy.isin(self.levels)].reset_index(drop=True)


def correlation(answers: list[Any]) -> np.ndarray | None:
    """Of estimates from the same rows, by their influence functions. None on Dask, and where
    a doubt has changed the estimators.
    """
    if any(e._adapted for e in answers):
        return None
    details = {id(e._solved.details): e._solved.details for e in answers}
    units = {key: one.by_unit() for key, one in details.items()}
    if any(one is None for one in units.values()):
        return None
    each = np.column_stack([units[id(e._solved.details)] @ e._slope for e in answers])
    each = each / np.linalg.norm(each, axis=0).clip(1e-300)
    found = each.T @ each
    np.fill_diagonal(found, 1)
    return found
