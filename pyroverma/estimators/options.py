"""The options of `estimate`, `compare` and `check_constraints`, checked in one place."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from pyroverma.errors import OptionError, suggest
from pyroverma.graph.admg import names
from pyroverma.graph.constraints import Constraint

_CHOICES = {
    "method": ("verma", "optimal", "equal", "fixed"),
    "inference": ("auto", "wald", "jackknife", "bootstrap"),
    "unsupported": ("drop", "extrapolate", "raise"),
    "missing": ("raise", "drop"),
    "scale": ("difference", "ratio", "odds_ratio"),
    "projection": ("joint", "alternating"),
}


@dataclass(frozen=True)
class Options:
    """See docs/api.md for the meaning of each."""

    levels: Any = (1, 0)
    covariates: Any = ()
    method: str = "verma"
    index: Mapping[str, Any] | None = None
    basis: Any = "auto"
    constraints: Any = "all"
    nuisance: Any = "auto"
    inference: str = "auto"
    unsupported: str = "drop"
    counts: str | None = None
    missing: str = "raise"
    seed: int = 0
    cluster: str | None = None
    by: Any = ()
    scale: str = "difference"
    event: Any = None
    discrete: Any = ()
    continuous: Any = ()
    blocks: Mapping[str, Any] | None = None
    densities: Mapping[str, Any] | None = None
    targeted: bool = False
    bounds: tuple[float, float] | None = None
    clip: float | None = None
    folds: int = 5
    resamples: int | None = None
    projection: str = "joint"

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Options":
        known = [f.name for f in fields(Options)]
        for name in given.keys() - known:
            raise OptionError(f"There is no option {name!r}. {suggest(name, known)}")
        return Options(**given)

    def __post_init__(self) -> None:
        for name in ("covariates", "by", "discrete", "continuous"):
            value = getattr(self, name)
            object.__setattr__(
                self, name, tuple(dict.fromkeys(names(() if value is None else value)))
            )
        for name, allowed in _CHOICES.items():
            _require(name, getattr(self, name), allowed)
        if isinstance(self.constraints, str):
            _require("constraints", self.constraints, ("all", "verma"))
        else:
            listed = (
                [self.constraints] if isinstance(self.constraints, Constraint) else self.constraints
            )
            if not hasattr(listed, "__iter__") or not all(
                isinstance(c, Constraint) for c in listed
            ):
                raise OptionError(
                    "constraints must be 'all', 'verma', or a list from .constraints()."
                )
            object.__setattr__(self, "constraints", tuple(listed))
        self._check_nuisance()
        for name, least in (("seed", 0), ("folds", 2), ("resamples", 2)):
            value = getattr(self, name)
            if (value is not None or name != "resamples") and not (
                isinstance(value, Integral) and int(value) >= least
            ):
                raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
        if self.clip is not None and not (isinstance(self.clip, Real) and 0 <= self.clip < 0.5):
            raise OptionError(f"clip must be a probability below 0.5, not {self.clip!r}.")
        for name in ("index", "blocks", "densities"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise OptionError(f"{name} must be a mapping from vertex names.")
        for name in ("counts", "cluster"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(f"{name} must be the name of a column.")
        if self.index and self.method != "fixed":
            raise OptionError("index= chooses the value for method='fixed'. Pass both, or neither.")
        if self.bounds is not None and not self.targeted:
            raise OptionError("bounds= is used only with targeted=True.")
        if both := set(self.discrete) & set(self.continuous):
            raise OptionError(f"{min(both)} is listed as both discrete and continuous.")

    def _check_nuisance(self) -> None:
        if isinstance(self.nuisance, Mapping):
            for vertex, choice in self.nuisance.items():
                if not (isinstance(choice, str) or hasattr(choice, "fit")) or isinstance(
                    choice, type
                ):
                    raise OptionError(
                        f"The nuisance for {vertex} must be 'glm', 'ml', a formula, or an "
                        "instance of a scikit-learn estimator."
                    )
        elif hasattr(self.nuisance, "fit"):
            raise OptionError("Say which vertex a learner is for, as in nuisance={'Y': learner}.")
        elif not hasattr(self.nuisance, "population"):
            _require("nuisance", self.nuisance, ("auto", "saturated", "glm", "ml"))

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return {name: value for name, value, default in values if repr(value) != repr(default)}


def _require(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
