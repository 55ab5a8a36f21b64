"""Solving each design of a plan, and picking the estimators that were asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyroverma.errors import OptionError
from pyroverma.fit.fitting import Fits
from pyroverma.fit.regression_fits import FittedRegressions
from pyroverma.fit.table_fits import FittedTables
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.regression_design import G_FORMULA, RegressionDesign
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.dataset import Dataset
from pyroverma.solve import statistics
from pyroverma.solve.moments import FIXED, OPTIMAL, VERMA
from pyroverma.solve.regression_estimators import RegressionEstimators, solve_regressions
from pyroverma.solve.statistics import Statistics
from pyroverma.solve.table_estimators import TableEstimators, solve_tables
from pyroverma.solve.targeting import Bounds, Targeted, target

Estimators = TableEstimators | RegressionEstimators


@dataclass(frozen=True)
class Solution:
    """`offered` gives each estimator's design, and `asked` are those to report.

    The gain is against the `reference`, if the data support one.
    """

    estimators: Mapping[Purpose, Estimators]
    offered: Mapping[str, Purpose]
    asked: tuple[str, ...]
    reference: str | None
    statistics: Statistics
    targeted: Mapping[str, Targeted]
    notes: tuple[str, ...]

    def of(self, name: str) -> tuple[Estimators, int]:
        found = self.estimators[self.offered[name]]
        return found, found.names.index(name)

    def supported(self, name: str) -> bool:
        return is_supported(self.of(name)[0], name)


def is_supported(found: Estimators, name: str) -> bool:
    return bool(found.mixture.supported[0, found.names.index(name), : found.design.primary].all())


def solve(plan: Plan, fits: Fits, data: Dataset, everything: bool) -> Solution:
    """`everything` asks for all the estimators, and not only `options.method`."""
    solved = {purpose: _solved(plan, fits, data, purpose) for purpose in plan.designs}
    efficient, notes = solved[Purpose.EFFICIENT], []
    if Purpose.INDEXED in solved and not is_supported(solved[Purpose.INDEXED], OPTIMAL):
        del solved[Purpose.INDEXED]
        notes.append("The indexed estimators use the graph's ordinary independences too.")
    offered = _offered(plan, solved)
    if isinstance(efficient, RegressionEstimators):
        tests = statistics.of_regressions(efficient, data)
    else:
        tests = statistics.of_tables(
            efficient.scorer,
            efficient.sums,
            fits.source,
            data,
            plan.blocks,
            efficient.order,
            efficient.fitted.nested,
        )
    asked = _asked(plan, solved, offered, everything)
    found = Solution(
        solved, offered, asked, OPTIMAL if plan.simple else G_FORMULA, tests, {}, tuple(notes)
    )
    if found.reference and not found.supported(found.reference):
        found = replace(found, reference=None)
    if plan.options.targeted:
        bounds = _bounds(plan)
        found = replace(
            found, targeted={n: target(*found.of(n), bounds) for n in asked if found.supported(n)}
        )
    return found


def test_constraints(plan: Plan, fits: Fits, data: Dataset) -> Statistics:
    """For a plan with no effect in view."""
    design, fitted = plan.designs[Purpose.EFFICIENT], fits.fitted[Purpose.EFFICIENT]
    if isinstance(design, TableDesign):
        assert isinstance(fitted, FittedTables)
        return statistics.of_tables_alone(design, fitted, fits.source, data, plan.blocks)
    assert isinstance(fitted, FittedRegressions)
    if not design.statements:
        return Statistics(
            (), (0.0, 0), False, tuple(f"Not tested: {what}." for what in design.left_out)
        )
    return statistics.of_regressions(solve_regressions(design, fitted, fits.source, data), data)


def _solved(plan: Plan, fits: Fits, data: Dataset, purpose: Purpose) -> Estimators:
    design, fitted = plan.designs[purpose], fits.fitted[purpose]
    if isinstance(design, RegressionDesign):
        assert isinstance(fitted, FittedRegressions)
        return solve_regressions(design, fitted, fits.source, data)
    assert isinstance(fitted, FittedTables)
    found = solve_tables(design, fitted, fits.source, data)
    if purpose is Purpose.G_FORMULA:
        return replace(found, names=(G_FORMULA,), mixture=found.mixture.only([0]))
    return found


def _offered(plan: Plan, solved: Mapping[Purpose, Estimators]) -> dict[str, Purpose]:
    indexed = Purpose.INDEXED if Purpose.INDEXED in solved else Purpose.EFFICIENT
    found = {n: purpose for purpose, one in solved.items() for n in one.names if n == G_FORMULA}
    if Purpose.GIVEN_INDEX in solved:
        found[solved[Purpose.GIVEN_INDEX].names[0]] = Purpose.GIVEN_INDEX
    for name in solved[indexed].names:
        if name != VERMA:
            found.setdefault(name, indexed)
    if plan.options.method == FIXED and FIXED in solved[Purpose.EFFICIENT].names:
        found[FIXED] = Purpose.EFFICIENT
    return found | {VERMA: Purpose.EFFICIENT}


def _asked(
    plan: Plan,
    solved: Mapping[Purpose, Estimators],
    offered: Mapping[str, Purpose],
    everything: bool,
) -> tuple[str, ...]:
    options = plan.options
    fixed = [name for name in offered if name.startswith(FIXED)]
    if everything:
        hidden = [FIXED] if plan.simple else fixed[bool(options.index) :]
        return tuple(name for name in offered if name not in hidden)
    if options.method != FIXED:
        return (options.method,)
    index = solved[Purpose.EFFICIENT].design.index
    if index and not options.index:
        raise OptionError(
            f"method='fixed' needs a value for the index, as in index={{{index[0]!r}: 0}}."
        )
    return (fixed[0],) if options.index or FIXED not in offered else (FIXED,)


def _bounds(plan: Plan) -> Bounds:
    basis, seen = plan.basis, plan.outcome_range
    assert basis is not None
    low, high = plan.options.bounds or seen
    slack = 1e-9 * basis.scale
    if low > seen[0] + slack or high < seen[1] - slack:
        raise OptionError(
            f"{plan.outcome} runs from {seen[0]:g} to {seen[1]:g}, outside bounds=({low}, {high})."
        )
    return (low - basis.center) / basis.scale, (high - basis.center) / basis.scale
