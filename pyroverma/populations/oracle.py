"""The true effect under a model, and each estimator's asymptotic variance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, overload

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from pyroverma.ask.options import Constraints, Options, Projection
from pyroverma.ask.policies import Arm
from pyroverma.ask.question import Question, ask
from pyroverma.errors import DataError, ModelError, OptionError, listing, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.markup import html_block
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.plan.simplifying import simplify
from pyroverma.populations import gauss, geometry
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import Integrator, Points, Rule, converge
from pyroverma.populations.truth import Effect
from pyroverma.present.assembly import Analysis, present
from pyroverma.present.results import Estimate, key_of
from pyroverma.read.table import read
from pyroverma.table_analysis import analyse

WEIGHT = "(weight)"
TOLERANCE = 1e-5
DEFAULT_POPULATION = 250_000


@dataclass(frozen=True, eq=False, repr=False)
class Oracle:
    """`variances` are n-scaled: an estimator's variance in a sample of n is that over n.

    `errors` and `truth_error` are Monte Carlo standard errors for a sampled population. For an
    exact one they bound the change that a finer rule made. `population` holds the law as
    weighted rows, and passing the oracle as `nuisance=` uses its tables.
    """

    truth: float
    variances: dict[str, float]
    truth_error: float
    errors: dict[str, float]
    exact: bool
    method: str
    population: pd.DataFrame
    _call: dict[str, Any]
    _rule: Rule = field(default_factory=dict)
    _options: Options | None = None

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
        if width is not None:
            se = width / (2 * z)
        else:
            se = abs(self.truth if effect is None else effect) / (z + float(special.ndtri(power)))
        if not se > 1e-12:
            raise OptionError("The width must be positive, and the effect must not be zero.")
        return {label: math.ceil(variance / se**2) for label, variance in self.variances.items()}

    def _again(self, **changes: Any) -> "Oracle":
        population = None if self.exact else len(self.population)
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
        table = self.to_frame()[["variance", "gain"] + ["error"] * (not self.exact)]
        formats: Any = {
            "variance": "{:.5g}".format,
            "gain": "{:+.1f}%".format,
            "error": "{:.2g}".format,
        }
        truth = f"{self.truth:.6g}" + ("" if self.exact else f" ± {self.truth_error:.2g}")
        body = table.rename_axis(None).to_string(formatters=formats)
        return f"truth {truth} ({self.method})\n{body}"

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


def _gain(reference: float, variance: float) -> float:
    return 100 * (reference / variance - 1) if variance > 0 else 0.0


class Oracles(dict[Any, Any]):
    """Oracles by policy, by outcome, or by both."""

    def __repr__(self) -> str:
        return "\n\n".join(f"{key}: {found}" for key, found in self.items())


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
) -> Oracle: ...
@overload
def oracle(
    model: CausalModel,
    treatment: Names,
    outcome: Names,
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
    outcome: Names,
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
) -> Oracle | Oracles:
    """The truth, from intervening on the model, and each estimator's asymptotic variance.

    >>> import pyroverma as pv
    >>> round(pv.oracle(pv.load_model("napkin"), "A", "Y", basis=1).variances["verma"], 3)
    7.246

    :param population: draw this many rows instead of integrating exactly. Where exact
        integration cannot serve, 250,000 are drawn, with a warning that says why.
    :param seed: for the population, and for parameters outside the data plate.
    :returns: an `Oracle`; with `policies=` or a list of outcomes, a mapping of them.
    """
    if not isinstance(model, CausalModel):
        raise ModelError("An oracle needs a CausalModel: a graph alone has no true effect.")
    if isinstance(levels, str):
        raise OptionError("An oracle takes one level of the treatment, or two.")
    if population is not None and not (isinstance(population, Integral) and population >= 1000):
        raise OptionError(f"population must be an integer of at least 1,000, not {population!r}.")
    shared = {
        "levels": levels,
        "basis": basis,
        "covariates": covariates,
        "constraints": constraints,
        "projection": projection,
        "seed": seed,
        "among": among,
        "censoring": censoring,
    }
    if policies is not None or not isinstance(outcome, str):
        Options(levels=levels, policies=policies)  # for its errors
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
            for y in names(outcome)
        )
    call = {"model": model, "treatment": treatment, "outcome": outcome, **shared}
    why = ""
    if population is None:
        try:
            return _exact(call, shared)
        except NotExact as reason:
            why = f", as exact integration cannot serve: {reason}"
            warn(f"Sampling a population of {DEFAULT_POPULATION:,}{why}.")
    return _sampled(
        call, Options(inference="wald", **shared), population or DEFAULT_POPULATION, why
    )


def _question(call: Mapping[str, Any], options: Options) -> Question:
    return ask(call["model"].admg, call["treatment"], call["outcome"], options)


def analysis_of(call: Mapping[str, Any], frame: pd.DataFrame, options: Options) -> Analysis:
    question = _question(call, options)
    return analyse(question, read(question, frame), call["outcome"], everything=True)


def _estimates(call: Mapping[str, Any], analysis: Analysis) -> dict[str, Estimate]:
    found = present(_question(call, analysis.plan.options), [analysis], True, False)
    return {e.method: e for e in found.estimates.values()}


def _variances(call: Mapping[str, Any], analysis: Analysis) -> dict[str, float]:
    return {name: e.se**2 * e.n for name, e in _estimates(call, analysis).items()}


def as_frame(points: Points) -> pd.DataFrame:
    return pd.DataFrame(
        {n: v[0].numpy() for n, v in (points.values | {WEIGHT: points.weight}).items()}
    )


def _exact_options(call: Mapping[str, Any], shared: Mapping[str, Any]) -> Options:
    """Continuous baseline variables become covariates, with their nodes as levels."""
    model, outcome = call["model"], call["outcome"]
    finite = {n for n in model._sites.units if gauss.finite_size(model._first[n].fn)}
    pilot = model.sample(2000 if model.vectorised else 200, seed=call["seed"])
    continuous = [
        v for v in model.admg.vertices if v not in finite and v not in names(call["treatment"])
    ]
    question = _question(call, Options(continuous=tuple(continuous), nuisance="glm", **shared))
    try:
        simple = simplify(question, replace(read(question, pilot), related_roots=False), outcome)
    except DataError as error:
        raise NotExact(str(error)) from None
    if inner := sorted(simple.graph.ancestors(outcome).intersection(continuous) - {outcome}):
        raise NotExact(f"{listing(inner)} is continuous and no baseline covariate")
    covariates = tuple(c.name for c in simple.table.covariates)
    return Options(
        **{**shared, "covariates": covariates},
        counts=WEIGHT,
        inference="wald",
        nuisance="saturated",
        discrete=(*covariates, *(v for v in simple.graph.vertices if v not in continuous)),
        continuous=tuple(v for v in simple.graph.vertices if v in continuous),
    )


def _exact(call: dict[str, Any], shared: Mapping[str, Any]) -> Oracle:
    model = call["model"]
    effect = Effect.of(model, _question(call, Options(**shared)))
    integrator = Integrator.of(model, call["seed"])
    options = _exact_options(call, shared)
    done: dict[Any, tuple[float, Analysis, dict[str, float], pd.DataFrame]] = {}

    def evaluate(rule: Rule) -> tuple[float, Analysis, dict[str, float], pd.DataFrame]:
        if (key := tuple(rule.values())) not in done:
            try:
                frame = as_frame(integrator.points(rule))
                analysis = analysis_of(call, frame, options)
                done[key] = (
                    effect.integrated(integrator, rule),
                    analysis,
                    _variances(call, analysis),
                    frame,
                )
            except (DataError, ModelError) as error:
                raise NotExact(str(error)) from None
        return done[key]

    basis = evaluate(integrator.start())[1].plan.basis
    assert basis is not None

    def figures(rule: Rule) -> Tensor:
        truth, _, variances, _ = evaluate(rule)
        logs = [math.log(v + 1e-12 * basis.scale**2) for v in variances.values()]
        return torch.tensor([truth / basis.scale, *logs], dtype=torch.float64)

    rule, error = converge(figures, integrator.start(), TOLERANCE)
    effect.confirm(integrator, rule)
    truth, analysis, variances, frame = evaluate(rule)
    _compare_with_formula(call, analysis, truth, 1e-3 * basis.scale)
    nodes = listing((f"{size} nodes for {name}" for name, size in rule.items()), 12)
    method = f"exact{', with ' + nodes if rule else ''}{_conditional_on(model)}"
    errors = {label: error * v for label, v in variances.items()}
    return Oracle(
        truth, variances, error * basis.scale, errors, True, method, frame, call, rule, options
    )


def _conditional_on(model: CausalModel) -> str:
    return f"; at the seed's draw of {listing(model._sites.shared)}" if model._sites.shared else ""


def _compare_with_formula(
    call: Mapping[str, Any], analysis: Analysis, truth: float, slack: float
) -> None:
    for message, category in analysis.findings.notices:
        warn(f"In the population: {message}", category)
    value = _estimates(call, analysis)["verma"]
    if abs(value.estimate - truth) > slack + 5 * value.se * (not analysis.table.data.fractional):
        warn(
            f"Intervening on the model gives {truth:.6g}, but the identifying formula gives "
            f"{value.estimate:.6g}. Positivity may fail, or the graph may lack an edge."
        )


def _sampled(call: dict[str, Any], options: Options, size: int, why: str) -> Oracle:
    model, seed = call["model"], call["seed"]
    frame = model.sample(size, seed)
    analysis = analysis_of(call, frame, options)
    variances = _variances(call, analysis)
    # The spread over independent parts of the population gives each variance's error.
    count = min(20 if analysis.plan.choice.kind.tabulated else 8, max(4, size // 2000))
    parts = []
    for k in range(count):
        try:
            parts.append(_variances(call, analysis_of(call, frame.iloc[k::count], options)))
        except DataError:
            parts.append({})
    errors = pd.DataFrame(parts, columns=list(variances), dtype=float).sem().to_dict()
    truth, truth_error = Effect.of(model, _question(call, options)).sampled(size)
    _compare_with_formula(call, analysis, truth, 5 * truth_error + 1e-9)
    method = f"sampled population of {size:,}{why}{_conditional_on(model)}"
    return Oracle(
        truth, variances, truth_error, errors, False, method, frame.assign(**{WEIGHT: 1.0}), call
    )
