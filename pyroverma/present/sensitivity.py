"""A result's interval as the doubt about one edge grows."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from pyroverma.doubt import confounding, edges
from pyroverma.doubt.edges import Edge
from pyroverma.errors import OptionError
from pyroverma.markup import html_block
from pyroverma.present import display, stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.export import FORMAT_VERSION, plain, records
from pyroverma.present.solved import adjustment_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = 20
_PER_SD = 0.91  # VanderWeele and Ding's log risk ratio for a difference of one standard deviation
_MOST_MARKS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `.sensitivity(edge)` returns. Doubts about other edges stay as they were given."""

    _answer: Answer
    _edge: Edge
    _sizes: tuple[float, ...] | None
    null: float | None

    @staticmethod
    def of(e: Answer, text: str, sizes: Iterable[float] | None, null: float | None) -> Sensitivity:
        edge = edges.parse(text)
        if sizes is not None:
            listed = sizes if isinstance(sizes, Iterable) else [sizes]
            sizes = tuple(sorted(edges.size_of(edge, size) for size in listed))
        if null is None and len(e.levels) == 2:
            null = float(e.scale != "difference")
        if null is not None and e.scale != "difference" and null <= 0:
            raise OptionError(f"null= must be positive for a ratio, not {null!r}.")
        found = Sensitivity(e, edge, sizes, null)
        found.at(0.0)  # for its errors
        return found

    @property
    def edge(self) -> str:
        return str(self._edge)

    def _doubt(self, size: float) -> dict[str, float]:
        others = {edge: own for edge, own in self._answer.doubt.items() if own}
        return edges.sizes(others | {self.edge: size})

    def at(self, size: float) -> Any:
        """The result with that much doubt about the edge."""
        return self._answer._doubting(self._doubt(size))

    def _short_of_null(self, size: float) -> float:
        assert self.null is not None
        low, high = self.at(size).ci()
        return max(low - self.null, self.null - high, -1e300)

    @cached_property
    def _unit(self) -> float:
        """The size at which the plain estimate's worst bias is one standard error."""
        e = self._answer._doubting({})
        if self._edge.hidden:
            return confounding.equal_share(e.se / max(self._reach, 1e-150))
        slopes = e._solved.details.exposure((self.edge,), e._slope).slopes[0]
        return (e.se or 1.0) / (float(abs(slopes).sum()) or 1.0)

    @cached_property
    def tipping_point(self) -> float | None:
        """The least doubt at which the 95% interval holds `null`: 0 if it does already, and
        infinite if it never does. None for one arm's mean, unless `null=` was given.
        """
        if self.null is None:
            return None
        if self._short_of_null(0.0) <= 0:
            return 0.0
        below = 0.0
        for size in self._unit * 2.0 ** np.r_[-2:6, 6:21:2]:
            size = size / (1 + size) if self._edge.hidden else size
            if self._short_of_null(size) <= 0:
                return float(optimize.brentq(self._short_of_null, below, size, xtol=1e-7 * size))
            below = size
        return math.inf

    @cached_property
    def _table(self) -> pd.DataFrame:
        sizes = self._sizes
        if sizes is None:
            marks = (self.tipping_point or 0.0, self._answer.doubt.get(self.edge, 0.0))
            most = max(6 * self._unit, *(1.5 * size for size in marks if size < math.inf))
            most = min(most, (1 + max(marks)) / 2, 0.999) if self._edge.hidden else most
            sizes = tuple(np.linspace(0, most, _STEPS + 1))
        found = ((size, self.at(size)) for size in sizes)
        rows = [(size, e.estimate, e.se, e.max_bias, *e.ci()) for size, e in found]
        names = ["doubt", "estimate", "se", "max_bias", "ci_low", "ci_high"]
        return pd.DataFrame(rows, columns=names)

    def to_frame(self) -> pd.DataFrame:
        """For each size of doubt: the estimate, its worst bias and its 95% interval."""
        return self._table.copy()

    def _require_hidden(self, what: str) -> None:
        if not self._edge.hidden:
            raise OptionError(
                f"{what} is for unmeasured confounding, as in .sensitivity('A <-> Y'). For "
                f"{self.edge}, see .tipping_point."
            )

    @property
    def _reach(self) -> float:
        e = self._answer
        return adjustment_of(e._solved, self._edge).confounding(self._edge, e._slope).reach

    @property
    def robustness_value(self) -> float | None:
        """The share at which the worst bias would carry the estimate itself to `null`."""
        self._require_hidden("The robustness value")
        if self.null is None:
            return None
        e = self._answer
        gap = e.estimate - self.null
        if e.scale != "difference":
            gap = e.estimate * math.log(e.estimate / self.null)
        return confounding.equal_share(abs(gap) / max(self._reach, 1e-150))

    def _risk_ratios(self) -> tuple[float, ...]:
        """The estimate and its interval as risk ratios, against no effect."""
        self._require_hidden("The E-value")
        e = self._answer._doubting({})
        if len(e.levels) != 2:
            raise OptionError("An E-value is for a contrast of two arms.")
        e = e._of(e._places, "ratio" if wording.is_risk(e) else "difference")
        if wording.is_risk(e):
            return e.estimate, *e.ci()
        return tuple(math.exp(_PER_SD * x / e._solved.means.scale) for x in (e.estimate, *e.ci()))

    @property
    def e_value(self) -> float:
        """The least risk ratio, with both the treatment and the outcome, by which a confounder
        could explain the estimate away. A difference of means is first taken to a risk ratio.
        """
        return confounding.e_value(self._risk_ratios()[0])

    @property
    def e_value_limit(self) -> float:
        """The same for the end of the 95% interval that is nearer to no effect."""
        _, low, high = self._risk_ratios()
        return confounding.e_value(min(max(1.0, low), high))

    def yardsticks(self) -> pd.DataFrame:
        """What each measured covariate explains of the outcome and of the treatment, and the
        `doubt` that a confounder as strong would amount to. It refits without each in turn.
        """
        self._require_hidden("A yardstick")
        e = self._answer
        table = adjustment_of(e._solved, self._edge).yardsticks(e._slope)
        factors = list(map(confounding.strength, table.outcome_share, table.treatment_share))
        table = table.assign(
            doubt=list(map(confounding.equal_share, factors)),
            max_bias=np.array(factors) * self._reach,
        )
        return table.sort_values("doubt", ascending=False, ignore_index=True)

    def plot(self, yardsticks: bool = False) -> Figure:
        """The interval against the doubt. `yardsticks` marks the strongest covariates."""
        from pyroverma.drawing.tipping import draw_sensitivity

        marks = {}
        if yardsticks:
            strongest = self.yardsticks().query("doubt > 0").head(_MOST_MARKS)
            marks = dict(zip(map(self._answer._labels.name, strongest.covariate), strongest.doubt))
        what = "share of variance explained" if self._edge.hidden else "largest effect allowed"
        axis = f"doubt about {self._answer._labels.edge(self.edge)}: the {what}"
        title = display.title({(): self._answer})
        return draw_sensitivity(self._table, title, axis, self.null, self.tipping_point, marks)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. A tipping point that is never reached is "inf"."""
        point = self.tipping_point
        found = {
            "format_version": FORMAT_VERSION,
            "edge": self.edge,
            "null": self.null,
            "tipping_point": None if point is None else stakes.written(point),
            "curve": records(self._table),
            "sentence": self.sentence(),
        }
        if self._edge.hidden and len(self._answer.levels) == 2:
            names = ("robustness_value", "e_value", "e_value_limit")
            found |= {name: plain(getattr(self, name)) for name in names}
        return found

    def sentence(self) -> str:
        """The finding, for a paper."""
        e, point, parts = self._answer, self.tipping_point, []
        if not self._edge.hidden:
            parts.append(stakes.about(self.at(0.0), self.edge))
        if point is not None:
            held = "no effect" if self.null == float(e.scale != "difference") else f"{self.null:g}"
            if point == 0:
                parts.append(
                    f"The 95% interval is compatible with {held} before {self.edge} is doubted."
                )
            elif math.isinf(point):
                parts.append(f"The 95% interval excludes {held} at any size of {self.edge}.")
            else:
                allowed = stakes.allowed(self._edge, float(f"{point:.2g}"))
                parts.append(f"The 95% interval first holds {held} on allowing for {allowed}.")
        if self._edge.hidden and len(e.levels) == 2:
            parts.append(
                f"The robustness value is {self.robustness_value:.1%}. The E-value is "
                f"{self.e_value:.2f}, and {self.e_value_limit:.2f} for the interval."
            )
        return " ".join(parts)

    def summary(self) -> str:
        """The finding and some of the table, as text."""
        shown = self._table if self._sizes is not None else self._table.iloc[::4]
        body = shown.to_string(index=False, float_format="{:.4g}".format)
        title = f"{self._answer.estimand}, as the doubt about {self.edge} grows"
        return "\n".join([title, body, textwrap.fill(self.sentence(), 96)]).strip()

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())
