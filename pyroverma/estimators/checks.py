"""Tests of a graph's constraints against the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from pyroverma.data.dataset import Dataset
from pyroverma.data.records import Source
from pyroverma.data.schema import Column
from pyroverma.errors import listing
from pyroverma.estimators import mixing
from pyroverma.estimators.independence import Probe, score_tests
from pyroverma.estimators.remedies import Remedy, remedies
from pyroverma.estimators.scoring import Scorer, Sums
from pyroverma.functionals import influence
from pyroverma.functionals.projection import chi_square
from pyroverma.graph.admg import ADMG
from pyroverma.graph.constraints import Constraint, Invariance
from pyroverma.nuisance.saturated import Saturated

Statistic = tuple[float, int]  # χ², and its degrees of freedom
CLEAR_REJECTION = 0.001
_PRIOR = 1.0  # one row of the pooled variance, so that a cell of one row has a variance at all


@dataclass(frozen=True)
class IndexInvariance:
    """What combining indexed estimators assumes, where no tested constraint implies it."""

    index: tuple[str, ...]
    is_verma: bool = True
    fixed: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return f"the same effect at every value of {', '.join(self.index)}"


@dataclass(frozen=True)
class Check:
    """One constraint's test. With `df` 0 the data could not test it, and `p_value` is None."""

    constraint: Constraint | IndexInvariance
    statistic: float
    df: int
    remedies: tuple[Remedy, ...] = ()

    @property
    def p_value(self) -> float | None:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else None


@dataclass(frozen=True, repr=False)
class Checks:
    """Each constraint's test, and the joint one.

    `complete` is true when every constraint of the graph was tested; `notes` say what was not.
    """

    checks: tuple[Check, ...]
    statistic: float
    df: int
    complete: bool
    notes: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """Of all the constraints jointly: 1 if there is nothing to test."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df else 1.0

    @property
    def rejected(self) -> list[Check]:
        """The constraints behind a clear rejection: joint, or single after Bonferroni."""
        tested = sorted((c for c in self.checks if c.df), key=lambda c: c.p_value or 0.0)
        clear = [c for c in tested if (c.p_value or 0.0) * len(tested) < CLEAR_REJECTION]
        return clear or (tested[:1] if self.p_value < CLEAR_REJECTION else [])

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "constraint": str(c.constraint),
                "kind": "Verma" if c.constraint.is_verma else "ordinary",
                "statistic": c.statistic,
                "df": c.df,
                "p_value": c.p_value,
            }
            for c in self.checks
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each constraint."""
        columns = ["constraint", "kind", "statistic", "df", "p_value"]
        return pd.DataFrame(self._rows(), columns=columns).astype({"p_value": float})

    def to_dict(self) -> dict[str, Any]:
        joint = {"p_value": self.p_value, "statistic": self.statistic, "df": self.df}
        return joint | {
            "complete": self.complete,
            "constraints": self._rows(),
            "notes": list(self.notes),
        }

    def headline(self) -> str:
        if not self.df:
            return "none could be tested" if self.checks else "none to test"
        verdict = "REJECTED by the data" if self.rejected else "not clearly rejected"
        return f"{verdict} (χ² = {self.statistic:.1f} on {self.df} df, p = {self.p_value:.2g})"

    def complaints(self) -> list[str]:
        return [
            f"The data reject {c.constraint} (p = {c.p_value:.2g}). "
            + " ".join(map(str, c.remedies))
            for c in self.rejected[:5]
        ]

    def summary(self) -> str:
        lines = [f"Constraints: {self.headline()}"]
        for c in self.checks:
            result = (
                f"χ² = {c.statistic:.1f} on {c.df} df, p = {c.p_value:.2g}"
                if c.df
                else "not tested"
            )
            lines.append(f"  {c.constraint}: {result}")
        lines.append(
            f"The list of tested constraints is {'complete' if self.complete else 'NOT complete'}."
        )
        return "\n".join([*lines, *self.notes, *self.complaints()])

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        from pyroverma.estimators.display import html_block

        return html_block(self.summary())


def check(
    scorer: Scorer,
    sums: Sums | None,
    source: Source,
    data: Dataset,
    blocks: Mapping[str, tuple[Column, ...]],
    order: int,
    question: tuple[ADMG, str | None, str | None],
) -> Checks:
    """Test the constraints that a problem uses. `question` is the graph, treatment and outcome."""
    problem, plan = scorer.problem, scorer.problem.plan
    kernels, joint, kernel_notes = _test_kernels(scorer, sums, data, order)
    ordinary, ordinary_notes = _test_ordinary(scorer, source, data, blocks, order)
    results = dict.fromkeys(problem.left_out, (0.0, 0)) | kernels | ordinary
    notes = [f"Not tested: {what}." for what in plan.left_out] + kernel_notes + ordinary_notes
    if problem.left_out:
        skipped = listing((plan.statements[c] for c in problem.left_out), 3, "; ")
        notes.append(f"Too large to test: {skipped}.")
    found = []
    for invariance in (c for c in plan.invariances if c in results):
        one = Check(plan.statements[invariance], *results[invariance])
        doubted = one.df and (one.p_value or 0.0) < 0.05
        found.append(replace(one, remedies=remedies(invariance, *question)) if doubted else one)
    # Each vertex's independence is orthogonal to the others, and to the kernels' constraints.
    parts = [joint, *ordinary.values()]
    partial = problem.left_out or not plan.complete
    if plan.functional and sums and len(problem.candidates) > 1 and partial:
        index = _test_index(scorer, sums, data)
        found.append(Check(IndexInvariance(plan.functional.index), *index))
        parts = parts if any(df for _, df in parts) else [index]
    complete = plan.complete and not plan.left_out and all(c.df for c in found)
    statistic, df = map(sum, zip(*parts))
    return Checks(tuple(found), statistic, df, complete, tuple(notes))


def _test_kernels(
    scorer: Scorer, sums: Sums | None, data: Dataset, order: int
) -> tuple[dict[Invariance, Statistic], Statistic, list[str]]:
    """The constraints that give directions: each alone, and all jointly."""
    problem = scorer.problem
    if not problem.active:
        return {}, (0.0, 0), []
    mean, covariance, gap = _direction_moments(scorer, sums, data)
    identity = torch.eye(mean.shape[-1], dtype=torch.float64)
    used = problem.entry[problem.targets :] <= max(order, 1)
    owner = problem.owner[problem.targets :]

    def test(chosen: Tensor) -> Statistic:
        return _test(mean, covariance, identity[chosen], gap, data.clusters)

    each = {d.invariance: test(used & (owner == i)) for i, (d, _) in enumerate(problem.active)}
    joint = next(iter(each.values())) if len(each) == 1 else test(used)
    skipped = gap is not None and gap.abs().max() > 1e-12
    return each, joint, ["Comparisons that need an empty cell were not tested."] * bool(skipped)


def _test_ordinary(
    scorer: Scorer,
    source: Source,
    data: Dataset,
    blocks: Mapping[str, tuple[Column, ...]],
    order: int,
) -> tuple[dict[Invariance, Statistic], list[str]]:
    """The independences that are built into the tables, of vertices that vary."""
    plan, layout, basis = scorer.problem.plan, scorer.problem.layout, scorer.problem.basis
    saturated, probes = isinstance(scorer.nuisance, Saturated), {}
    for c in plan.invariances:
        if c.kernel is None and c.vertex in layout.parents and blocks[c.vertex][0].size != 1:
            ignored = tuple(column for v in plan.graph.ordered(c.ignored) for column in blocks[v])
            probes[c] = Probe.of(c.vertex, ignored, layout, saturated, data.n)
    if not probes:
        return {}, []
    features = order + bool(basis and not basis.has_mean)  # the outcome itself comes first
    scores = score_tests(list(probes.values()), scorer, source, features, data.clusters)
    found = {}
    for c, (score, spread) in zip(probes, scores):
        # Centring leaves rounding error in the cells that it empties.
        live = spread.diagonal() > 1e-9 * min(data.n, 1.0)
        directions = torch.eye(len(score), dtype=torch.float64)[live]
        found[c] = _test(score, spread, directions, None, data.clusters)
    coarse = listing(p.vertex for p in probes.values() if p.crossed is None)
    return found, [f"The independences of {coarse} were tested by main effects only."] * bool(
        coarse
    )


def _test_index(scorer: Scorer, sums: Sums, data: Dataset) -> Statistic:
    problem, moments = scorer.problem, sums.moments()
    gap = scorer.whole.moments().gap if scorer.whole else moments.gap
    differences = mixing.equal(problem, moments.mean.shape[1], None)[1].flatten(0, 1)
    return _test(moments.mean, sums.sampling_covariance(), differences, gap, data.clusters)


def _direction_moments(
    scorer: Scorer, sums: Sums | None, data: Dataset
) -> tuple[Tensor, Tensor, Tensor | None]:
    problem, stage = scorer.problem, scorer.whole
    if stage is not None and not data.clusters:
        assert isinstance(scorer.nuisance, Saturated)
        mass, own = stage.linear.law.row_mass, slice(problem.targets, None)
        assert mass is not None
        covariance = influence.covariance(stage.linear, scorer.nuisance.noise(_PRIOR))[
            0, :, own, own
        ]
        present = mass[0] > 0
        return (
            stage.linear.values[0, present, own] * (data.n * mass[0, present, None]).sqrt(),
            covariance[present],
            None if stage.gap is None else stage.gap[0, present, own, own],
        )
    assert sums is not None
    start = problem.targets + len(problem.contrasts) * len(problem.orders)
    own = slice(start, start + len(problem.entry) - problem.targets)
    moments = sums.moments()
    gap = stage.moments().gap if stage else moments.gap
    return (
        moments.mean[0, own],
        sums.sampling_covariance()[0, own, own],
        None if gap is None else gap[0, own, own],
    )


def _test(
    mean: Tensor, covariance: Tensor, directions: Tensor, gap: Tensor | None, clusters: int
) -> Statistic:
    if not len(directions):
        return 0.0, 0
    statistics, ranks = chi_square(mean, covariance, directions, gap)
    statistic, df = float(statistics.sum()), int(ranks.sum())
    if not clusters or not df:
        return statistic, df
    if clusters <= df + 1:
        return 0.0, 0
    # Hotelling's F for a covariance from few clusters, put back on the χ² scale.
    p = special.fdtrc(df, clusters - df, statistic * (clusters - df) / (clusters * df))
    return float(special.chdtri(df, max(p, math.ulp(1e-300)))), df
