"""The best of several policies, allowing for its having been chosen as the best."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from pyroverma.errors import OptionError, listing
from pyroverma.markup import html_block
from pyroverma.present import export, wording
from pyroverma.present.answer import Answer, correlation, quantile
from pyroverma.present.rounding import number

_DRAWS = 40_000
_SPARE = 0.1  # the share of the error rate that goes to the simultaneous interval


def prices(costs: Mapping[str, float] | None, lowest: bool) -> tuple[tuple[str, float], ...]:
    """Each column's cost, with the sign that counts against a policy."""
    if not isinstance(costs, Mapping | None):
        raise OptionError("costs= gives each column its cost, as in {'test[t]': 0.002}.")
    for column, cost in (costs or {}).items():
        if isinstance(cost, bool) or not isinstance(cost, Real) or not math.isfinite(cost):
            raise OptionError(f"The cost of {column} must be a number, not {cost!r}.")
    return tuple((c, float(cost if lowest else -cost)) for c, cost in (costs or {}).items() if cost)


class Chosen(float):
    """The chosen policy's value, which also has its `.se` and `.ci()`."""

    _best: Best

    @property
    def estimate(self) -> float:
        return float(self)

    @property
    def se(self) -> float:
        return self._best.se

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        return self._best.ci(level)


class Best:
    """What `.best` returns: the winner's `name`, its `estimate` and `ci()`, and the `contenders`.

    The estimate and the interval are the hybrid ones of Andrews, Kitagawa and McCloskey
    (*Inference on winners*). The contenders are Hsu's (*Constrained simultaneous confidence
    intervals for multiple comparisons with the best*).
    """

    def __init__(self, answers: Sequence[Answer], lowest: bool) -> None:
        self._answers, self.lowest, self._sign = list(answers), lowest, -1.0 if lowest else 1.0
        self._gains = self._sign * np.array([e.estimate for e in answers])
        self._place = int(self._gains.argmax())
        self._winner = answers[self._place]
        self.name, self.se = self._winner.levels[0], self._winner.se
        self._linked = correlation(self._answers)

    @cached_property
    def _draws(self) -> np.ndarray:
        """(draw, policy): errors in standard errors. Independence stands in for the unknown."""
        count = len(self._answers)
        size, vectors = np.linalg.eigh(np.eye(count) if self._linked is None else self._linked)
        return (
            np.random.default_rng(0).normal(size=(_DRAWS, count))
            @ (vectors * size.clip(0) ** 0.5).T
        )

    @cached_property
    def _plainly_linked(self) -> np.ndarray | None:
        """Under a doubt, the correlation of the plain estimates stands in."""
        if self._linked is not None:
            return self._linked
        return correlation([e._doubting({}) for e in self._answers])

    def _multiple(self, largest: np.ndarray, level: float) -> float:
        """The quantile of the `largest` of some z-scores, on the scale of Student's t."""
        z = max(float(np.quantile(largest, level)), 0.01)
        return quantile(min(2 * special.ndtr(z) - 1, 1 - 1e-12), self._winner.df)

    def _limits(self) -> tuple[float, float]:
        """Between which z-scores of its own the winner would still have won."""
        assert self._plainly_linked is not None
        se = np.array([e.se for e in self._answers])
        # The rate of each lead, in the winner's z-score.
        rate = self.se - self._plainly_linked[self._place] * se
        lead = self._gains[self._place] - self._gains
        real = abs(rate) > 1e-9 * self.se
        edge = -lead[real] / rate[real]
        return edge[rate[real] > 0].max(initial=-np.inf), edge[rate[real] < 0].min(initial=np.inf)

    def _error(self, tail: float, spare: float) -> float:
        """The error, in standard errors, that puts the estimate at that quantile of its law."""
        reach, (low, high) = float(np.quantile(abs(self._draws).max(1), 1 - spare)), self._limits()

        def excess(z: float) -> float:
            ends = max(low + z, -reach), min(high + z, reach)
            return (stats.truncnorm.cdf(z, *ends) if ends[0] < ends[1] else float(z > 0)) - tail

        inside = reach - 1e-9
        if excess(-inside) >= 0 or excess(inside) <= 0:
            return -reach if excess(-inside) >= 0 else reach
        return float(optimize.brentq(excess, -inside, inside, xtol=1e-6))

    def _end(self, error: float) -> float:
        """The value that the winner's own interval reaches with that error."""
        multiple = quantile(
            min(max(2 * special.ndtr(abs(error)) - 1, 1e-12), 1 - 1e-12), self._winner.df
        )
        return self._winner._within(multiple)[int(error * self._sign < 0)]

    @property
    def _is_conditioned(self) -> bool:
        """A doubt's bias could decide the winner, so then all intervals must hold at once."""
        return (
            self._linked is not None and self.se > 0 and not any(e.max_bias for e in self._answers)
        )

    @cached_property
    def estimate(self) -> Chosen:
        """As likely to lie above the chosen policy's true value as below it."""
        value = self._winner.estimate
        if self._plainly_linked is not None and self.se > 0:
            error = self._error(0.5, _SPARE * 0.05)
            shifted = value - self._sign * error * self.se
            value = self._end(error) if self._is_conditioned else np.clip(shifted, *self.ci())
        found = Chosen(value)
        found._best = self
        return found

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        """An interval for the true value of whichever policy is chosen."""
        quantile(level, np.inf)  # for its error
        if not self._is_conditioned:
            return self._winner._within(self._multiple(abs(self._draws).max(1), level))
        spare = _SPARE * (1 - level)
        tail = (1 - level - spare) / (1 - spare) / 2
        low, high = sorted(self._end(self._error(q, spare)) for q in (tail, 1 - tail))
        return low, high

    def _is_beaten(self, i: int) -> bool:
        e, others = self._answers[i], [j for j in range(len(self._answers)) if j != i]
        errors = self._draws * [one.se for one in self._answers]
        gaps = errors[:, others] - errors[:, [i]]
        multiple = self._multiple((gaps / gaps.std(0).clip(1e-300)).max(1), 0.95)
        if self._linked is None:
            multiple = quantile(1 - 0.1 / max(len(others), 1.01), e.df)
        ahead = (j for j in others if self._gains[j] > self._gains[i] + 1e-12)
        ends = (e._of((*self._answers[j]._places, *e._places))._within(multiple) for j in ahead)
        return any(high < 0 if self.lowest else low > 0 for low, high in ends)

    @cached_property
    def contenders(self) -> tuple[Any, ...]:
        """Those that the data cannot rule out, in order. They hold the best 95% of the time."""
        order = np.argsort(-self._gains, kind="stable")
        kept = (i for i in order if i == self._place or not self._is_beaten(i))
        return tuple(self._answers[i].levels[0] for i in kept)

    def to_frame(self) -> pd.DataFrame:
        """Each policy's own estimate, best first, with no allowance for the choosing."""
        rows = [(e.estimate, e.se, *e.ci(), e.levels[0] in self.contenders) for e in self._answers]
        names = pd.Index([e.levels[0] for e in self._answers], name="policy", tupleize_cols=False)
        frame = pd.DataFrame(rows, names, ["estimate", "se", "ci_low", "ci_high", "contender"])
        return frame.sort_values("estimate", ascending=self.lowest, kind="stable")

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return {
            "format_version": export.FORMAT_VERSION,
            "name": export.plain(self.name),
            "quantity": wording.quantity(self._winner),
            "lowest": self.lowest,
            "estimate": float(self.estimate),
            **dict(zip(("ci_low", "ci_high"), map(export.plain, self.ci()))),
            "contenders": list(map(export.plain, self.contenders)),
            "policies": export.records(self.to_frame().reset_index()),
            "sentence": self.sentence(),
        }

    def sentence(self) -> str:
        value, low, high = (number(x, self.se) for x in (self.estimate, *self.ci()))
        rivals = listing((f"“{name}”" for name in self.contenders[1:]), 12)
        return (
            f"“{self.name}” has the {'least' if self.lowest else 'highest'} "
            f"{wording.quantity(self._winner)}. Allowing for its having been chosen, that is "
            f"{value} (95% interval {low} to {high}). "
            + (f"The data cannot rule out {rivals}." if rivals else "The data rule out the others.")
        )

    def summary(self) -> str:
        table = self.to_frame().to_string(float_format=lambda x: number(x, self.se))
        warned = [textwrap.fill(f"WARNING: {text}", 96) for text in self._winner.warnings]
        return "\n".join([textwrap.fill(self.sentence(), 96), "", table, *warned])

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())
