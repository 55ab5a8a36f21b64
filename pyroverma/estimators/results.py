"""What the estimators return."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.errors import OptionError, suggest
from pyroverma.estimators import display
from pyroverma.estimators.checks import Checks
from pyroverma.estimators.options import Options
from pyroverma.estimators.overlap import Overlap
from pyroverma.estimators.reading import Reader
from pyroverma.graph.admg import ADMG
from pyroverma.graph.identify import Functional

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One estimate with its interval and diagnostics.

    `gain` is 100 (V_reference / V − 1), with both variances from the same method of
    inference. On a ratio scale `se` is that of the ratio, and the interval is formed
    on its logarithm.
    """

    estimate: float
    se: float
    n: float
    df: float
    gain: float
    reference: str | None
    method: str
    treatment: str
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
    graph: ADMG
    functional: Functional | None
    options: Options
    equation_residual: float | None
    _held_out: tuple[dict[str, Any], ...]
    _reader: Reader
    subgroup: Mapping[str, Any] = field(default_factory=dict)

    def _linear(self) -> tuple[float, float]:
        if self.scale == "difference":
            return self.estimate, self.se
        return math.log(self.estimate), self.se / self.estimate

    def ci(self, level: float = 0.95) -> tuple[float, float]:
        if not 0 < level < 1:
            raise OptionError(f"The level of an interval lies between 0 and 1, not at {level!r}.")
        center, se = self._linear()
        tail = (1 + level) / 2
        half = se * float(
            special.ndtri(tail) if math.isinf(self.df) else special.stdtrit(self.df, tail)
        )
        ends = center - half, center + half
        return (
            ends if self.scale == "difference" else (math.exp(ends[0]), math.exp(min(ends[1], 700)))
        )

    @property
    def p_value(self) -> float:
        """Two-sided, against 0, or against 1 for a ratio."""
        center, se = self._linear()
        if se == 0:
            return float(abs(center) < 1e-12)
        z = -abs(center / se)
        return 2 * float(special.ndtr(z) if math.isinf(self.df) else special.stdtr(self.df, z))

    @property
    def estimand(self) -> str:
        event = self.options.event
        means = [
            f"E[{self.outcome}({self.treatment}={level})]"
            if event is None
            else f"P[{self.outcome}({self.treatment}={level}) = {event}]"
            for level in self.levels
        ]
        if self.scale == "odds_ratio":
            means = [f"odds {mean}" for mean in means]
        return (" − " if self.scale == "difference" else " / ").join(means)

    @cached_property
    def influence(self) -> np.ndarray:
        """The centred influence function at each row that was used, in the data's order."""
        return self._reader.influence()

    @cached_property
    def nuisance_values(self) -> pd.DataFrame:
        """The fitted probabilities, densities and means used at each row, after any clipping."""
        return self._reader.nuisance_values()

    @cached_property
    def fixing_weights(self) -> pd.DataFrame:
        """p(v) / p(v | past) at each row, for each vertex that is fixed or intervened on."""
        return self._reader.fixing_weights()

    @property
    def nuisance_fit(self) -> pd.DataFrame:
        """Each cross-fitted nuisance's loss on held-out rows, beside that of a constant."""
        return pd.DataFrame(self._held_out, columns=["column", "metric", "held_out", "baseline"])

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        low, high = self.ci()
        return {
            "format_version": FORMAT_VERSION,
            "estimand": self.estimand,
            "estimate": self.estimate,
            "se": self.se,
            "n": self.n,
            "ci_low": low,
            "ci_high": high,
            "p_value": self.p_value,
            "df": None if math.isinf(self.df) else self.df,
            "gain": self.gain,
            "reference": self.reference,
            "method": self.method,
            "treatment": self.treatment,
            "outcome": self.outcome,
            "levels": list(map(_plain, self.levels)),
            "scale": self.scale,
            "subgroup": {name: _plain(value) for name, value in self.subgroup.items()},
            "inference": self.inference,
            "nuisance": self.nuisance,
            "nuisance_fit": list(self._held_out),
            "basis": self.basis,
            "targeted": self.options.targeted,
            "dropped": self.dropped,
            "constraints": self.checks.to_dict(),
            "overlap": self.overlap.to_dict(),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        return display.summary(self)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return display.html_block(self.summary())


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


class Estimates(Mapping[Any, Estimate]):
    """Several estimates by label: estimators, subgroups or pairs of levels.

    `covariance` is their joint covariance where it is known, and `refused` gives the
    reason for each subgroup that could not be estimated.
    """

    def __init__(
        self,
        estimates: Mapping[Hashable, Estimate],
        covariance: pd.DataFrame | None = None,
        refused: Mapping[Hashable, str] | None = None,
    ) -> None:
        self._estimates = dict(estimates)
        self.covariance = covariance
        self.refused = dict(refused or {})

    def __getitem__(self, label: Any) -> Estimate:
        if label not in self._estimates:
            raise KeyError(f"No estimate is labelled {label!r}. {suggest(label, self._estimates)}")
        return self._estimates[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def names(self) -> list[str]:
        """A readable name for each estimate, from what sets it apart from the others."""
        several = len({e.levels for e in self.values()}) > 1
        methods = len({e.method for e in self.values()}) > 1

        def name(e: Estimate) -> str:
            parts = [f"{key}={value}" for key, value in e.subgroup.items()]
            parts += [" vs ".join(map(str, e.levels))] * several
            return ", ".join(parts + [e.method] * (methods or not parts))

        return [name(e) for e in self.values()]

    def to_frame(self) -> pd.DataFrame:
        rows = [(e.estimate, e.se, *e.ci(), e.p_value, e.gain, e.n) for e in self.values()]
        columns = ["estimate", "se", "ci_low", "ci_high", "p_value", "gain", "n"]
        return pd.DataFrame(rows, pd.Index(self.names(), name="label"), columns)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "estimates": {name: e.to_dict() for name, e in zip(self.names(), self.values())},
            "covariance": None if self.covariance is None else self.covariance.to_numpy().tolist(),
            "refused": {str(label): why for label, why in self.refused.items()},
        }

    def plot(self) -> Any:
        """A forest plot, as a matplotlib figure."""
        from pyroverma.plots.estimates import draw_forest

        return draw_forest(self)

    def summary(self) -> str:
        return display.table(self)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return display.html_table(self)
