"""Each estimator's asymptotic variance under a model: from its exact law, or a large sample."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.analysis import compare
from pyroverma.ask.options import Options
from pyroverma.ask.question import Question, ask
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError, ModelError, PyrovermaWarning, listing, warn
from pyroverma.graph.mixed import names
from pyroverma.modelling.follow_up import FollowUp
from pyroverma.modelling.visits import stem
from pyroverma.plan.simplifying import simplify
from pyroverma.populations import gauss
from pyroverma.populations.curves import Curves
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import TOLERANCE, Integrator, Points, Rule, converge
from pyroverma.populations.targets import Target
from pyroverma.populations.truth import Effect, Means
from pyroverma.present.assembly import Analysis, present
from pyroverma.present.labels import Labels
from pyroverma.present.results import Estimate
from pyroverma.read.table import read
from pyroverma.table_analysis import analyse

WEIGHT = "(weight)"
_COHORT = 40_000  # people, from whom the variances of a risk are estimated
Call = Mapping[str, Any]  # the arguments of `oracle`, for one outcome and contrast
Truth = tuple[float, float]  # with its error


@dataclass(frozen=True)
class Spread:
    """An exact `population` has the `rule` and the `options` with which it was analysed."""

    variances: dict[str, float]
    errors: dict[str, float]
    population: pd.DataFrame
    size: int
    method: str
    rule: Rule = field(default_factory=dict)
    options: Options | None = None


def _shared(call: Call) -> dict[str, Any]:
    return {f.name: call[f.name] for f in fields(Options) if f.name in call}


def _effect(call: Call) -> Effect:
    question, model = _question(call, Options(**_shared(call))), call["model"]
    return Effect.of(model, question, Target(model._sites, question.outcomes, call["event"]))


def _truth(call: Call, means: Means) -> Truth:
    return means.contrast(0, tuple(range(means.values.shape[1])), call["scale"])


def _question(call: Call, options: Options) -> Question:
    return ask(call["model"].admg, call["treatment"], call["outcome"], options)


def analysis_of(call: Call, frame: pd.DataFrame, options: Options) -> Analysis:
    question = _question(call, options)
    return analyse(question, read(question, frame), call["outcome"], everything=True)


def _estimates(call: Call, analysis: Analysis) -> dict[str, Estimate]:
    found = present(_question(call, analysis.plan.options), [analysis], True, False, Labels())
    return {e.method: e for e in found.estimates.values()}


def _variances(call: Call, analysis: Analysis) -> dict[str, float]:
    return {name: e.se**2 * e.n for name, e in _estimates(call, analysis).items()}


def as_frame(points: Points) -> pd.DataFrame:
    return pd.DataFrame(
        {n: v[0].numpy() for n, v in (points.values | {WEIGHT: points.weight}).items()}
    )


def _exact_options(call: Call, shared: Mapping[str, Any]) -> Options:
    """Continuous baseline variables become covariates, with their nodes as levels."""
    model, outcome = call["model"], call["outcome"]
    finite = {n for n in model._sites.units if gauss.finite_size(model._first[n].fn)}
    pilot = model.sample(2000 if model._sampler.quick else 200, seed=call["seed"])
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


def integrated(call: Call) -> tuple[Truth, Spread]:
    model = call["model"]
    effect = _effect(call)
    integrator = Integrator.of(model, call["seed"])
    options = _exact_options(call, _shared(call))
    done: dict[Any, tuple[float, Analysis, dict[str, float], pd.DataFrame]] = {}

    def evaluate(rule: Rule) -> tuple[float, Analysis, dict[str, float], pd.DataFrame]:
        if (key := tuple(rule.values())) not in done:
            try:
                frame = as_frame(integrator.points(rule))
                analysis = analysis_of(call, frame, options)
                done[key] = (
                    _truth(call, effect.integrated(integrator, rule))[0],
                    analysis,
                    _variances(call, analysis),
                    frame,
                )
            except (DataError, ModelError) as error:
                raise NotExact(str(error)) from None
        return done[key]

    basis = evaluate(integrator.start())[1].plan.basis
    assert basis is not None
    unit = basis.scale if call["scale"] == "difference" else 1.0

    def figures(rule: Rule) -> Tensor:
        truth, _, variances, _ = evaluate(rule)
        logs = [math.log(v + 1e-12 * unit**2) for v in variances.values()]
        return torch.tensor([truth / unit, *logs], dtype=torch.float64)

    rule, error = converge(figures, integrator.start(), TOLERANCE)
    effect.confirm(integrator, rule)
    truth, analysis, variances, frame = evaluate(rule)
    _compare_with_formula(call, analysis, truth, 1e-3 * unit)
    nodes = listing((f"{size} nodes for {name}" for name, size in rule.items()), 12)
    method = f"exact{', with ' + nodes if rule else ''}"
    errors = {label: error * v for label, v in variances.items()}
    return (truth, error * unit), Spread(
        variances, errors, frame, len(frame), method, rule, options
    )


def _compare_with_formula(call: Call, analysis: Analysis, truth: float, slack: float) -> None:
    for message, category in analysis.findings.notices:
        warn(f"In the population: {message}", category)
    value = _estimates(call, analysis)["verma"]
    if abs(value.estimate - truth) > slack + 5 * value.se * (not analysis.table.data.fractional):
        warn(
            f"Intervening on the model gives {truth:.6g}, but the identifying formula gives "
            f"{value.estimate:.6g}. Positivity may fail, or the graph may lack an edge."
        )


def sampled(call: Call, size: int) -> tuple[Truth, Spread]:
    truth, error = _truth(call, _effect(call).sampled(size))
    frame = call["model"].sample(size, call["seed"])
    options = Options(inference="wald", **_shared(call))
    analysis = analysis_of(call, frame, options)
    variances = _variances(call, analysis)
    count = min(20 if analysis.plan.choice.kind.tabulated else 8, max(4, size // 2000))
    errors = _errors(
        lambda k: _variances(call, analysis_of(call, frame.iloc[k::count], options)),
        count,
        variances,
    )
    _compare_with_formula(call, analysis, truth, 5 * error + 1e-9)
    method = f"sampled population of {size:,}"
    return (truth, error), Spread(variances, errors, frame.assign(**{WEIGHT: 1.0}), size, method)


def _errors(
    part: Callable[[int], Mapping[str, float]], count: int, labels: Iterable[str]
) -> dict[str, float]:
    """The spread over independent parts of the population gives each variance's error."""
    parts = []
    for k in range(count):
        with suppress(DataError):
            parts.append(part(k))
    return pd.DataFrame(parts, columns=list(labels), dtype=float).sem().to_dict()


def over_time(call: Call, curves: Curves, size: int | None) -> Spread:
    """Of the estimators that `estimate` has for the model's own table, or else for its cohort."""
    model, follow_up, outcome = call["model"], curves.target.follow_up, call["outcome"]
    if follow_up is None and curves.exact:
        with suppress(NotExact):
            return integrated({**call, "censoring": curves.question.options.censoring})[1]
    size = size or model._sampler.affordable(_COHORT)
    if follow_up is None:
        last = model.sample(min(size, 2000), call["seed"])[list(curves.target.outcomes)]
        stays = (
            last.shape[1] > 1
            and last.isin([0, 1]).all(axis=None)
            and last.diff(axis=1).min(axis=None) >= 0
        )
        event = f"{stem(outcome)}[t]" if stays else None
        follow_up = FollowUp.of(model._sites, model.dag, event, None, call["lost"])
    cohort = follow_up.cohort(model._rows(size, call["seed"], model._policy({})))
    options: Any = _shared(call) | {"event": curves.target.label, "censoring": ()}

    def variances(people: Cohort) -> dict[str, float]:
        found = compare(model, people, call["treatment"], outcome, **options)
        return {e.method: e.se**2 * e.n for e in found.values()}

    whole, part = variances(cohort), np.arange(size) % 4
    with warnings.catch_warnings(action="ignore", category=PyrovermaWarning):
        errors = _errors(lambda k: variances(cohort.subset(part == k)), 4, whole)
    frame = cohort.to_wide().assign(**{WEIGHT: 1.0})
    return Spread(whole, errors, frame, size, f"sampled cohort of {size:,}")
