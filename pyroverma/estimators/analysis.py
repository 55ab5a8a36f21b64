"""One question answered: the estimators that were asked for, with their diagnostics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyroverma.errors import ConstraintWarning, DataError, OptionError, PositivityWarning, listing
from pyroverma.estimators import indexing, inference, runs
from pyroverma.estimators.checks import Checks, check
from pyroverma.estimators.fit import Fit, fit
from pyroverma.estimators.inference import Inference
from pyroverma.estimators.overlap import THIN, Overlap, weighted_vertices
from pyroverma.estimators.plan import Plan, plan_indexed
from pyroverma.estimators.question import Estimands, Question, identified
from pyroverma.estimators.runs import Setup

_MOST_INDEXED_CELLS = 256


@dataclass(frozen=True)
class Run:
    """A fitted plan. `names` label `fit.labels`."""

    fit: Fit
    overlap: Overlap
    names: list[str]
    inference: Inference | None = None

    def supported(self, name: str) -> bool:
        return bool(self.fit.solution.supported[0, self.fit.labels[self.names.index(name)]].all())


@dataclass(frozen=True)
class Analysis:
    """`chosen` maps each label to the run that holds it. `indexed` holds the gain's reference."""

    setup: Setup
    estimands: Estimands
    chosen: dict[str, Run]
    indexed: Run
    efficient: Run
    checks: Checks
    notes: list[str]
    warnings: list[tuple[type[Warning], str]]


def _run(
    setup: Setup, plan: Plan, estimands: Estimands, fixed: Any = None, like: Run | None = None
) -> Run:
    problem = runs.problem_for(setup, plan, estimands.contrasts, fixed)
    if like is not None and like.fit.problem.plan is plan:
        problem = replace(problem, layout=like.fit.problem.layout)
        fitted, tables = like.fit.fitted, like.overlap._tables
    else:
        fitted, tables = runs.fit_nuisance(setup, problem.layout)
    data = setup.question.data
    found = fit(problem, fitted, setup.source, data)
    overlap = Overlap(
        tables, found.sums.weights or {}, weighted_vertices(problem), not data.fractional
    )
    return Run(
        found, overlap, [*map(indexing.label, problem.candidates), "equal", "optimal", "verma"]
    )


def _indexed_plan(question: Question, efficient: Plan) -> Plan | None:
    """The plan with no independence built in, if that is small enough to fit."""
    graph = question.graph
    assert question.treatment is not None and question.outcome is not None
    core = graph.ancestors(question.outcome)
    order = [v for v in efficient.graph.vertices if v in core]
    if all(set(efficient.given[v]) == set(order[:i]) for i, v in enumerate(order)):
        return efficient
    sizes = [question.blocks[v][0].size if question.discrete(v) else math.inf for v in order[:-1]]
    if math.prod(sizes) > _MOST_INDEXED_CELLS:
        return None
    return plan_indexed(graph, graph.vertices, question.treatment, question.outcome)


def analyse(question: Question, everything: bool) -> Analysis:
    """`everything` asks for all the estimators, and not only `options.method`."""
    options, treatment, outcome = question.options, question.treatment, question.outcome
    assert treatment is not None and outcome is not None
    estimands = Estimands.of(question.blocks[treatment][0], options.levels, options.scale)
    plan = runs.efficient_plan(question)
    setup = runs.set_up(question, plan, outcome)
    notes = list(question.notes)
    if aliases := estimands.column.aliases:
        notes.append(f"In {treatment}, {listing(f'{code} is {name!r}' for code, name in aliases)}.")
    efficient = indexed = _run(setup, plan, estimands)
    problem = efficient.fit.problem
    wide = _indexed_plan(question, plan)
    if wide is not None and wide is not plan:
        indexed = _run(setup, wide, estimands)
    if wide is not plan and (wide is None or not indexed.supported("optimal")):
        indexed = efficient
        notes.append("The indexed estimators use the graph's ordinary independences too.")
    chosen = dict.fromkeys(indexed.names[:-1], indexed) | {"verma": efficient}
    index = identified(question.graph, question.graph.vertices, treatment, outcome).index
    if options.index:
        own = _run(setup, indexed.fit.problem.plan, estimands, options.index, indexed)
        chosen = {own.names[0]: own} | (chosen if everything else {})
    elif options.method == "fixed" and not everything:
        if index:
            raise OptionError(
                f"method='fixed' needs a value for the index, as in index={{{index[0]!r}: 0}}."
            )
        chosen = {efficient.names[0]: efficient}
    elif not everything:
        chosen = {options.method: chosen[options.method]}
    if everything:
        chosen.pop("fixed", None)
    checks = check(
        efficient.fit.scorer,
        efficient.fit.sums,
        setup.source,
        question.data,
        question.blocks,
        efficient.fit.order,
        (question.graph, treatment, outcome),
    )
    chosen, warnings = _supported(chosen, efficient, options.unsupported)
    warnings += [(PositivityWarning, text) for text in _few_rows(question, estimands, chosen)]
    warnings += [(ConstraintWarning, _rejection(text, setup.kind)) for text in checks.complaints()]
    left_out = [*plan.left_out, *(str(plan.statements[c]) for c in problem.left_out)]
    if left_out:
        notes.append(
            f"Constraints left out: {listing(left_out, 4, '; ')}. The estimate is valid, but may "
            "not be fully efficient."
        )
    if problem.plan.functional and problem.plan.functional.index and efficient.names[0] == "fixed":
        notes.append("The index has too many values to take one by one, and is averaged over.")
    if treatment not in question.graph.ancestors(outcome):
        notes.append(f"The graph has no path from {treatment} to {outcome}: it assumes no effect.")
    method = inference.choose(options, efficient.fit, question.data, bool(checks.rejected))
    distinct = {id(run): run for run in (*chosen.values(), indexed)}
    inferred = {
        key: replace(
            run, inference=inference.infer(method, options, run.fit, question.data, setup.even)
        )
        for key, run in distinct.items()
    }
    chosen = {name: inferred[id(run)] for name, run in chosen.items()}
    return Analysis(
        setup, estimands, chosen, inferred[id(indexed)], efficient, checks, notes, warnings
    )


def _few_rows(question: Question, estimands: Estimands, chosen: dict[str, Run]) -> list[str]:
    """No method of inference can learn a variance from two or three rows."""
    if question.data.fractional:
        return []
    column, (name, run) = estimands.column, list(chosen.items())[-1]
    counts = {(column.labels or ())[a]: column.shares[a] * question.data.n for a in estimands.arms}
    cells = [f"{column.name} = {label}" for label, rows in counts.items() if round(rows) < THIN]
    if run.overlap.thin and inference.welch(run.fit)[run.names.index(name)].min() < 2:
        cells += run.overlap.thin
    if not cells:
        return []
    return [
        f"The estimate rests mostly on under {THIN} rows, in "
        f"{listing((f'({cell})' for cell in dict.fromkeys(cells)), 4)}, so its interval is not "
        "reliable. Merge sparse levels or collect more data."
    ]


def _rejection(text: str, kind: str) -> str:
    also = (
        ""
        if kind in ("saturated", "oracle")
        else " A poorly fitting nuisance model can also cause this."
    )
    return f"{text} The estimate assumes the graph as drawn, and may be biased.{also}"


def _supported(
    chosen: dict[str, Run], efficient: Run, unsupported: str
) -> tuple[dict[str, Run], list[Any]]:
    """Apply `unsupported=`, and word the positivity warnings."""
    usable = {name: run for name, run in chosen.items() if run.supported(name)}
    involved: Sequence[Run] = list({id(run): run for run in chosen.values()}.values())
    absent = listing(
        dict.fromkeys(f"({name})" for run in involved for name in run.overlap.empty), 4
    )
    absent = f"No row has {absent}" if absent else "Some cell is empty"
    if not usable:
        raise DataError(
            f"{absent}, and {listing(chosen) if len(chosen) == 1 else 'every estimator'} "
            "needs that "
            "cell. Merge sparse levels, name a count or score in continuous=, or pass "
            "unsupported='extrapolate' to fill the cell from a model."
        )
    if unsupported == "raise":
        for name, run in chosen.items():
            stage = run.fit.scorer.whole
            gap = run.fit.moments.gap if stage is None else stage.gap
            dropped = not all(map(run.supported, run.names[:-3]))
            touched = dropped or (name == "verma" and gap is not None and gap.abs().max() > 1e-12)
            if name not in usable or (touched and not name.startswith("fixed")):
                raise DataError(
                    f"{absent}, which an index value or a direction of {name} needs. Pass "
                    "unsupported='drop' to do without it, or 'extrapolate' to fill it from a model."
                )
    messages: dict[str, None] = {}
    for run in involved:
        dropped_names = [name for name in run.names[:-3] if not run.supported(name)]
        if unsupported == "extrapolate":
            consequence = "Index values and directions that need it are pure extrapolation."
        else:
            consequence = "Directions that need such a cell were dropped"
            consequence += f", as was {listing(dropped_names)}." if dropped_names else "."
            if run.overlap.has_large_tables:
                consequence += (
                    " In a large table, cells that are empty by chance were filled from a model."
                )
        messages |= dict.fromkeys(run.overlap.complaints(consequence))
    return usable, [(PositivityWarning, message) for message in messages]
