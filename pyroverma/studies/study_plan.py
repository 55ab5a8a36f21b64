"""What `plan_study` returns: standard errors, power and numbers needed, from variances."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.errors import OptionError, listing
from pyroverma.markup import html_block
from pyroverma.writing import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
SIDES = ("", "_without")  # the suffixes of the columns with the constraints, and without them


@dataclass(frozen=True)
class Aim:
    """What a study is to reach: `power` against `detect` or the truth, or else a `width`."""

    power: float
    width: float | None
    detect: float | None
    level: float
    scale: str

    def __post_init__(self) -> None:
        for name in ("power", "width", "detect", "level"):
            value = getattr(self, name)
            optional = value is None and name in ("width", "detect")
            if not (optional or (isinstance(value, Real) and np.isfinite(float(value)))):
                raise OptionError(f"{name} must be a number, not {value!r}.")
        if not 0 < 1 - self.level < self.power < 1:
            raise OptionError("level must lie between 0 and 1, and power between 1 − level and 1.")
        if self.width is not None and self.width <= 0:
            raise OptionError(f"width must be positive, not {self.width!r}.")
        ratio = self.scale != "difference"
        if self.detect is not None and (self.detect == ratio or (ratio and self.detect <= 0)):
            wanted = "a positive ratio other than 1" if ratio else "a difference other than 0"
            raise OptionError(f"detect must be {wanted}, not {self.detect!r}.")

    @property
    def z(self) -> float:
        return float(special.ndtri((1 + self.level) / 2))

    def __str__(self) -> str:
        if self.width is not None:
            return f"a {100 * self.level:g}% interval {self.width:g} wide"
        return f"{100 * self.power:g}% power"


@dataclass(frozen=True, eq=False, repr=False)
class StudyPlan:
    """How precise a study would be, for each design and number of people.

    A column that ends in `_without` is for an analysis without the graph's constraints. On a
    ratio scale `se` is that of the ratio, and the test is on its logarithm. `notes` say what the
    figures rest on, and why any is empty.
    """

    sizes: tuple[int, ...]
    notes: tuple[str, ...]
    _title: str
    _aim: Aim
    # By design and estimand: truth, truth_error, contrast, and each side's variance and its
    # relative error. A variance is for one person, and for a ratio it is of the logarithm.
    _rows: pd.DataFrame

    @property
    def _ratio(self) -> pd.Series:
        return self._rows.contrast & (self._aim.scale != "difference")

    @property
    def _effect(self) -> pd.Series:
        """Its distance from no effect, on the scale of the test. A lone mean has none."""
        rows, detect = self._rows, self._aim.detect
        effect = rows.truth if detect is None else pd.Series(float(detect), rows.index)
        logs = np.log(effect.where(self._ratio, 1.0))
        return effect.mask(self._ratio, logs).abs().where(rows.contrast)

    def _at(self, n: float) -> pd.DataFrame:
        rows, z, found = self._rows, self._aim.z, {}
        for side in SIDES:
            se = (rows[f"variance{side}"] / n) ** 0.5
            found[f"se{side}"] = se * rows.truth.where(self._ratio, 1.0)
            shift = self._effect / se
            found[f"power{side}"] = special.ndtr(shift - z) + special.ndtr(-shift - z)
        return pd.DataFrame({"n": n, "truth": rows.truth, **found})

    def _needed(self) -> pd.DataFrame:
        rows, aim = self._rows, self._aim
        if aim.width is None:
            se = self._effect / (aim.z + special.ndtri(aim.power))
            se = se.where(~self._unresolved)
        else:
            half = pd.Series(aim.width / 2, rows.index)
            se = half.mask(self._ratio, np.arcsinh(half / rows.truth)) / aim.z
        needed = {f"needed{side}": np.ceil(rows[f"variance{side}"] / se**2) for side in SIDES}
        return pd.DataFrame(needed).clip(lower=1).astype("Int64")

    @property
    def _unresolved(self) -> pd.Series:
        """The contrasts whose true effect the simulation cannot tell from none."""
        rows = self._rows
        distance = (rows.truth - self._ratio).abs()
        lost = distance <= 3 * rows.truth_error + 1e-6 * rows.variance**0.5
        return lost & rows.contrast & (self._aim.detect is None)

    def sample_size(
        self, width: float | None = None, power: float | None = None, detect: float | None = None
    ) -> pd.DataFrame:
        """The number of people `needed`, by design and estimand, for the plan's aim or another.

        :param width: the full width of the interval.
        :param power: of the two-sided test, against `detect` (by default the truth).
        """
        if width is not None and (power, detect) != (None, None):
            raise OptionError("Give width=, or power= and detect=, but not both.")
        given: dict[str, Any] = {"width": width, "power": power, "detect": detect}
        given = {name: value for name, value in given.items() if value is not None}
        aim = replace(replace(self._aim, width=None), **given) if given else self._aim
        rows, needed = self._rows, replace(self, _aim=aim)._needed()
        efficiency = (rows.variance_without / rows.variance).rename("efficiency")
        return pd.concat([rows.truth, needed, efficiency], axis=1)

    def to_frame(self) -> pd.DataFrame:
        """A row for each design, estimand and size. An `_error` is that of the simulation."""
        rows, needed = self._rows, self._needed()
        parts = [self._at(n).join(needed).assign(truth_error=rows.truth_error) for n in self.sizes]
        for part in parts:
            for side in SIDES:
                part[f"se{side}_error"] = part[f"se{side}"] * rows[f"error{side}"] / 2
        order = np.arange(len(parts) * len(rows)).reshape(len(parts), -1).T.ravel()
        return pd.concat(parts).iloc[order].reset_index()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()`, with its format's version."""
        write_csv(self.to_frame().assign(format_version=FORMAT_VERSION), path)

    def plot(self) -> Figure:
        """Power against the number of people; or, where the aim is a width, the standard error."""
        from pyroverma.drawing.studies import draw_plan

        rows, sizes = self._rows, self.sizes
        by_power = self._aim.width is None and bool(rows.contrast.any())
        needed = self._needed().needed.dropna().clip(min(sizes) // 10, 10 * max(sizes))
        span = np.geomspace(min([*sizes, *needed]) / 1.5, max([*sizes, *needed]) * 1.5, 80)
        curves = pd.concat([self._at(n)[rows.contrast | (not by_power)] for n in span])
        measure, goal = ("power", self._aim.power) if by_power else ("se", None)
        return draw_plan(curves.reset_index(), measure, goal, self._title)

    def _caveats(self) -> Iterator[str]:
        rows, by_power = self._rows, self._aim.width is None
        blur = 2 * rows.truth_error / rows.truth.where(self._ratio, 1.0) / self._effect
        blur = blur if by_power and self._aim.detect is None else 0.0
        needed = self._needed()
        worst = (
            np.hypot(rows[f"error{side}"], blur)[needed[f"needed{side}"].notna()].max()
            for side in SIDES
        )
        sides = zip(worst, ("with the constraints", "without them"))
        if errors := [f"{error:.0%} {side}" for error, side in sides if error >= 0]:
            yield f"Numbers needed have simulation errors of up to {', and '.join(errors)}."
        if by_power and self._unresolved.any():
            idle = rows.index[self._unresolved].unique("estimand")
            yield f"The model shows no clear effect for {listing(idle)}. Give one with detect=."
        elif by_power and self._aim.detect is None and rows.contrast.any():
            yield "The truth is the model's. If that rests on a small pilot, give detect= instead."

    def summary(self) -> str:
        """Both tables and the notes, as text."""
        rows, aim = self._rows, self._aim
        contrasts = bool(rows.contrast.any())
        shown = rows.contrast | (not contrasts) | (aim.width is not None)
        measures = ["se", "power"] if contrasts else ["se"]
        by_size = self.to_frame().set_index(["design", "estimand", "n"])
        by_size = by_size[[m + side for side in SIDES for m in measures]]
        needed = self.sample_size()
        against = "the truth" if aim.detect is None else f"{aim.detect:g}"
        heading = f"People needed for {aim}:"
        if aim.width is None and not contrasts:
            heading, needed = "For a number of people, give width=.", needed.filter(["truth"])
        test = f"Power is against {against}, in a two-sided test at {100 * (1 - aim.level):g}%."
        return "\n".join(
            [
                self._title,
                "",
                heading,
                _text(needed),
                "",
                _text(by_size[shown.repeat(len(self.sizes)).to_numpy()]),
                "",
                *[test] * contrasts,
                *self._caveats(),
                *self.notes,
            ]
        )

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


_FORMS = {"truth": "{:.4g}", "needed": "{:,.0f}", "efficiency": "{:.2f}", "power": "{:.0%}"}


def _text(table: pd.DataFrame) -> str:
    if table.index.get_level_values("design").nunique() == 1:
        table = table.droplevel("design")
    cells = {
        name.replace("_", " "): [
            "" if pd.isna(value) else _FORMS.get(name.split("_")[0], "{:.3g}").format(value)
            for value in table[name]
        ]
        for name in table
    }
    lines = pd.DataFrame(cells, table.index).to_string().splitlines()
    return "\n".join(line.rstrip() for line in lines)
