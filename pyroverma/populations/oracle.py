"""The true effect under a model, and each estimator's asymptotic variance."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from numbers import Integral
from typing import Any, overload

import pandas as pd
import torch
from scipy import special

from pyroverma.ask.options import Constraints, Effect, Options, Projection, Scale
from pyroverma.ask.policies import Arm, reference
from pyroverma.errors import DataError, ModelError, OptionError, listing, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.markup import html_block
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.populations import gauss, geometry, spreads
from pyroverma.populations.curves import Curves, Ends, over_time
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import Rule
from pyroverma.populations.spreads import WEIGHT, Spread
from pyroverma.populations.spreads import analysis_of as analysis_of
from pyroverma.present.results import key_of

DEFAULT_POPULATION = 250_000


@dataclass(frozen=True, eq=False, repr=False)
class Oracle:
    """`variances` are n-scaled: an estimator's variance in a sample of n is that over n.

    `errors` and `truth_error` are Monte Carlo standard errors for a sampled population. For an
    exact one they bound the change that a finer rule made. `population` holds the law as
    weighted rows, and passing the oracle as `nuisance=` uses its tables.
    """

    truth: float
    truth_error: float
    exact: bool
    method: str
    _call: dict[str, Any]
    _found: Spread | Callable[[], Spread]  # over time it is costly, and waits until it is wanted
    _visit: int | None = None

    @cached_property
    def _spread(self) -> Spread:
        return self._found() if callable(self._found) else self._found

    @property
    def variances(self) -> dict[str, float]:
        return self._spread.variances

    @property
    def errors(self) -> dict[str, float]:
        return self._spread.errors

    @property
    def population(self) -> pd.DataFrame:
        return self._spread.population

    @property
    def _rule(self) -> Rule:
        return self._spread.rule

    @property
    def _options(self) -> Options | None:
        return self._spread.options

    @property
    def gain(self) -> float:
        """100 (V / V_verma − 1), with V the optimal estimator's, or a policy's g-formula's."""
        return _gain(self._reference, self.variances["verma"])

    @property
    def _reference(self) -> float:
        return self.variances.get("g-formula", self.variances.get("optimal", math.nan))

    def sample_size(
        self,
        width: float | None = None,
        power: float | None = None,
        effect: float | None = None,
        level: float = 0.95,
    ) -> dict[str, int]:
        """The rows that each estimator needs, asymptotically.

        :param width: the full width of the interval.
        :param power: of the two-sided test at 1 − `level`, against `effect` (by default the truth).
        """
        if (width is None) == (power is None):
            raise OptionError("Give one of width= and power=.")
        if not 0 < level < 1 or (power is not None and not (1 - level) < power < 1):
            raise OptionError("level must lie between 0 and 1, and power between 1 − level and 1.")
        z = float(special.ndtri((1 + level) / 2))
        effect = self.truth if effect is None else effect
        if width is not None:
            se = width / (2 * z)
        elif self._call["scale"] != "difference":  # a ratio is tested on its logarithm
            distance = abs(math.log(effect)) * self.truth if effect > 0 else 0.0
            se = distance / (z + float(special.ndtri(power)))
        else:
            se = abs(effect) / (z + float(special.ndtri(power)))
        if not se > 1e-12:
            raise OptionError("The width must be positive, and the effect must not be zero.")
        return {label: math.ceil(variance / se**2) for label, variance in self.variances.items()}

    def _again(self, **changes: Any) -> "Oracle":
        population = None if self._options else self._spread.size
        return oracle(**{**self._call, "population": population, **changes})

    def restrictions(self, degree: int = 3) -> pd.DataFrame:
        """The least variance under each of the three nested restrictions.

        For a continuous outcome, the full constraint is approximated by powers up to `degree`.
        """
        found = {
            "indexed invariance": self.variances["optimal"],
            "mean scale": self._again(basis=1).variances["verma"],
            "full constraint": self._again(basis=self._full_basis(degree)).variances["verma"],
        }
        return self._gains(found, "restriction")

    def _full_basis(self, degree: int) -> Any:
        fn = self._call["model"]._first[self._call["outcome"]].fn
        return "splines" if (gauss.finite_size(fn) or 0) > 1 else degree

    def constraint_gains(self) -> pd.DataFrame:
        """The variance with each constraint alone, and with all of them."""
        model, outcome = self._call["model"], self._call["outcome"]
        last = None if self.population[outcome].nunique() <= 10 else outcome
        found = {
            str(c): self._again(constraints=[c]).variances["verma"]
            for c in model.admg.constraints(last)
        }
        return self._gains(
            found | {"all jointly": self._again(constraints="all").variances["verma"]}, "constraint"
        )

    def _gains(self, variances: Mapping[str, float], name: str) -> pd.DataFrame:
        rows = [(v, _gain(self._reference, v)) for v in variances.values()]
        return pd.DataFrame(rows, pd.Index(list(variances), name=name), ["variance", "gain"])

    def completeness(self) -> geometry.Completeness:
        """The paper's conjecture, tested at this law. Every vertex must be discrete."""
        return geometry.completeness(self._call["model"], self.population, counts=WEIGHT)

    def to_frame(self) -> pd.DataFrame:
        return self._gains(self.variances, "label").assign(error=list(self.errors.values()))

    def summary(self) -> str:
        truth = f"{self.truth:.6g}" + ("" if self.exact else f" ± {self.truth_error:.2g}")
        if callable(self._found):
            return f"truth {truth} ({self.method})"
        table = self.to_frame()[["variance", "gain"] + ["error"] * (not self.exact)]
        formats: Any = {
            "variance": "{:.5g}".format,
            "gain": "{:+.1f}%".format,
            "error": "{:.2g}".format,
        }
        body = table.rename_axis(None).to_string(formatters=formats)
        return f"truth {truth} ({self.method})\n{body}"

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


def _gain(reference: float, variance: float) -> float:
    return 100 * (reference / variance - 1) if variance > 0 else 0.0


class Oracles(dict[Any, Any]):
    """Oracles by policy, by outcome, or by both."""

    def __missing__(self, policy: Any) -> "Oracles":
        own = {k[1]: v for k, v in self.items() if isinstance(k, tuple) and k[0] == policy}
        if not own:
            raise KeyError(policy)
        return Oracles(own)

    def at(self, visit: int) -> Any:
        """The truth by the end of a visit: an `Oracle`, or with `policies=` one for each."""
        found = {
            key[0] if isinstance(key, tuple) else None: one
            for key, one in self.items()
            if one._visit == visit
        }
        if visit is None or not found:
            known = sorted({one._visit for one in self.values()} - {None})
            raise OptionError(
                f"There is no visit {visit!r}. "
                + (f"They are {listing(map(str, known), 12)}." if known else "Ask for 'Y[t]'.")
            )
        return found.get(None) or Oracles(found)

    def to_frame(self) -> pd.DataFrame:
        """Each truth, with its error."""
        rows = [(one.truth, one.truth_error) for one in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self)), ["truth", "error"])

    def __repr__(self) -> str:
        brief = all(callable(found._found) for found in self.values())
        return ("\n" if brief else "\n\n").join(f"{key}: {found}" for key, found in self.items())


@overload
def oracle(  # type: ignore[overload-overlap]
    model: CausalModel,
    treatment: Names,
    outcome: str,
    levels: Any = ...,
    basis: Any = ...,
    population: int | None = ...,
    *,
    covariates: Names = ...,
    constraints: Constraints = ...,
    projection: Projection = ...,
    seed: int = ...,
    among: Mapping[str, Any] | None = ...,
    censoring: Names = ...,
    event: Any = ...,
    scale: Scale = ...,
) -> Oracle: ...
@overload
def oracle(
    model: CausalModel,
    treatment: Names,
    outcome: Names | None = ...,
    levels: Any = ...,
    basis: Any = ...,
    population: int | None = ...,
    *,
    policies: Mapping[Any, Any] | None = ...,
    **options: Any,
) -> Oracles: ...
@torch.inference_mode(False)  # type: ignore[misc]
def oracle(
    model: CausalModel,
    treatment: Names,
    outcome: Names | None = None,
    levels: Any = (1, 0),
    basis: Any = "auto",
    population: int | None = None,
    *,
    covariates: Names = (),
    constraints: Constraints = "all",
    projection: Projection = "joint",
    seed: int = 0,
    policies: Mapping[Any, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    censoring: Names = (),
    event: Any = None,
    scale: Scale = "difference",
    competing: str | None = None,
    lost: str | None = None,
    effect: Effect = "total",
) -> Oracle | Oracles:
    """The truth, from intervening on the model, and each estimator's asymptotic variance.

    >>> import pyroverma as pv
    >>> round(pv.oracle(pv.load_model("napkin"), "A", "Y", basis=1).variances["verma"], 3)
    7.246

    :param population: draw this many rows instead of integrating exactly. Where exact
        integration cannot serve, 250,000 are drawn, with a warning that says why.
    :param seed: for the population, and for parameters outside the data plate.
    :param event: the outcome's value whose chance is wanted. Or, as in `CausalModel.cohort`, the
        sites of an event, such as `"death[t]"`: the outcome is then its risk curve, in a world
        where no one is `lost`. A `competing` event still happens, unless `effect="direct"`.
    :returns: an `Oracle`; with `policies=` or several outcomes, a mapping of them, with `.at`.
    """
    if not isinstance(model, CausalModel):
        raise ModelError("An oracle needs a CausalModel: a graph alone has no true effect.")
    if isinstance(levels, str):
        raise OptionError("An oracle takes one level of the treatment, or two.")
    if population is not None and not (isinstance(population, Integral) and population >= 1000):
        raise OptionError(f"population must be an integer of at least 1,000, not {population!r}.")
    timed = isinstance(event, str) and (outcome is None or event.endswith("]") or event == outcome)
    ends = Ends(event if timed else None, competing, lost)
    if outcome is None and ends.event is None:
        raise OptionError("Name the outcome, or the event whose risk is wanted: event='death[t]'.")
    if ends.event and outcome in (None, ends.event):
        outcome = f"{reference(ends.event).variable}[t]"
    shared = {"levels": levels, "basis": basis, "covariates": covariates, "seed": seed}
    shared |= {"constraints": constraints, "projection": projection, "among": among}
    shared |= {"censoring": censoring, "event": None if timed else event, "scale": scale}
    options, outcomes = Options(**shared, policies=policies, effect=effect), names(outcome or ())
    call = {"model": model, "treatment": treatment, "outcome": outcome, **shared}
    if ends != Ends() or over_time(model, names(treatment), outcomes):
        size = population or model._sampler.affordable(DEFAULT_POPULATION)
        curves = Curves.of(model, names(treatment), outcomes, ends, options, size, not population)
        call |= {"event": event, "competing": competing, "lost": lost, "effect": effect}
        return _over_time(call, curves, options, population)
    if policies is not None or not isinstance(outcome, str):
        arms = {
            (name,): Arm.of(p, names(treatment), name).policy
            for name, p in (policies or {}).items()
        }
        return Oracles(
            (
                key_of(*name, *[y] * (not isinstance(outcome, str))),
                oracle(model, treatment, y, population=population, **(shared | {"levels": arm})),
            )
            for name, arm in (arms or {(): levels}).items()
            for y in outcomes
        )
    why, size = "", population or model._sampler.affordable(DEFAULT_POPULATION)
    if population is None:
        try:
            truth, spread = spreads.integrated(call)
            return Oracle(*truth, True, spread.method + _conditional_on(model), call, spread)
        except NotExact as reason:
            why = f", as exact integration cannot serve: {reason}"
            warn(f"Sampling a population of {size:,}{why}.")
    truth, spread = spreads.sampled(call, size)
    return Oracle(*truth, False, spread.method + why + _conditional_on(model), call, spread)


def _over_time(
    call: dict[str, Any], curves: Curves, options: Options, population: int | None
) -> Oracle | Oracles:
    outcomes, method = curves.target.outcomes, curves.method + _conditional_on(call["model"])
    arms: dict[tuple[Any, ...], tuple[tuple[int, ...], Any]]
    if options.policies:
        arms = {(name,): ((i,), given) for i, (name, given) in enumerate(options.policies.items())}
    else:
        arms = {(): (tuple(range(len(curves.question.arms))), options.levels)}
    found, alone = Oracles(), outcomes == (call["outcome"],)
    for (name, (places, levels)), (k, y) in product(arms.items(), enumerate(outcomes)):
        own = call | {"outcome": y, "levels": levels}
        try:
            truth = curves.means.contrast(k, places, options.scale)
        except DataError:  # an early visit with no events has no ratio
            if y == outcomes[-1]:
                raise
            truth = math.nan, math.nan
        spread = partial(spreads.over_time, own, curves, population)
        one = Oracle(*truth, curves.exact, method, own, spread, curves.visits[k])
        if alone and not name:
            return one
        found[key_of(*name, *[y] * (not alone))] = one
    return found


def _conditional_on(model: CausalModel) -> str:
    return f"; at the seed's draw of {listing(model._sites.shared)}" if model._sites.shared else ""
