"""The statistics that test a design's constraints."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import torch
from scipy import special
from torch import Tensor

from pyroverma.errors import listing
from pyroverma.fit.saturated import Saturated
from pyroverma.fit.table_fits import FittedTables
from pyroverma.functionals import influence
from pyroverma.functionals.projection import avoid, chi_square
from pyroverma.graph.constraints import Constraint, Invariance
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.dataset import Dataset
from pyroverma.read.records import Source
from pyroverma.read.schema import Column
from pyroverma.solve import mixing
from pyroverma.solve.independence import Probe, score_tests
from pyroverma.solve.moments import Sums
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.table_estimators import scorer_for
from pyroverma.solve.table_scoring import TableScorer
from pyroverma.units import Units

Statistic = tuple[float, int]  # χ², and its degrees of freedom
Blocks = Mapping[str, tuple[Column, ...]]
CLEAR_REJECTION = 0.001
_PRIOR = 1.0  # one row of the pooled variance, so that a cell of one row has a variance at all
_PRIOR_PAIRS = 2.0
_ROWS_PER_CELL = 5  # Cochran's rule for the χ² law
SPARSE = (
    f"The table is too sparse for a reliable test, with under {_ROWS_PER_CELL} rows to a cell. A "
    "true graph may be rejected several times as often as the p-values say."
)
_LEAST_ROWS = 40  # in a sparse table, a contrast that rests on fewer is far from normal


@dataclass(frozen=True)
class IndexInvariance:
    """What combining indexed estimators assumes, where no tested constraint implies it."""

    index: tuple[str, ...]
    is_verma: bool = True
    fixed: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return f"the same effect at every value of {', '.join(self.index)}"


@dataclass(frozen=True)
class Test:
    constraint: Constraint | IndexInvariance
    invariance: Invariance | None
    statistic: Statistic


@dataclass(frozen=True)
class Statistics:
    """`complete` says that the tests cover every constraint of the graph."""

    tests: tuple[Test, ...]
    joint: Statistic
    complete: bool
    notes: tuple[str, ...]

    @property
    def rejected(self) -> bool:
        return bool(rejections([test.statistic for test in self.tests], self.joint))


def p_value(statistic: Statistic) -> float:
    return float(special.chdtrc(statistic[1], statistic[0])) if statistic[1] else 1.0


def rejections(each: Sequence[Statistic], joint: Statistic) -> list[int]:
    """The tests behind a clear rejection: joint, or single after Bonferroni."""
    tested = sorted((i for i, one in enumerate(each) if one[1]), key=lambda i: p_value(each[i]))
    clear = [i for i in tested if p_value(each[i]) * len(tested) < CLEAR_REJECTION]
    return clear or (tested[:1] if p_value(joint) < CLEAR_REJECTION else [])


def of_regressions(found: RegressionEstimators, data: Dataset) -> Statistics:
    design, outputs, mean = found.design, found.outputs, found.moments.mean
    identity, ends = torch.eye(mean.shape[1], dtype=torch.float64), [0, *accumulate(outputs.sizes)]
    # Two rare values that never meet would show a product with no variance at all.
    floor = identity * (torch.arange(len(identity)) >= outputs.usable) * _PRIOR_PAIRS / data.n**2
    test = partial(_test, mean, found.wald() + floor, gap=outputs.gap, units=found.source.units)
    first = 2 * bool(design.estimands)
    blocks = zip(design.statements.items(), ends[first:], ends[first + 1 :])
    tests = [Test(stated, c, test(identity[start:end])) for (c, stated), start, end in blocks]
    joint = test(identity[ends[first] :])
    if design.index and (design.left_out or not design.directions):
        mix = found.mixture.mix[0, :, : design.primary]
        apart = [i for i, name in enumerate(found.names) if name.startswith(("fixed", "g-"))]
        natural = identity[outputs.targets : outputs.targets + design.primary]
        differences = (mix[apart] - natural).flatten(0, 1)
        if design.fixed:  # the natural course of an index is nearly a mixture of its levels
            differences = mixing.equal(outputs, len(identity), None)[1][: design.primary].flatten(
                0, 1
            )
        tests.append(Test(IndexInvariance(design.index), None, test(differences)))
        joint = joint if joint[1] else tests[-1].statistic
    notes = tuple(f"Not tested: {what}." for what in design.left_out)
    complete = not design.estimands and not design.left_out and all(t.statistic[1] for t in tests)
    notes += ("Continuous vertices were compared by their normal scores only.",) * bool(
        tests and not design.estimands
    )
    return Statistics(tuple(tests), joint, complete, notes)


def of_tables_alone(
    design: TableDesign, fitted: FittedTables, source: Source, data: Dataset, blocks: Blocks
) -> Statistics:
    """With no effect in view."""
    scorer, sums = TableScorer(design, fitted.main, bare=True), None
    if design.active:
        scorer = scorer_for(design, fitted.main, fitted.saturated is not None, bare=True)
        if scorer.whole is None or source.units.listed:
            sums = source.sum(
                partial(scorer.sums, groups=source.groups.count, clusters=source.units.listed),
                scorer.chunk(),
            )
    return of_tables(scorer, sums, source, data, blocks, max(design.orders))


def of_tables(
    scorer: TableScorer,
    sums: Sums | None,
    source: Source,
    data: Dataset,
    blocks: Blocks,
    order: int,
    nested: bool = False,
) -> Statistics:
    """`nested` says that the tables obey the constraints, so that the rows must speak."""
    design, factors = scorer.design, scorer.design.factorisation
    kernels, joint, kernel_notes = _test_kernels(scorer, sums, source.units, data.n, order, nested)
    ordinary, coarse = _test_ordinary(scorer, source, data, blocks, order)
    results = dict.fromkeys(design.left_out, (0.0, 0)) | kernels | ordinary
    notes = [f"Not tested: {what}." for what in factors.left_out] + kernel_notes
    if coarse:
        names = listing(c.vertex for c in coarse)
        notes.append(f"The independences of {names} were tested by main effects only.")
    # Against the nested law, thin comparisons were left out.
    by_cell = (c for c, (_, df) in (ordinary | ({} if nested else kernels)).items() if df)
    cells = max((_cells(c, c in coarse, blocks) for c in by_cell), default=0)
    if data.n < _ROWS_PER_CELL * cells and not data.fractional:
        notes.append(SPARSE)
    if design.left_out:
        skipped = listing((factors.statements[c] for c in design.left_out), 3, "; ")
        notes.append(f"Too large to test: {skipped}.")
    tests = [
        Test(factors.statements[c], c, results[c]) for c in factors.invariances if c in results
    ]
    # Each vertex's independence is orthogonal to the others, and to the kernels' constraints.
    parts = [joint, *ordinary.values()]
    if sums and len(design.candidates) > 1 and (design.left_out or not factors.complete):
        index = _test_index(scorer, sums, source.units)
        tests.append(Test(IndexInvariance(factors.index), None, index))
        parts = parts if any(df for _, df in parts) else [index]
    complete = factors.complete and not factors.left_out and all(t.statistic[1] for t in tests)
    statistic, df = map(sum, zip(*parts))
    return Statistics(tuple(tests), (statistic, df), complete, tuple(notes))


def _cells(tested: Invariance, coarse: bool, blocks: Blocks) -> int:
    vertices = {tested.vertex, *tested.given, *(() if coarse else tested.ignored)}
    return math.prod(c.size for v in vertices for c in blocks.get(v, ()) if c.discrete)


def _test_kernels(
    scorer: TableScorer, sums: Sums | None, units: Units, n: float, order: int, nested: bool
) -> tuple[dict[Invariance, Statistic], Statistic, list[str]]:
    """The constraints that give directions: each alone, and all jointly."""
    design = scorer.design
    if not design.active:
        return {}, (0.0, 0), []
    mean, covariance, gap = _direction_moments(scorer, sums, units, n, nested)
    identity = torch.eye(mean.shape[-1], dtype=torch.float64)
    used = design.entry[design.targets :] <= max(order, 1)
    owner = design.owner[design.targets :]

    def test(chosen: Tensor) -> Statistic:
        directions = (
            _well_supported(covariance, identity[chosen], gap) if nested else identity[chosen]
        )
        return _test(mean, covariance, directions, gap, units)

    each = {d.invariance: test(used & (owner == i)) for i, (d, _) in enumerate(design.active)}
    joint = next(iter(each.values())) if len(each) == 1 else test(used)
    skipped = gap is not None and gap.abs().max() > 1e-12
    notes = ["Comparisons that need an empty cell were not tested."] * bool(skipped)
    return each, joint, notes + ["Comparisons that rest on few rows were not tested."] * nested


def _well_supported(covariance: Tensor, directions: Tensor, gap: Tensor | None) -> Tensor:
    """The combinations whose variance is that of a mean of at least `_LEAST_ROWS` rows."""
    if gap is not None:
        directions = avoid(gap, directions, directions)[1]
    size, vectors = torch.linalg.eigh(directions @ covariance @ directions.mT)
    return (vectors.mT @ directions)[(size > 1e-12) & (size < 1 / _LEAST_ROWS)]


def _test_ordinary(
    scorer: TableScorer,
    source: Source,
    data: Dataset,
    blocks: Blocks,
    order: int,
) -> tuple[dict[Invariance, Statistic], list[Invariance]]:
    """The independences that are built into the tables, of vertices that vary; and those of them
    that were tested by main effects only.
    """
    factors, layout, basis = scorer.design.factorisation, scorer.design.layout, scorer.design.basis
    saturated, probes = isinstance(scorer.nuisance, Saturated), {}
    for c in factors.invariances:
        if c.kernel is None and c.vertex in layout.parents and blocks[c.vertex][0].size != 1:
            ignored = tuple(
                column for v in factors.graph.ordered(c.ignored) for column in blocks[v]
            )
            probes[c] = Probe.of(c.vertex, ignored, layout, saturated, data.n)
    if not probes:
        return {}, []
    features = order + bool(basis and not basis.has_mean)  # the outcome itself comes first
    scores = score_tests(list(probes.values()), scorer, source, features)
    found = {}
    for c, (score, spread) in zip(probes, scores):
        # Centring leaves rounding error in the cells that it empties.
        live = spread.diagonal() > 1e-9 * min(data.n, 1.0)
        directions = torch.eye(len(score), dtype=torch.float64)[live]
        found[c] = _test(score, spread, directions, None, source.units)
    return found, [c for c, probe in probes.items() if probe.crossed is None]


def _test_index(scorer: TableScorer, sums: Sums, units: Units) -> Statistic:
    design, moments = scorer.design, sums.moments()
    gap = scorer.whole.moments().gap if scorer.whole else moments.gap
    differences = mixing.equal(design, moments.mean.shape[1], None)[1][: design.primary].flatten(
        0, 1
    )
    return _test(moments.mean, sums.sampling_covariance(units), differences, gap, units)


def _direction_moments(
    scorer: TableScorer, sums: Sums | None, units: Units, n: float, nested: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    design, stage = scorer.design, scorer.whole
    if stage is not None and not units.listed and not nested:
        assert isinstance(scorer.nuisance, Saturated)
        mass, own = stage.linear.law.row_mass, slice(design.targets, None)
        assert mass is not None
        covariance = influence.covariance(stage.linear, scorer.nuisance.noise(_PRIOR))[
            0, :, own, own
        ]
        present = mass[0] > 0
        return (
            stage.linear.values[0, present, own] * (n * mass[0, present, None]).sqrt(),
            covariance[present],
            None if stage.gap is None else stage.gap[0, present, own, own],
        )
    assert sums is not None
    start = design.targets + len(design.contrasts) * len(design.orders)
    own = slice(start, start + len(design.entry) - design.targets)
    moments = sums.moments()
    gap, covariance = moments.gap, sums.sampling_covariance(units)
    if stage is not None:
        whole = stage.moments()
        gap, covariance = whole.gap, covariance if units.listed else whole.covariance / n
    return moments.mean[0, own], covariance[0, own, own], None if gap is None else gap[0, own, own]


def _test(
    mean: Tensor, covariance: Tensor, directions: Tensor, gap: Tensor | None, units: Units
) -> Statistic:
    if not len(directions):
        return 0.0, 0
    statistics, ranks = chi_square(mean, covariance, directions, gap)
    statistic, df = float(statistics.sum()), int(ranks.sum())
    if math.isinf(units.df) or not df:
        return statistic, df
    if units.df <= df:
        return 0.0, 0
    # Hotelling's F for a covariance from few units, put back on the χ² scale.
    spare = units.df - df + 1
    p = special.fdtrc(df, spare, statistic * spare / (units.df * df))
    return float(special.chdtri(df, max(p, math.ulp(1e-300)))), df
