"""The options that were given, and that the route taken has no use for.

An option that is honoured but meets no occasion, such as `missing="drop"` on a complete table, has
acted. Those that a route cannot honour without changing the answer are errors, raised where they
would be used.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from pyroverma.ask.options import Options
from pyroverma.errors import Notice
from pyroverma.graph.compiling import Regression
from pyroverma.plan.basis import TensorBasis
from pyroverma.plan.kinds import Kind
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.regression_design import RegressionDesign
from pyroverma.quantify.inference import Uncertainty
from pyroverma.solve.solving import Solution
from pyroverma.solve.table_estimators import TableEstimators

Idle = Iterator[tuple[str, str]]  # an option, or one of its entries as "option vertex"; and why
_FOR_COHORTS = ("memory", "effect")
_FOR_EFFECTS = (
    *("levels", "policies", "among", "scale", "event", "method", "index", "densities"),
    *("projection", "inference", "resamples", "targeted", "bounds", "doubt", "labels"),
)
_BY_REGRESSIONS = "this question is answered by regressions"
_NO_VERMA = "no Verma constraint is used, so it does not change the estimate"


class Analysed(Protocol):
    @property
    def plan(self) -> Plan: ...
    @property
    def solution(self) -> Solution: ...
    @property
    def uncertainty(self) -> Uncertainty: ...


def idle_in_effects(analyses: Sequence[Analysed], everything: bool) -> tuple[Notice, ...]:
    """A warning for each option that no outcome's analysis used. `everything` is for `compare`."""
    each = [dict(_in_effect(analysis, everything)) for analysis in analyses]
    idle = {name: why for name, why in each[-1].items() if all(name in other for other in each)}
    return _notices(analyses[0].plan.options, idle)


def idle_in_checks(options: Options, plan: Plan | None) -> tuple[Notice, ...]:
    """The same for `check_constraints`, which has no `plan` where there is nothing to test."""
    idle = dict.fromkeys(_FOR_EFFECTS, "check_constraints estimates no effect")
    idle |= dict(_in_any(plan))
    if plan and options.nuisance == Kind.NESTED:
        idle["nuisance"] = "a law that is fitted under the constraints cannot test them"
    if options.unsupported == "raise":
        idle["unsupported"] = "a comparison that needs an empty cell is left out, with a note"
    return _notices(options, idle)


def _notices(options: Options, idle: Mapping[str, str]) -> tuple[Notice, ...]:
    given, found = options.changed(), []
    for name, why in idle.items():
        option, _, vertex = name.partition(" ")
        if option in given:
            where = f"to {vertex}" if vertex else "here"
            found.append(Notice(f"{option}= does not apply {where}: {why}."))
    return tuple(found)


def _in_any(plan: Plan | None) -> Idle:
    for option in _FOR_COHORTS:
        yield option, "it is for a pv.Cohort, and these data are a plain table"
    if plan is None:
        return
    if plan.choice.kind is not Kind.ML:
        yield "folds", f"the nuisances are {plan.choice.kind}, and are not cross-fitted"
    for vertex in (v for v in plan.options.models if v not in _modelled(plan)):
        yield f"nuisance {vertex}", "the formula needs no model of it"
    if isinstance(design := plan.designs[Purpose.EFFICIENT], RegressionDesign):
        yield from _in_regressions(plan.options, design)


def _modelled(plan: Plan) -> set[str]:
    found = set[str]()
    for design in plan.designs.values():
        if not isinstance(design, RegressionDesign):
            found.update(design.layout.parents)
            continue
        for nuisance in design.nuisances:
            found.update(nuisance.over if isinstance(nuisance, Regression) else [nuisance.vertex])
    return found


def _in_regressions(options: Options, design: RegressionDesign) -> Idle:
    basis = options.basis
    if not (isinstance(basis, TensorBasis) and basis.g == 1):
        why = "which read a constraint through one score of its last vertex"
        yield "basis", f"{_BY_REGRESSIONS}, {why}"
    elif not design.directions:
        yield "basis", _NO_VERMA
    if design.estimands is None:
        return
    yield "densities", f"{_BY_REGRESSIONS}, which need no density"
    yield "projection", f"{_BY_REGRESSIONS}, whose projection is always joint"
    if design.independences or (design.index and not design.lists_constraints):
        why = "which rely on some constraints whichever are chosen"
        yield "constraints", f"{_BY_REGRESSIONS}, {why}. method='g-formula' relies on the fewest"


def _in_effect(analysis: Analysed, everything: bool) -> Idle:
    plan, options = analysis.plan, analysis.plan.options
    yield from _in_any(plan)
    if isinstance(found := analysis.solution.estimators[Purpose.EFFICIENT], TableEstimators):
        yield from _in_tables(found)
    methods = {inference.method for inference in analysis.uncertainty.values()}
    if "bootstrap" not in methods and options.inference != "jackknife":
        how = "Wald's" if methods == {"wald"} else "a jackknife that chose its own groups"
        yield "resamples", f"the interval is {how}. Pass inference='bootstrap' or 'jackknife'"
    if everything and options.method != "g-formula" and not options.index:
        yield "method", "compare gives every estimator"


def _in_tables(found: TableEstimators) -> Idle:
    design = found.design
    if not design.directions:
        yield "basis", _NO_VERMA
        yield "projection", _NO_VERMA
    elif found.moments.gap is not None:
        yield "projection", "a cell is empty, and only the joint projection can avoid it"
    elif design.ridge and not design.spans_index:
        yield "projection", "the indexed estimators' differences need the joint projection"
