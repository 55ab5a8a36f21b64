"""The statistics that would show a missing edge's effect, read from the rows with the estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from pyroverma.doubt import missing_edges
from pyroverma.doubt.constants import Constant
from pyroverma.doubt.direct import direct_effects
from pyroverma.doubt.missing_edges import Pair
from pyroverma.doubt.probes import (
    Cause,
    Fitted,
    Probe,
    Values,
    beside,
    changed,
    happened,
    present,
)
from pyroverma.errors import OptionError
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

_LEAST_SURVIVAL = 0.05  # those who came through a hazard stand for at most 20 each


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
class Reading:
    """One pass over the rows. Without `moments` it reads the estimator's functionals alone."""

    fitted: Fitted
    constants: tuple[Constant, ...]
    hazards: Mapping[str, Values]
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
        """An added hazard takes some of those who came through, with all that followed."""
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


def with_moments(
    fitted: Fitted, constants: tuple[Constant, ...], hazards: Mapping[str, Values]
) -> Reading:
    """A product of residuals for each ordinary independence, and direct effects for the rest."""
    graph, products, others = fitted.plan.graph, [], dict[str, None]()
    means: dict[object, Values] = {}
    for c in constants:
        if c.cause.vertex not in (given := missing_edges.blanket(graph, c.pair)):
            response, key = _response(fitted, c.head), (c.head, given)
            if key not in means:
                means[key] = _regression(fitted, response, c.pair)[0]
            own, among = _regression(fitted, c.cause, c.pair)
            products.append(_Product(c.head, c.cause, response, among, own, means[key]))
        elif c.testable:
            others[c.cause.vertex] = None
    direct = direct_effects(fitted, list(others))
    return Reading(fitted, constants, hazards, tuple(products), direct, moments=True)


def hazards_of(fitted: Fitted, constants: Sequence[Constant]) -> dict[str, Values]:
    """Of the doubted events before the outcome."""
    earlier = {c.head for c in constants}.intersection(fitted.plan.events)
    return {y: _regression(fitted, _response(fitted, y), (y, y))[0] for y in earlier}


def _regression(fitted: Fitted, response: Values, pair: Pair) -> tuple[Values, Values]:
    """On the head's blanket, among those who are at risk there; and who those are."""
    plan = fitted.plan
    markers = plan.graph.ancestors(pair) & {*plan.losses, *plan.events} - {pair[1]}
    given = plan.graph.ordered(missing_edges.blanket(plan.graph, pair) - markers)
    inputs = plan.covariates + tuple(c for v in given for c in plan.blocks[v])
    among = partial(present, [plan.blocks[v][0] for v in markers])
    return fitted.regression(response, inputs, among), among


def _response(fitted: Fitted, head: str) -> Values:
    if fitted.table.data.gaps.events:
        return partial(happened, fitted.plan.blocks[head][0])
    return fitted.outcome


def _level_of(column: Column, number: int) -> int | None:
    numbers = column.numbers()
    assert numbers is not None
    return next((k for k, own in enumerate(numbers) if own == number), None)
