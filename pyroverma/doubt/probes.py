"""A finished fit, read row by row: its statistics, and how each moves with the outcome.

An effect γ of V adds γV to the outcome's mean, and so γ E[V × lever] to the mean of a statistic,
whose lever is its derivative in a row's outcome. That holds on either route.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyroverma.ask.question import Question
from pyroverma.fit.conditionals import Predictor, at_records
from pyroverma.fit.fitting import fit
from pyroverma.fit.learners import Learner, learner_for
from pyroverma.fit.training import Training
from pyroverma.functionals import projection
from pyroverma.functionals.influence import covariance, pseudo_outcomes
from pyroverma.plan import kinds
from pyroverma.plan.kinds import Kind
from pyroverma.plan.planning import Plan, Purpose
from pyroverma.plan.routing import plan as planned
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column
from pyroverma.read.table import Table
from pyroverma.solve import mixing
from pyroverma.solve.moments import VERMA, Sums
from pyroverma.solve.projecting import Stage
from pyroverma.solve.regression_estimators import RegressionEstimators
from pyroverma.solve.solving import Estimators, Solution, solve
from pyroverma.solve.table_estimators import TableEstimators

Values = Callable[[Records], Tensor]  # (record, statistic)
_NOTHING = 1e-9
_STEP = 0.05  # of a continuous outcome, in standard deviations


@dataclass(frozen=True)
class Cause:
    """What a constant multiplies: one `level` of a column, or else its value from the mean."""

    vertex: str
    column: Column
    level: int | None

    @property
    def by_level(self) -> Tensor:
        column = self.column
        own = column.numbers() if self.level is None else np.eye(column.size)[self.level]
        assert own is not None
        return torch.from_numpy(own - own @ np.array(column.shares))

    @property
    def ends(self) -> tuple[float, float]:
        if self.column.discrete:
            return float(self.by_level.min()), float(self.by_level.max())
        low, high = self.column.ends
        return low - self.column.center, high - self.column.center

    def __call__(self, records: Records) -> Tensor:
        values = records.columns[self.column.name]
        return self.by_level[values] if self.column.discrete else values - self.column.center


class Totals(NamedTuple):
    """Of some statistics: their means and sampling covariance, and the means of other `terms`."""

    means: np.ndarray
    covariance: np.ndarray
    terms: np.ndarray


@dataclass(frozen=True, eq=False)
class Fitted:
    """The estimator `name`, for one outcome."""

    question: Question
    table: Table
    plan: Plan
    rows: Source
    solution: Solution
    name: str

    def under(self, question: Question) -> Self:
        """The efficient estimator of another question, from the same rows."""
        assert self.plan.outcome is not None
        plan, data = planned(question, self.table, self.plan.outcome), self.table.data
        fits = fit(plan, data)
        solution = solve(plan, fits, data, everything=False)
        return replace(
            self, question=question, plan=plan, rows=fits.rows, solution=solution, name=VERMA
        )

    @property
    def supported(self) -> bool:
        return self.solution.supported(self.name)

    @property
    def efficient(self) -> Estimators:
        return self.solution.estimators[Purpose.EFFICIENT]

    @property
    def modelled(self) -> frozenset[str]:
        """The vertices that the efficient estimator reads."""
        found = self.efficient
        if isinstance(found, TableEstimators):
            return frozenset(found.design.layout.parents)
        return frozenset(found.design.graph.vertices)

    @property
    def ignored(self) -> frozenset[str]:
        """The index, and what the outcome ignores by the Verma constraints in use."""
        found = self.efficient
        if isinstance(found, TableEstimators):
            used = [block.invariance for block in found.design.directions]
        else:
            used = list(found.design.directions)
        own = (c.ignored for c in used if c.vertex == self.plan.outcome)
        return frozenset(found.design.index).union(*own)

    def adjusts_for(self, vertex: str) -> bool:
        """Whether a baseline vertex is at each row's own value throughout, as a covariate is."""
        found, before = self.efficient, self.plan.graph.ancestors(vertex)
        if isinstance(found, TableEstimators) or vertex not in self.question.baseline:
            return False
        outcomes = filter(found.design.is_outcome, found.design.nuisances)
        own = not any(map(found.design.table.discrete, before))
        return own and all(vertex in regression.inputs for regression in outcomes)

    def probe(self, records: Records, causes: Sequence[Cause] | None) -> "Probe":
        """The estimator's functionals; and with `causes`, the moments that their effects move."""
        own, label = self.solution.of(self.name)
        mix, efficient = own.mixture.mix[0, label], self.efficient
        if causes is None or own is efficient:
            return _probe(own, records, mix, causes)
        return beside(_probe(own, records, mix, None), _probe(efficient, records, None, causes))

    def ridge(self, variances: np.ndarray) -> np.ndarray:
        """What to add to the moments' variances, of which the probe's come first.

        Two estimators that coincide in the model differ by noise, which is no moment.
        """
        found = self.efficient
        if isinstance(found, TableEstimators):
            return found.design.ridge * variances
        terms = _vanishing(found).square() @ found.moments.covariance[0].diagonal()
        least = np.pad(terms.numpy(), (0, len(variances) - len(terms))) / self.table.data.n
        return found.outputs.ridge * np.maximum(variances, least)

    def lever(self, probe: "Probe", records: Records) -> Tensor:
        """(record, statistic): the derivative in the outcome's mean, in the user's units."""
        basis, column = self.plan.basis, self.plan.blocks[self.plan.outcome or ""][0]
        assert basis is not None
        if column.discrete:
            levels = enumerate(_tilt(column, basis.target))
            each = (w * probe.by_outcome(changed(records, {column.name: k})) for k, w in levels)
            return torch.stack(list(each)).sum(0) / basis.scale
        ends, step = [], _STEP * basis.scale
        for y in (records.columns[column.name] + step, records.columns[column.name] - step):
            assert basis.features is not None
            features = torch.from_numpy(basis.features({column.name: y.numpy()}))
            moved = replace(records, columns={**records.columns, column.name: y}, features=features)
            ends.append(probe.by_outcome(moved))
        return (ends[0] - ends[1]) / (2 * step)

    def residual(self, records: Records) -> Tensor:
        """The outcome less its fitted mean, in the user's units."""
        basis, outcome = self.plan.basis, self.plan.outcome or ""
        assert basis is not None
        mean = self.solution.of(self.name)[0].scorer.fitted(records)[outcome]
        mean = mean @ basis.target if mean.shape[1] > 1 else mean[:, 0]
        return self.outcome(records) - basis.scale * mean

    def outcome(self, records: Records) -> Tensor:
        """In the user's units, from its mean."""
        basis, column = self.plan.basis, self.plan.blocks[self.plan.outcome or ""][0]
        assert basis is not None
        y = records.columns[column.name]
        return basis.scale * basis.target[y] if column.discrete else y - basis.center

    @cached_property
    def _tallied(self) -> Source:
        """The rows, as counts of cells if those say as much."""
        columns, rows = self.table.data.columns, self.rows
        alike = all(c.discrete for c in columns.values()) and not rows.units.listed
        if not alike or self.plan.choice.kind is Kind.ML:
            return rows
        return rows.compress({name: column.size for name, column in columns.items()})

    def totals(self, fn: Callable[[Records], tuple[Tensor, Tensor]]) -> Totals:
        """`fn` gives (record, statistic) values, and further terms summed over its records."""
        units = self.rows.units
        chunk = min(found.scorer.chunk() for found in self.solution.estimators.values())
        sums, terms = self._tallied.sum(partial(_sums, fn, units.listed), chunk)
        sums = Sums(*sums)
        found = sums.moments().mean[0], sums.sampling_covariance(units)[0], terms / sums.weight
        return Totals(*(one.numpy() for one in found))

    def _learner(self, inputs: tuple[Column, ...], among: Values) -> tuple[Learner, Records]:
        data, options = self.table.data, self.plan.options
        asked = Kind.GLM if self.plan.choice.kind is Kind.GLM else "auto"
        cells = math.prod(column.size for column in inputs)
        kind = kinds.choose(asked, inputs, (), cells, data, every_cell=True).kind
        training = self._crossed if kind is Kind.ML else self._uncrossed
        records = training.records.take(among(training.records) > 0)
        links = tuple(column for column in inputs if column not in self.plan.covariates)
        found = learner_for(str(kind), "", inputs, links, records, training.folds, options.seed)
        return found, records

    @cached_property
    def _crossed(self) -> Training:
        return Training.of(self.rows, self.table.data, self.plan.options, crossed=True)

    @cached_property
    def _uncrossed(self) -> Training:
        return Training.of(self._tallied, self.table.data, self.plan.options, crossed=False)

    def regression(self, response: Values, inputs: tuple[Column, ...], among: Values) -> Values:
        """The mean of a (record,) response, learnt on the records where `among` is 1."""
        learner, records = self._learner(inputs, among)
        y = response(records)
        scale = float(y.square().mean().sqrt()) or 1.0
        return partial(_predicted, learner.regress(records, y[:, None] / scale), scale)

    def chances(self, column: Column, inputs: tuple[Column, ...], among: Values) -> Values:
        """(record, level)."""
        learner, records = self._learner(inputs, among)
        return partial(at_records, learner.classify(records, column))


def _predicted(predictor: Predictor, scale: float, records: Records) -> Tensor:
    return scale * at_records(predictor, records)[:, 0]


def _sums(
    fn: Callable[[Records], tuple[Tensor, Tensor]], clusters: int, records: Records
) -> tuple[Sums, Tensor]:
    values, terms = fn(records)
    return Sums.of(values[None], records.weight[None], records, 1, clusters), terms


def changed(records: Records, levels: Mapping[str, int]) -> Records:
    """With some discrete columns set to a level."""
    own = {name: torch.full_like(records.columns[name], level) for name, level in levels.items()}
    return replace(records, columns={**records.columns, **own})


def happened(column: Column, records: Records) -> Tensor:
    return torch.from_numpy(np.asarray(column.numbers()) == 1)[
        records.columns[column.name]
    ].double()


def present(markers: Sequence[Column], records: Records) -> Tensor:
    """1 for those who have had none of some losses or events."""
    return torch.stack(
        [torch.ones_like(records.weight), *(1 - happened(c, records) for c in markers)]
    ).prod(0)


def _tilt(column: Column, target: Tensor) -> Tensor:
    """The change in the levels' chances that raises the standardised mean by 1."""
    return torch.tensor(column.shares, dtype=torch.float64) * target


class Probe(NamedTuple):
    """For one chunk of records, whose outcome may be changed. `by_outcome` leaves out terms of
    the `values` that have mean 0 at any outcome.
    """

    values: Values
    by_outcome: Values


def beside(*parts: Probe) -> Probe:
    return Probe(*(partial(_side_by_side, each) for each in zip(*parts)))


def _side_by_side(parts: Sequence[Values], records: Records) -> Tensor:
    return torch.cat([part(records) for part in parts], 1)


def _probe(
    found: Estimators, records: Records, mix: Tensor | None, causes: Sequence[Cause] | None
) -> Probe:
    if isinstance(found, RegressionEstimators):
        weights = [] if mix is None else [mix]
        combined = torch.cat(weights if causes is None else [*weights, _vanishing(found)])

        def outputs(rows: Records) -> Tensor:
            return found.scorer.values(rows) @ combined.T

        return Probe(outputs, outputs)
    stage, observed = found.scorer.stage(records)
    moments = _outside_model(found, stage, causes) if causes else None
    outcome, gradients = found.design.outcome or "", stage.linear.gradients
    own = replace(stage.linear, gradients={v: g for v, g in gradients.items() if v == outcome})

    def values(at: Stage, rows: Records) -> Tensor:
        levels = dict(observed.levels)
        if outcome in levels:
            levels[outcome] = rows.columns[found.design.layout.blocks[outcome][0].name]
        seen = replace(observed, levels=levels, features=rows.features)
        parts = [] if mix is None else [found.scorer.outputs(rows, at, seen)[0][0] @ mix.T]
        parts += [] if moments is None else [pseudo_outcomes(at.linear, moments, seen)[0][0]]
        return torch.cat(parts, 1) if parts else rows.features.new_zeros(len(rows), 0)

    return Probe(partial(values, stage), partial(values, replace(stage, linear=own, gap=None)))


def _outside_model(found: TableEstimators, stage: Stage, causes: Sequence[Cause]) -> Tensor | None:
    """(1, row, cause, functional): the part of each edge's score that the constraints span."""
    design, linear, outcome = found.design, stage.linear, found.design.outcome or ""
    if outcome not in linear.gradients or design.basis is None:
        return None
    table, column = linear.law.tables[outcome], design.layout.blocks[outcome][0]
    causes = [c for c in causes if c.vertex in table.parents and design.layout.discrete(c.vertex)]
    identity = torch.eye(len(design.entry), dtype=torch.float64)
    directions, penalty = identity[design.entry == 1], None
    saturated = found.fitted.saturated
    steady = saturated is not None and design.prior > 0
    spread = stage.covariance
    if saturated is not None and steady:
        spread = covariance(linear, saturated.noise(design.prior))
    if not design.spans_index:
        differences = mixing.equal(design, len(identity), None)[1].flatten(0, 1)
        directions = torch.cat([directions, differences])
        own = design.ridge * spread.diagonal(dim1=-2, dim2=-1)
        penalty = torch.diag_embed(own * (design.entry == 0))
    if not causes or not len(directions):
        return None
    if stage.gap is not None:
        directions = projection.avoid(stage.gap, directions, directions)[1]
    unit = projection.whiten(spread, directions, penalty)
    codes = np.indices(table.values.shape[2:-1]).reshape(len(table.parents), -1)
    cells = torch.stack([c.by_level[codes[table.parents.index(c.vertex)]] for c in causes], 1)
    tilt = _tilt(column, design.basis.target) if column.discrete else design.basis.target
    slopes = unit[..., linear.which[outcome]] @ (linear.gradients[outcome] @ tilt @ cells)
    return slopes.mT @ unit


def _vanishing(found: RegressionEstimators) -> Tensor:
    """(moment, output): the differences of estimators of one target, and the directions."""
    outputs, spread = found.outputs, found.moments.covariance[0]
    identity, count = torch.eye(len(spread), dtype=torch.float64), len(outputs.contrasts)
    end = outputs.targets + outputs.sizes[1]
    others = identity[outputs.targets : end].view(-1, count, len(spread)).transpose(0, 1)
    alike = torch.cat([mixing.fixed(outputs, len(spread)), others], 1)
    differences = (alike - others[:, :1]).flatten(0, 1)
    directions = torch.cat([differences, identity[end : outputs.usable]])
    if outputs.gap is not None:
        directions = projection.avoid(outputs.gap[0], directions, directions)[1]
    return directions[directions.abs().amax(1) > _NOTHING]
