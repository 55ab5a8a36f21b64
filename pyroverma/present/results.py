"""What the estimators return."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import pandas as pd

from pyroverma.ask.options import Scale
from pyroverma.errors import DataError, OptionError, listing, suggest
from pyroverma.markup import html_block
from pyroverma.present import curves, display, export, wording
from pyroverma.present.answer import Answer
from pyroverma.present.export import Target
from pyroverma.present.sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Answer):
    """One estimate with its interval and diagnostics.

    `gain` is 100 (V_reference / V − 1), and `efficiency` the same as a multiple of the sample.
    On a ratio scale `se` is that of the ratio, and the interval is formed on its logarithm.
    `lost` says who was lost when. `max_bias` is the worst bias within `doubt=`, in the units
    of `se`.
    """

    def sensitivity(
        self, edge: str, sizes: Iterable[float] | None = None, null: float | None = None
    ) -> Sensitivity:
        """The interval as the doubt about an edge grows, such as "T[t] -> Y" or "A <-> Y".

        :param sizes: the doubts to tabulate. By default they run past the tipping point.
        :param null: the value that stands for no effect: 0, or 1 for a ratio.
        """
        return Sensitivity.of(self, edge, sizes, null)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return export.as_dict(self)

    def to_frame(self) -> pd.DataFrame:
        """The results table, of one row."""
        return export.as_frame({(): self})

    def to_csv(self, path: Target = None) -> str:
        """The results table as CSV, also written to `path` if one is given."""
        return export.as_csv({(): self}, path)

    def to_latex(self, path: Target = None) -> str:
        """The results table as LaTeX, also written to `path` if one is given."""
        return export.as_latex({(): self}, path)

    def methods(self) -> str:
        """A paragraph for a paper, written from what was run."""
        return wording.methods(self)

    def plot(self) -> Figure:
        """The estimate and its interval."""
        return Estimates({(): self}).plot()

    def plot_balance(self) -> Figure:
        """`balance()` as a figure."""
        from pyroverma.drawing.estimates import draw_balance

        return draw_balance(self.balance(), self._labels.term)

    def summary(self) -> str:
        """The answer, the arms and the diagnostics, as text."""
        return display.summary(self)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


def key_of(*parts: Any) -> Any:
    return parts[0] if len(parts) == 1 else parts


def _parts(key: Any) -> list[Any]:
    return list(key) if isinstance(key, tuple) else [key]


def _without(key: Any, parts: list[Any]) -> list[Any] | None:
    """What is left of a key, if it has all of the parts."""
    left = _parts(key)
    for part in parts:
        if part not in left:
            return None
        left.remove(part)
    return left


class Estimates(Mapping[Any, Estimate]):
    """Several estimates, keyed by subgroup, policy or pair of levels, outcome, and estimator.

    A key has only the parts that vary. Some of its parts, such as a policy's name alone, give
    the `Estimates` that have them. `covariance` is the joint covariance where it is known, and
    `refused` gives the reason for each subgroup that could not be estimated.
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

    def __getitem__(self, label: Any) -> Any:
        if label in self._estimates:
            return self._estimates[label]
        keys = self._matching(label)
        found = {new: self._estimates[old] for old, new in keys.items()}
        return found[()] if () in found else self._subset(found, [key in keys for key in self])

    def _matching(self, label: Any) -> dict[Hashable, Hashable]:
        """The keys that have all parts of a label, each with what is left of it."""
        # Numbers are no names: which part of the key they stand for would be a guess.
        named = all(isinstance(part, str) for part in _parts(label))
        left = {key: _without(key, _parts(label)) if named else None for key in self._estimates}
        found = {key: key_of(*rest) for key, rest in left.items() if rest is not None}
        if not found:
            raise KeyError(f"No estimate is labelled {label!r}. {suggest(label, self._estimates)}")
        return found

    def _subset(self, found: Mapping[Any, Estimate], kept: list[bool]) -> Estimates:
        part = self._like(found)
        part.refused = {}
        if self.covariance is not None:
            block = self.covariance.to_numpy()[kept][:, kept]
            part.covariance = pd.DataFrame(block, part.names(), part.names())
        return part

    def __contains__(self, label: object) -> bool:
        return label in self._estimates

    def __iter__(self) -> Iterator[Any]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    @staticmethod
    def _places(first: Any, second: Any, scale: str, known: Any) -> tuple[int, int]:
        """Of two policies among those `known`."""
        if not known:
            raise OptionError(
                "contrast compares two of the policies given in policies=. This result is for "
                "levels=, whose contrast is on the scale= given to estimate."
            )
        for name in (first, second):
            if name not in known:
                raise OptionError(f"No policy is called {name!r}. {suggest(name, known)}")
        if scale not in get_args(Scale):
            raise OptionError(f"There is no scale {scale!r}. {suggest(scale, get_args(Scale))}")
        return list(known).index(first), list(known).index(second)

    def contrast(self, first: Any, second: Any, scale: Scale = "difference") -> Any:
        """One policy against another: an `Estimate`, or `Estimates` by whatever else varies."""
        known = next(iter(self.values())).options.policies
        places, found = self._places(first, second, scale, known), {}
        for key, e in self.items():
            if e.levels == (first,):
                parts = [key] if key == first else _parts(key)
                del parts[len(e.subgroup) if len(parts) > len(e.subgroup) else 0]
                if (contrast := e._defined(places, scale)) is not None:
                    found[key_of(*parts)] = contrast
        if not found:
            raise DataError(wording.undefined_ratio(scale))
        return found[()] if () in found else self._like(found)

    def _like(self, estimates: Mapping[Any, Estimate]) -> Estimates:
        """Other estimates from the same analysis."""
        return Estimates(estimates, None, self.refused)

    def at(self, visit: Any) -> Any:
        """The risk by the end of a visit: an `Estimate`, or `Estimates` by whatever else varies."""
        outcomes = list(dict.fromkeys(e.outcome for e in self.values()))
        numbered = [y for y in outcomes if re.search(rf"(?<!\d)0*{re.escape(str(visit))}$", y)]
        if len(numbered) != 1:
            raise OptionError(
                f"No estimate is at visit {visit!r}. The outcomes are {listing(outcomes, 12)}."
            )
        return self[numbered[0]]

    def sensitivity(
        self, edge: str, sizes: Iterable[float] | None = None, null: float | None = None
    ) -> Sensitivity:
        """As `Estimate.sensitivity`, for the last estimator and the end of a risk curve."""
        groups = display.last_fitted(self)
        several = len({e.outcome for e in self.values()}) > 1 and not self.is_curve
        if several or len(groups) > 1 or len(groups[0]) > 1:
            pick = f"[{list(self)[-1]!r}]"
            if len(groups[0]) > 1 and next(iter(self.values())).options.policies:
                first, second = (e.levels[0] for e in list(groups[0].values())[:2])
                pick += f" or .contrast({second!r}, {first!r})" * (len(groups) == 1 and not several)
            raise OptionError(f"sensitivity is for one estimate. Pick it first, as with {pick}.")
        return Sensitivity.of(groups[0][""], edge, sizes, null)

    def _curves(self, by_arm: bool) -> dict[str, list[Answer]]:
        last = list(self.values())[-1].method
        found: dict[str, dict[str, Answer]] = {}
        for e in (e for e in self.values() if e.method == last):
            where = "".join(f"{e._labels.setting(*pair, '=')}, " for pair in e.subgroup.items())
            for one in [e._of((i,)) for i in e._places] if by_arm else [e]:
                name = " vs ".join(wording.arm_name(one, i) for i in one._places)
                found.setdefault(where + name, {})[one.outcome] = one
        return {name: list(curve.values()) for name, curve in found.items()}

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate with its pointwise interval, and a band that holds over all outcomes."""
        return curves.banded(self._curves(by_arm=False), level)

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The same for each arm's own risks, where the estimates are contrasts."""
        return curves.banded(self._curves(by_arm=True), level)

    def balance(self) -> pd.DataFrame:
        """As `Estimate.balance`, for the last estimate."""
        return list(self.values())[-1].balance()

    def visits(self) -> pd.DataFrame:
        """As `Estimate.visits`, for every policy, up to the last outcome."""
        last = list(self.values())[-1]
        alike = (e for e in self.values() if e._solved is last._solved)
        return pd.concat([e.visits() for e in alike]).drop_duplicates().reset_index(drop=True)

    @property
    def columns(self) -> pd.DataFrame:
        """How each column was read."""
        return next(iter(self.values())).columns

    def names(self) -> list[str]:
        """A readable name for each estimate, from what sets it apart from the others."""
        return display.names(self)

    def to_frame(self) -> pd.DataFrame:
        """The results table."""
        return export.as_frame(self)

    def to_csv(self, path: Target = None) -> str:
        """The results table as CSV, also written to `path` if one is given."""
        return export.as_csv(self, path)

    def to_latex(self, path: Target = None) -> str:
        """The results table as LaTeX, also written to `path` if one is given."""
        return export.as_latex(self, path)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. What is at stake is given for the last outcome."""
        last = {id(e) for group in display.last_fitted(self) for e in group.values()}
        each = (export.as_dict(e, id(e) in last) for e in self.values())
        return {
            "format_version": export.FORMAT_VERSION,
            "estimates": dict(zip(self.names(), each)),
            "covariance": None if self.covariance is None else self.covariance.to_numpy().tolist(),
            "refused": {str(label): why for label, why in self.refused.items()},
        }

    def methods(self) -> str:
        """A paragraph for a paper, written from what was run."""
        return list(self.values())[-1].methods()

    @property
    def is_curve(self) -> bool:
        """Whether the outcomes are those of a risk curve."""
        outcomes = {e.outcome for e in self.values()}
        return len(outcomes) > 1 and all(e._solved.curve for e in self.values())

    def plot(self) -> Figure:
        """A forest plot, or for a risk curve each policy's curve, as a matplotlib figure."""
        from pyroverma.drawing.estimates import draw_curves, draw_forest

        if self.is_curve:
            return draw_curves(self.curves(), next(iter(self.values()))._labels.name)
        shown = display.distinct(self)
        methods = {e.method for e in shown.values()}
        marked = [e.method == "verma" and len(methods) > 1 for e in shown.values()]
        first = next(iter(shown.values()))
        null = float(first.scale != "difference") if len(first.levels) == 2 else None
        table = export.as_frame(shown).set_axis(display.names(shown, labelled=True))
        return draw_forest(table, marked, display.title(self), null)

    def summary(self) -> str:
        """The table and the diagnostics, as text."""
        return display.table(self, self.refused)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return display.html_table(self, self.refused)
