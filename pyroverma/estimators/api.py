"""The public entry points for data."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from scipy.linalg import block_diag

from pyroverma.data.frames import as_frame
from pyroverma.errors import DataError, OptionError, PositivityWarning, warn
from pyroverma.estimators import runs, subgroups
from pyroverma.estimators.analysis import analyse
from pyroverma.estimators.assembly import assemble
from pyroverma.estimators.checks import Checks, check
from pyroverma.estimators.fit import scorer_for
from pyroverma.estimators.options import Options
from pyroverma.estimators.plan import plan_checks
from pyroverma.estimators.question import ask
from pyroverma.estimators.results import Estimate, Estimates
from pyroverma.estimators.scoring import Scorer
from pyroverma.graph.convert import as_graph


def estimate(source: Any, data: Any, treatment: str, outcome: str, **options: Any) -> Any:
    """Estimate a causal effect, using the graph's constraints for precision.

    >>> import pyroverma as pv
    >>> model = pv.load_model("napkin")
    >>> low, high = pv.estimate(model, model.sample(4000, seed=0), "A", "Y").ci(0.999)
    >>> low < 1.0 < high
    True

    :param source: a `CausalModel`, an `ADMG` or graph text. Only its graph is used.
    :param data: a pandas, Polars or Dask DataFrame, a dict of arrays, or a file's path.
    :param options: `levels`, `covariates`, `method`, `basis`, `nuisance`, `inference`
        and the others in docs/api.md.
    :returns: an `Estimate`; with `by=` or `levels="pairwise"`, `Estimates`.
    """
    found = _estimates(source, data, treatment, outcome, Options.of(options), everything=False)
    return found[()] if list(found) == [()] else found


def compare(source: Any, data: Any, treatment: str, outcome: str, **options: Any) -> Estimates:
    """Every estimator side by side: each fixed index value, equal, optimal and verma.

    The arguments are those of `estimate`.
    """
    return _estimates(source, data, treatment, outcome, Options.of(options), everything=True)


@torch.inference_mode(False)
def _estimates(
    source: Any, data: Any, treatment: str, outcome: str, options: Options, everything: bool
) -> Estimates:
    graph, frame = as_graph(source), as_frame(data)
    graph.require([treatment, outcome])
    pairwise = isinstance(options.levels, str) and options.levels == "pairwise"
    found: dict[Any, Estimate] = {}
    blocks, refused = [], {}
    for subgroup, rows in subgroups.split(frame, options):
        where = ", ".join(f"{name} = {value}" for name, value in subgroup.items())
        try:
            analysis = analyse(ask(graph, rows, treatment, outcome, options), everything)
            answers = {name: assemble(analysis, name) for name in analysis.chosen}
        except DataError as error:
            if not subgroup or isinstance(error, OptionError):
                raise
            refused[_key(*subgroup.values())] = f"Where {where}: {error}"
            continue
        for category, message in analysis.warnings:
            warn(f"Where {where}: {message}" if subgroup else message, category)
        for name, (estimates, covariance) in answers.items():
            blocks.append(covariance)
            for one in estimates:
                key = _key(*subgroup.values(), *one.levels * pairwise, *[name] * everything)
                found[key] = replace(one, subgroup=subgroup) if subgroup else one
    if not found:
        raise DataError(next(iter(refused.values())))
    for reason in refused.values():
        warn(f"A subgroup was left out. {reason}", PositivityWarning)
    result = Estimates(found, None, refused)
    # Subgroups are independent, unless a cluster can lie in several.
    if not everything and list(found) != [()] and not (options.by and options.cluster):
        result.covariance = pd.DataFrame(block_diag(*blocks), result.names(), result.names())
    return result


def _key(*parts: Any) -> Any:
    return parts[0] if len(parts) == 1 else parts


@torch.inference_mode(False)
def check_constraints(
    source: Any, data: Any, treatment: str | None = None, outcome: str | None = None, **options: Any
) -> Checks:
    """Test each of the graph's constraints, and all of them jointly.

    With a treatment and an outcome, the result also says whether the effect would stay
    identified without a rejected constraint. A continuous last vertex is compared by its
    mean, or by as many moments as `basis=` asks for. Other options are those of `estimate`.
    """
    chosen = Options.of(options)
    if chosen.by:
        raise OptionError("check_constraints takes no by=. Pass those columns as covariates=.")
    graph = as_graph(source)
    graph.require([v for v in (treatment, outcome) if v is not None])
    # Constraints can be tested whether or not the effect is identified.
    question = ask(graph, as_frame(data), None, outcome, chosen)
    graph = question.graph
    sinks = [
        v
        for v in graph.vertices
        if not graph.children[v] and not question.discrete(v) and len(question.blocks[v]) == 1
    ]
    last = outcome if outcome in sinks else sinks[-1] if sinks else None
    plan = plan_checks(graph, graph.vertices, last, chosen.constraints)
    if not plan.invariances:
        return Checks((), 0.0, 0, plan.complete, question.notes)
    setup = runs.set_up(
        replace(question, options=replace(chosen, inference="wald", event=None)), plan, last
    )
    problem = runs.problem_for(setup, plan, None)
    nuisance = runs.fit_nuisance(setup, problem.layout)[0].main
    scorer, sums = Scorer(problem, nuisance, bare=True), None
    if problem.active:
        scorer = scorer_for(problem, nuisance, setup.kind == "saturated", bare=True)
        if scorer.whole is None or question.data.clusters:
            task = partial(
                scorer.sums, groups=setup.source.groups.count, clusters=question.data.clusters
            )
            sums = setup.source.sum(task, scorer.chunk(1))
    found = check(
        scorer,
        sums,
        setup.source,
        question.data,
        question.blocks,
        max(problem.orders),
        (graph, treatment, outcome),
    )
    return replace(found, notes=question.notes + found.notes)
