"""The exposure of an estimate from a plain table to constant effects along missing edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyroverma.doubt import missing_edges
from pyroverma.doubt.direct import direct_effects
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.exposure import Exposure
from pyroverma.doubt.missing_edges import Pair, identifies, joined
from pyroverma.doubt.probes import (
    Cause,
    Fitted,
    Probe,
    Totals,
    Values,
    beside,
    changed,
    happened,
    present,
)
from pyroverma.errors import GraphError, OptionError
from pyroverma.plan.planning import Plan
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

_ROUNDING = 1e-9  # of a slope, against the range of its cause
_LEAST_SURVIVAL = 0.05  # those who came through a hazard stand for at most 20 each


class Constant(NamedTuple):
    """`testable` says that the edge would break a constraint."""

    edge: str
    cause: Cause
    head: str
    harmless: bool
    testable: bool

    @property
    def pair(self) -> Pair:
        return self.cause.vertex, self.head

    @property
    def name(self) -> str:
        column, level = self.cause.column, self.cause.level
        own = "" if level is None or column.size == 2 else f" = {(column.labels or ())[level]}"
        return f"{column.name}{own} -> {self.head}"


def causes_of(plan: Plan, vertex: str) -> list[Cause]:
    """A quantity has an effect for each unit. Each label but the first has one of its own."""
    found = []
    for column in plan.blocks[vertex]:
        labelled = column.discrete and (column.size <= 2 or column.numbers() is None)
        levels: Sequence[int | None] = range(1, column.size) if labelled else [None]
        found += [Cause(vertex, column, level) for level in levels]
    return found


def _level_of(column: Column, number: int) -> int | None:
    numbers = column.numbers()
    assert numbers is not None
    return next((k for k, own in enumerate(numbers) if own == number), None)


def harmless(fitted: Fitted, pair: Pair) -> bool:
    """Whether the graph shows that the edge would cause no bias."""
    plan, (tail, head) = fitted.plan, pair
    assert plan.estimands is not None and plan.outcome is not None
    graph, shapes = plan.graph, list(plan.estimands.shapes)
    if tail not in graph.position or (head == plan.outcome and fitted.adjusts_for(tail)):
        return True
    if not missing_edges.testable(graph, pair, [plan.outcome]):
        return identifies(joined(graph, [pair]), shapes)
    last = head == plan.outcome and tail not in fitted.ignored
    return last and missing_edges.screened(graph, pair, shapes)


def at_stake(fitted: Fitted, gains: bool) -> tuple[str, ...]:
    """Edges from the treatments and the index, or failing those from what else gives a gain.

    On a risk curve each points into the next event.
    """
    plan, drawn = fitted.plan, fitted.question.drawn
    assert plan.estimands is not None and plan.outcome is not None
    graph, outcome, shapes = plan.graph, plan.outcome, plan.estimands.shapes
    heads = graph.ordered([*plan.events, outcome])
    unfit = {*plan.losses, *plan.events, *graph.descendants(outcome), *graph.parents[outcome]}
    first = fitted.ignored.union(plan.treatments if gains else ())
    for tails in (first, graph.ancestors(outcome) if gains else frozenset()):
        pairs = [
            (v, next(y for y in heads if y not in graph.ancestors(v)))
            for v in graph.ordered(tails - unfit)
            if v in drawn.position
        ]
        pairs = [p for p in pairs if missing_edges.testable(graph, p) and not harmless(fitted, p)]
        # An edge that would undo the identification puts more than the precision at stake.
        spare = [p for p in pairs if identifies(joined(graph, [p]), shapes)]
        if pairs:
            return missing_edges.shortened(spare or pairs, drawn)
    return ()


@dataclass(frozen=True)
class _Product:
    """The moment of an ordinary independence: the cause's residual times the head's."""

    head: str
    cause: Cause
    response: Values
    among: Values
    cause_mean: Values
    response_mean: Values

    def lever(self, records: Records) -> Tensor:
        return (self.cause(records) - self.cause_mean(records)) * self.among(records)

    def residual(self, records: Records) -> Tensor:
        return self.response(records) - self.response_mean(records)


@dataclass(frozen=True)
class _Pass:
    """One pass over the rows. Without `moments` it reads the estimator's functionals alone."""

    fitted: Fitted
    constants: tuple[Constant, ...]
    hazards: dict[str, Values]
    products: tuple[_Product, ...] = ()
    direct: Values | None = None
    moments: bool = False

    def __call__(self, records: Records) -> tuple[Tensor, Tensor]:
        """The statistics, and the sums of each one's lever, alone and times each cause."""
        own = [c.cause for c in self.constants if c.testable and c.head == self.fitted.plan.outcome]
        probe = self.fitted.probe(records, own if self.moments else None)
        if self.direct:
            probe = beside(probe, Probe(self.direct, self.direct))
        residuals = [product.lever(records) for product in self.products]
        products = [r * product.residual(records) for r, product in zip(residuals, self.products)]
        values, levers = probe.values(records), {}
        for head in dict.fromkeys(c.head for c in self.constants):
            rest = [r * (product.head == head) for r, product in zip(residuals, self.products)]
            lever = torch.column_stack([self._lever(probe, records, values, head), *rest])
            levers[head] = lever.T * records.weight
        sums = [
            torch.stack([levers[c.head].sum(1), levers[c.head] @ c.cause(records)])
            for c in self.constants
        ]
        return torch.column_stack([values, *products]), torch.stack(sums, -1)

    def _lever(self, probe: Probe, records: Records, values: Tensor, head: str) -> Tensor:
        """An added hazard takes some of those who came through the visit, with all that followed."""
        plan = self.fitted.plan
        if not self.fitted.table.data.gaps.events:
            return self.fitted.lever(probe, records)
        curve = [*plan.events, plan.outcome or ""]
        columns, place = [plan.blocks[v][0] for v in curve], curve.index(head)
        at_risk = present(columns[:place], records)[:, None]

        def at(number: int) -> Tensor:
            levels = {c.name: _level_of(c, number) for c in columns[place:]}
            for name in (name for name, level in levels.items() if level is None):
                raise OptionError(f"An edge into {head} cannot be doubted: {name} never varies.")
            return probe.by_outcome(changed(records, {n: k or 0 for n, k in levels.items()}))

        if head == plan.outcome:
            return at_risk * (at(1) - at(0))
        survival = (1 - self.hazards[head](records)).clamp(_LEAST_SURVIVAL, 1.0)
        return at_risk * (at(1) - values) / survival[:, None]


class _Typical(NamedTuple):
    """Each cause's mean under each arm, (arm, constant), and how far from that it may lie."""

    mean: np.ndarray
    leeway: np.ndarray


@dataclass(frozen=True, eq=False)
class Exposed:
    """All of an estimator's functionals, exposed to some `written` edges."""

    fitted: Fitted
    written: tuple[str, ...]

    @cached_property
    def constants(self) -> tuple[Constant, ...]:
        fitted, found = self.fitted, []
        plan, graph, outcome = fitted.plan, fitted.plan.graph, fitted.plan.outcome or ""
        for (tail, head), edge in missing_edges.doubted(fitted.question, self.written).items():
            if tail not in graph.position or head not in fitted.modelled | {outcome}:
                continue  # it is adjusted for, or comes after this outcome
            if head not in (outcome, *plan.events):
                raise OptionError(f"{edge} cannot be doubted while {outcome} is estimated too.")
            if tail in graph.descendants(head):
                raise GraphError(f"{Edge(tail, head)} cannot be doubted: {tail} comes later.")
            if tail not in (*plan.losses, *plan.events):  # which are 0 for all who count
                facts = (
                    harmless(fitted, (tail, head)),
                    missing_edges.testable(graph, (tail, head), [outcome]),
                )
                found += [Constant(edge, cause, head, *facts) for cause in causes_of(plan, tail)]
        return () if all(c.harmless and not c.testable for c in found) else tuple(found)

    def _regression(self, response: Values, pair: Pair) -> tuple[Values, Values]:
        """On the head's blanket, among those who are at risk there; and who those are."""
        plan = self.fitted.plan
        markers = plan.graph.ancestors(pair) & {*plan.losses, *plan.events} - {pair[1]}
        given = plan.graph.ordered(missing_edges.blanket(plan.graph, pair) - markers)
        inputs = plan.covariates + tuple(c for v in given for c in plan.blocks[v])
        among = partial(present, [plan.blocks[v][0] for v in markers])
        return self.fitted.regression(response, inputs, among), among

    def _response(self, head: str) -> Values:
        if self.fitted.table.data.gaps.events:
            return partial(happened, self.fitted.plan.blocks[head][0])
        return self.fitted.outcome

    @cached_property
    def _hazards(self) -> dict[str, Values]:
        earlier = {c.head for c in self.constants} & set(self.fitted.plan.events)
        return {y: self._regression(self._response(y), (y, y))[0] for y in earlier}

    def _products(self) -> tuple[_Product, ...]:
        found, graph = [], self.fitted.plan.graph
        means: dict[object, Values] = {}
        for c in self.constants:
            if c.cause.vertex not in (given := missing_edges.blanket(graph, c.pair)):
                response, key = self._response(c.head), (c.head, given)
                if key not in means:
                    means[key] = self._regression(response, c.pair)[0]
                own, among = self._regression(c.cause, c.pair)
                found.append(_Product(c.head, c.cause, response, among, own, means[key]))
        return tuple(found)

    @cached_property
    def _totals(self) -> Totals:
        fitted, graph = self.fitted, self.fitted.plan.graph
        causes = (
            c.cause
            for c in self.constants
            if c.testable and c.cause.vertex in missing_edges.blanket(graph, c.pair)
        )
        direct = direct_effects(fitted, list(dict.fromkeys(c.vertex for c in causes)))
        reading = _Pass(fitted, self.constants, self._hazards, self._products(), direct, True)
        return fitted.totals(reading)

    def _by_arm(self, terms: np.ndarray) -> np.ndarray:
        """(..., arm, constant) from (..., statistic, constant)."""
        estimands = self.fitted.plan.estimands
        assert estimands is not None
        first, linear = int(estimands.among is not None), estimands.linear.numpy()
        return np.linalg.pinv(linear) @ terms[..., first : first + len(linear), :]

    @cached_property
    def _typical(self) -> _Typical:
        """From the policy's own level, or the plain mean; else from the graph with the edges in it.

        Where that graph identifies nothing, only the cause's range is known.
        """
        plan = self.fitted.plan
        assert plan.estimands is not None
        mean = np.full((len(plan.estimands.policies), len(self.constants)), np.nan)
        affected = plan.graph.descendants([*plan.treatments, *plan.losses])
        for j, (_, cause, *_) in enumerate(self.constants):
            if cause.vertex not in affected and not plan.events:
                mean[:, j] = self._untouched_means[j]
            for i, policy in enumerate(plan.estimands.policies):
                if cause.vertex in policy and (level := policy[cause.vertex].level) is not None:
                    mean[i, j] = cause.by_level[level]
        unknown = np.isnan(mean).any(0) & [not c.harmless for c in self.constants]
        for places in self._identified(list(np.flatnonzero(unknown))):
            own = mean[:, places]
            mean[:, places] = np.where(np.isnan(own), self._reweighted_means(places), own)
        low, high = np.array([c.cause.ends for c in self.constants]).T
        known = np.isfinite(mean)
        return _Typical(np.where(known, mean, (low + high) / 2), ~known * (high - low) / 2)

    @cached_property
    def _untouched_means(self) -> np.ndarray:
        estimands = self.fitted.plan.estimands
        assert estimands is not None
        among = estimands.among and (estimands.among.column.name, estimands.among.level)
        causes = tuple(c.cause for c in self.constants)
        found = self.fitted.totals(partial(_among_those, causes, among))
        return found.terms / found.means

    def _identified(self, places: list[int]) -> list[list[int]]:
        """Groups of the constants whose edges the graph could have, and identify the effect."""
        plan = self.fitted.plan
        assert plan.estimands is not None
        groups: list[list[int]] = []
        for j in places:
            for group in (*groups, []):
                pairs = [self.constants[k].pair for k in (*group, j)]
                wider = joined(plan.graph, pairs)
                if identifies(wider, plan.estimands.shapes):
                    groups += [] if group else [group]
                    group.append(j)
                    break
        return groups

    def _reweighted_means(self, places: list[int]) -> np.ndarray:
        """By the weights of an estimator that the edges would not bias."""
        question, constants = self.fitted.question, tuple(self.constants[j] for j in places)
        pairs = [c.pair for c in constants]
        plain = {"method": "verma", "index": None, "constraints": "all", "targeted": False}
        wider = self.fitted.under(
            replace(
                question,
                drawn=joined(question.drawn, pairs),
                graph=joined(question.graph, pairs),
                options=replace(question.options, bounds=None, inference="wald", **plain),
            )
        )
        mass, total = self._by_arm(wider.totals(_Pass(wider, constants, self._hazards)).terms)
        usable = wider.supported & (abs(mass) > 0)
        return np.divide(total, mass, out=np.full(mass.shape, np.nan), where=usable)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(statistic, constant): of each functional's bias, and of each moment's mean."""
        estimands, (mass, total) = self.fitted.plan.estimands, self._totals.terms
        assert estimands is not None
        linear, first = estimands.linear.numpy(), int(estimands.among is not None)
        slopes, count = total.copy(), first + len(linear)
        slopes[first:count] -= linear @ (self._by_arm(mass) * self._typical.mean)
        slopes[:count, [c.harmless for c in self.constants]] = 0
        slopes[count:, [not c.testable for c in self.constants]] = 0
        return slopes

    def exposure(self, slope: np.ndarray, variance: float) -> Exposure:
        """Of a combination of the functionals, whose sampling `variance` is known."""
        constants, count = self.constants, len(slope)
        if not constants:
            return Exposure((), (), 0.0, np.zeros(0), np.array([[variance]]), np.zeros((1, 0)))
        means, covariance, (mass, _) = self._totals
        combined = np.eye(len(means))[count - 1 :]
        combined[0] = np.pad(slope, (0, len(means) - count))
        covariance, slopes = combined @ covariance @ combined.T, combined @ self._slopes
        # What refitting adds to the estimate's variance, it is taken to add to the moments'.
        ratio = variance / covariance[0, 0] if covariance[0, 0] > 0 else 1.0
        stretch = np.sqrt(np.r_[ratio, np.full(len(slopes) - 1, max(ratio, 1.0))])
        covariance = covariance * np.outer(stretch, stretch)
        covariance[1:, 1:] += np.diag(self.fitted.ridge(covariance.diagonal()[1:]))
        estimands = self.fitted.plan.estimands
        assert estimands is not None
        arms = slope[int(estimands.among is not None) :] @ estimands.linear.numpy()
        weights = abs(arms[:, None] * self._by_arm(mass))
        ranges = np.array([np.ptp(c.cause.ends) for c in constants])
        slopes[0] *= abs(slopes[0]) > _ROUNDING * ranges * weights.sum(0)
        # Where the cause's mean under the policy is unknown, no moment can cancel that much.
        leeway = (weights * self._typical.leeway).sum(0) * [not c.harmless for c in constants]
        loose = np.flatnonzero(leeway)
        slopes = np.hstack([slopes, np.eye(len(slopes), 1) * leeway[loose]])
        constants += tuple(constants[j] for j in loose)
        return Exposure(
            tuple(c.edge for c in constants),
            tuple(c.name for c in constants),
            float(slope @ means[:count]),
            means[count:],
            covariance,
            slopes,
        )


def _among_those(
    causes: Sequence[Cause], among: tuple[str, int | None] | None, records: Records
) -> tuple[Tensor, Tensor]:
    chosen = torch.ones_like(records.weight)
    if among:
        chosen = (records.columns[among[0]] == among[1]).double()
    return chosen[:, None], torch.stack([c(records) for c in causes]) @ (chosen * records.weight)
