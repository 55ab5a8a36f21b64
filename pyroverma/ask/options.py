"""The options of `estimate`, `compare` and `check_constraints`, checked in one place."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, TypeVar, get_args

from pyroverma.errors import OptionError, suggest
from pyroverma.graph.constraints import Constraint
from pyroverma.graph.mixed import Names, names

Method = Literal["verma", "optimal", "equal", "fixed", "g-formula"]
InferenceName = Literal["auto", "wald", "jackknife", "bootstrap"]
Unsupported = Literal["drop", "extrapolate", "raise"]
Missing = Literal["raise", "drop", "at_random", "carry"]
Effect = Literal["total", "direct"]
Scale = Literal["difference", "ratio", "odds_ratio"]
Projection = Literal["joint", "alternating"]
NuisanceName = Literal["auto", "saturated", "nested", "glm", "ml"]
Constraints = Literal["all", "verma"] | Sequence[Constraint]
MissingValues = Sequence[Any] | Mapping[str, Any]
_CHOICES = {
    "method": Method,
    "inference": InferenceName,
    "unsupported": Unsupported,
    "missing": Missing,
    "effect": Effect,
    "scale": Scale,
    "projection": Projection,
}
Function = TypeVar("Function", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """For type checkers: the options that do not change what kind of result comes back."""

    covariates: Names
    method: Method
    index: Mapping[str, Any] | None
    basis: Any
    constraints: Constraints
    nuisance: Any
    inference: InferenceName
    unsupported: Unsupported
    counts: str | None
    missing: Missing
    seed: int
    cluster: str | None
    scale: Scale
    event: Any
    discrete: Names
    continuous: Names
    blocks: Mapping[str, Names] | None
    densities: Mapping[str, Any] | None
    targeted: bool
    bounds: tuple[float, float] | None
    clip: float | None
    folds: int | None
    resamples: int | None
    projection: Projection
    among: Mapping[str, Any] | None
    censoring: Names
    weights: str | None
    missing_values: MissingValues
    strata: str | None
    memory: int | None
    effect: Effect
    doubt: Mapping[str, float] | None
    labels: Mapping[str, Any] | None


class AllKeywords(Keywords, total=False):
    levels: Any
    by: Names
    policies: Mapping[Any, Any] | None


@dataclass(frozen=True)
class Options:
    """See docs/api.md for the meaning of each."""

    levels: Any = (1, 0)
    covariates: tuple[str, ...] = ()
    method: Method = "verma"
    index: Mapping[str, Any] | None = None
    basis: Any = "auto"
    constraints: Constraints = "all"
    nuisance: Any = "auto"
    inference: InferenceName = "auto"
    unsupported: Unsupported = "drop"
    counts: str | None = None
    missing: Missing = "raise"
    seed: int = 0
    cluster: str | None = None
    by: tuple[str, ...] = ()
    scale: Scale = "difference"
    event: Any = None
    discrete: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    blocks: Mapping[str, Names] | None = None
    densities: Mapping[str, Any] | None = None
    targeted: bool = False
    bounds: tuple[float, float] | None = None
    clip: float | None = None
    folds: int | None = None
    resamples: int | None = None
    projection: Projection = "joint"
    policies: Mapping[Any, Any] | None = None
    among: Mapping[str, Any] | None = None
    censoring: tuple[str, ...] = ()
    weights: str | None = None
    missing_values: MissingValues = ()
    strata: str | None = None
    memory: int | None = None
    effect: Effect = "total"
    doubt: Mapping[str, float] | None = None
    labels: Mapping[str, Any] | None = None

    @property
    def pairwise(self) -> bool:
        return isinstance(self.levels, str) and self.levels == "pairwise"

    @property
    def fold_count(self) -> int:
        return self.folds or 5

    @property
    def models(self) -> Mapping[str, Any]:
        """The formulas and learners that the user named, by vertex."""
        return self.nuisance if isinstance(self.nuisance, Mapping) else {}

    @staticmethod
    def of(given: Mapping[str, Any]) -> "Options":
        known = [f.name for f in fields(Options)]
        for name in given.keys() - known:
            raise OptionError(f"There is no option {name!r}. {suggest(name, known)}")
        return Options(**given)

    def __post_init__(self) -> None:
        for name in ("covariates", "by", "discrete", "continuous", "censoring"):
            value = getattr(self, name)
            object.__setattr__(
                self, name, tuple(dict.fromkeys(names(() if value is None else value)))
            )
        for name, allowed in _CHOICES.items():
            _require(name, getattr(self, name), get_args(allowed))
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
        self._check_question()
        for name, least in (("seed", 0), ("folds", 2), ("resamples", 2), ("memory", 0)):
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (
                isinstance(value, Integral) and int(value) >= least
            ):
                raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
        if self.clip is not None and not (isinstance(self.clip, Real) and 0 <= self.clip < 0.5):
            raise OptionError(f"clip must be a probability below 0.5, not {self.clip!r}.")
        for name in ("index", "blocks", "densities", "among", "doubt", "labels"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise OptionError(f"{name} must be a mapping from vertex names.")
        for name in ("counts", "cluster", "weights", "strata"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(f"{name} must be the name of a column.")
        if self.index and self.method != "fixed":
            raise OptionError("index= chooses the value for method='fixed'. Pass both, or neither.")
        if self.bounds is not None and not self.targeted:
            raise OptionError("bounds= is used only with targeted=True.")
        if both := set(self.discrete) & set(self.continuous):
            raise OptionError(f"{min(both)} is listed as both discrete and continuous.")

    def _check_question(self) -> None:
        if self.policies is not None:
            if not isinstance(self.policies, Mapping) or not self.policies:
                raise OptionError("policies must map each policy's name to a policy or a level.")
            if repr(self.levels) != "(1, 0)" or self.scale != "difference":
                raise OptionError(
                    "policies= gives each policy's mean, so it takes no levels= or scale=. Use "
                    ".contrast(a, b, scale=...) on the result."
                )
        if self.among is not None and len(self.among) != 1:
            raise OptionError("among= takes one treatment and its level, as in among={'A': 1}.")
        if self.counts and self.weights:
            raise OptionError(
                "Give counts= or weights=, not both. Repeat the rows, then weight them."
            )
        codes = self.missing_values
        if not isinstance(codes, Mapping):
            object.__setattr__(self, "missing_values", as_codes(codes))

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
            _require("nuisance", self.nuisance, get_args(NuisanceName))

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return {name: value for name, value, default in values if repr(value) != repr(default)}


def as_codes(given: Any) -> tuple[Any, ...]:
    """One code for a missing value, or several."""
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return tuple(given) if several else () if given is None else (given,)


def takes_options(fn: Function) -> Function:
    """Spell out `**options` in the signature that help and notebooks show."""
    signature = inspect.signature(fn)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    kind, types = inspect.Parameter.KEYWORD_ONLY, AllKeywords.__annotations__
    own += [
        inspect.Parameter(f.name, kind, default=f.default, annotation=types[f.name])
        for f in fields(Options)
    ]
    fn.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return fn


def _require(name: str, value: Any, allowed: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
