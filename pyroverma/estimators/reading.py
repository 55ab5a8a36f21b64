"""Values for each row of the data, computed when they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyroverma.data.records import Records, Source
from pyroverma.errors import DataError
from pyroverma.estimators import overlap
from pyroverma.estimators.scoring import Scorer
from pyroverma.functionals.influence import Observed
from pyroverma.functionals.law import Law


@dataclass(frozen=True)
class Reader:
    """`mix` turns the outputs into the estimate, in the user's units."""

    scorer: Scorer
    source: Source
    mix: Tensor
    mean: Tensor
    center: float
    scale: float

    def influence(self) -> np.ndarray:
        return self._frame(self._influence)["influence"].to_numpy()

    def nuisance_values(self) -> pd.DataFrame:
        return self._frame(partial(self._by_law, self._values))

    def fixing_weights(self) -> pd.DataFrame:
        return self._frame(partial(self._by_law, self._weights))

    def _frame(self, fn: Callable[[Records], list[pd.DataFrame]]) -> pd.DataFrame:
        if not self.source.in_memory:
            raise DataError("Values for each row are not gathered from a Dask DataFrame.")
        pieces = self.source.map(fn, self.scorer.chunk(1))
        return pd.concat([frame for piece in pieces for frame in piece]).sort_index()

    def _influence(self, records: Records) -> list[pd.DataFrame]:
        return [
            _table(
                {
                    "influence": (self.scorer.outputs(part, stage, observed)[0][0] - self.mean)
                    @ self.mix
                },
                part,
            )
            for part, stage, observed in self.scorer.stages(records)
        ]

    def _by_law(
        self, fn: Callable[[Law, Observed], dict[str, Tensor]], records: Records
    ) -> list[pd.DataFrame]:
        return [
            _table(fn(law, observed), part)
            for part, law, observed in self.scorer.nuisance.laws(records)
        ]

    def _weights(self, law: Law, observed: Observed) -> dict[str, Tensor]:
        problem = self.scorer.problem
        return {
            v: overlap.fixing_weight(problem, law, observed, v)
            for v in overlap.weighted_vertices(problem)
        }

    def _values(self, law: Law, observed: Observed) -> dict[str, Tensor]:
        layout, found = self.scorer.problem.layout, {}
        for vertex in layout.parents:
            values = observed.conditional(law, vertex)[0]
            if vertex == layout.outcome:
                found[f"E[{vertex}]"] = self.center + self.scale * values[:, 0]
            elif layout.discrete(vertex):
                labels = layout.blocks[vertex][0].labels or ()
                found |= {f"p({vertex}={label})": p for label, p in zip(labels, values.T)}
            elif len(layout.blocks[vertex]) == 1:
                found[f"p({vertex})"] = values[:, -1] / law.nodes[vertex].width[0, observed.row, -1]
        return found


def _table(columns: dict[str, torch.Tensor], records: Records) -> pd.DataFrame:
    return pd.DataFrame({name: v.numpy() for name, v in columns.items()}, records.position.numpy())
