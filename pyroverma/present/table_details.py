"""The details of a result on a plain table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pyroverma.check import balance, following
from pyroverma.doubt.adjustment import Adjusted
from pyroverma.doubt.confounding import Confounding
from pyroverma.doubt.constants import at_stake
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.exposure import Exposure
from pyroverma.doubt.probes import Fitted
from pyroverma.doubt.slopes import Slopes
from pyroverma.errors import listing
from pyroverma.graph.identify import Functional
from pyroverma.plan.planning import Plan
from pyroverma.present.solved import Subject
from pyroverma.read.table import Table
from pyroverma.solve.rowwise import RowReader


@dataclass(frozen=True, eq=False)
class TableDetails:
    """`covariance` is that of the functionals. `gains` says that constraints made it smaller."""

    fitted: Fitted
    covariance: np.ndarray
    gains: bool
    _slopes: dict[tuple[str, ...], Slopes] = field(default_factory=dict)
    _exposures: dict[tuple[tuple[str, ...], bytes], Exposure] = field(default_factory=dict)

    @cached_property
    def reader(self) -> RowReader:
        fitted = self.fitted
        found, label = fitted.solution.of(fitted.name)
        mix, mean = found.mixture.mix[0, label], found.moments.mean[0]
        return RowReader(fitted.plan, found.scorer, fitted.rows, mix, mean)

    def columns(self) -> pd.DataFrame:
        return self.fitted.table.described()

    def functional(self, place: int) -> Functional | None:
        return self.reader.plan.functional(place)

    def influence(self) -> np.ndarray:
        return self.reader.influence

    def by_unit(self) -> np.ndarray | None:
        return self.reader.by_unit() if self.reader.source.in_memory else None

    def nuisance_values(self) -> pd.DataFrame:
        return self.reader.nuisance_values()

    def fixing_weights(self) -> pd.DataFrame:
        return self.reader.fixing_weights()

    def balance(self, places: tuple[int, ...]) -> pd.DataFrame:
        reader = self.reader
        return balance.balance(reader.plan, reader.scorer, reader.source, places)

    def visits(self) -> pd.DataFrame:
        return following.by_visit(self.reader.plan, self.reader.scorer, self.reader.source)

    def exposure(self, edges: tuple[str, ...], slope: np.ndarray) -> Exposure:
        if (key := (edges, slope.tobytes())) not in self._exposures:
            slopes = self._slopes.setdefault(edges, Slopes(self.fitted, edges))
            variance = max(float(slope @ self.covariance @ slope), 0.0)
            self._exposures[key] = slopes.exposure(slope, variance)
        return self._exposures[key]

    def at_stake(self) -> tuple[str, ...]:
        return self._at_stake

    @cached_property
    def _at_stake(self) -> tuple[str, ...]:
        return at_stake(self.fitted, self.gains)

    @cached_property
    def _adjusted(self) -> Adjusted:
        return Adjusted(self.fitted)

    def confounding(self, edge: Edge, slope: np.ndarray) -> Confounding:
        return self._adjusted.confounding(edge, slope)

    def yardsticks(self, slope: np.ndarray) -> pd.DataFrame:
        return self._adjusted.yardsticks(slope)


def subject_of(plan: Plan, table: Table) -> Subject:
    assert plan.estimands is not None and plan.outcome is not None
    options, outcome, events = plan.options, plan.blocks[plan.outcome][0], table.data.gaps.events
    low, high = plan.outcome_range
    binary = outcome.size <= 2 and abs(low) + abs(high - 1) < 1e-9
    assumed = []
    if options.censoring:
        assumed.append(
            f"The estimate is for a world where no one is lost. "
            f"Loss ({listing(options.censoring, 12)}) depends only on what the graph and the "
            "covariates allow."
        )
    if options.missing == "at_random":
        assumed.append(
            "The outcome is missing at random: that depends only on the row's other values."
        )
    return Subject(
        plan.treatments,
        tuple(plan.estimands.arms),
        tuple(c.name for c in plan.covariates),
        plan.choice.kind,
        options.event is not None or binary or bool(events),
        plan.simple,
        dict(plan.blocks[plan.treatments[0]][0].aliases),
        outcome.unit,
        events,
        tuple(assumed),
    )
