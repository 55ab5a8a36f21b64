"""Values for each row of the data, computed when they are asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from torch import Tensor

from pyroverma.errors import DataError
from pyroverma.plan.planning import Plan
from pyroverma.read.records import Records, Source
from pyroverma.solve.regression_scoring import RegressionScorer
from pyroverma.solve.table_scoring import TableScorer
from pyroverma.units import Units

Scorer = TableScorer | RegressionScorer


@dataclass(frozen=True)
class RowReader:
    """`mix`, (functional, output), gives one estimator, and `mean` is that of the outputs."""

    plan: Plan
    scorer: Scorer
    source: Source
    mix: Tensor
    mean: Tensor

    @cached_property
    def influence(self) -> np.ndarray:
        """(row, functional), for the standardised outcome."""
        return self._frame(
            lambda r: dict(enumerate(self.mix @ (self.scorer.values(r) - self.mean).T))
        ).to_numpy()

    def by_unit(self) -> np.ndarray:
        """The same for each independent unit, scaled so that cross-products give the covariance."""
        rows = self._frame(
            lambda r: {"weight": r.weight} | ({} if r.cluster is None else {"unit": r.cluster})
        )
        weight, units = rows.weight.to_numpy(), self.source.units
        if "unit" not in rows:
            return Units.of(len(rows), counts=weight).scores(self.influence)
        share = (weight / weight.sum())[:, None] * self.influence
        return units.deviations(units.of_rows(rows.unit.to_numpy(), weight).totals(share))

    def nuisance_values(self) -> pd.DataFrame:
        return self._frame(self._named)

    def fixing_weights(self) -> pd.DataFrame:
        return self._frame(self.scorer.fixing_weights)

    def _frame(self, fn: Callable[[Records], Mapping]) -> pd.DataFrame:
        if not self.source.in_memory:
            raise DataError("Values for each row are not gathered from a Dask DataFrame.")
        return pd.concat(
            self.source.map(partial(_table, fn), self.scorer.chunk()), ignore_index=True
        )

    def _named(self, records: Records) -> dict[str, Tensor]:
        found, basis = {}, self.plan.basis
        assert basis is not None
        for vertex, values in self.scorer.fitted(records).items():
            column = self.plan.blocks[vertex][0]
            if vertex == self.plan.outcome and values.shape[1] == 1 != column.size:
                values = basis.center + basis.scale * values
                if column.size != 2:
                    found[f"E[{vertex}]"] = values[:, 0]
                    continue
                low, high = basis.center + basis.scale * basis.target
                second = (values - low) / (high - low)
                values = second * values.new_tensor([-1, 1]) + values.new_tensor([1, 0])
            if column.discrete:
                found |= {
                    f"p({vertex}={label})": p for label, p in zip(column.labels or (), values.T)
                }
            else:
                found[f"p({vertex})"] = values[:, 0]
        return found


def _table(fn: Callable[[Records], Mapping], records: Records) -> pd.DataFrame:
    return pd.DataFrame({name: v.numpy() for name, v in fn(records).items()})
