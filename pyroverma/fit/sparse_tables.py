"""A sparse table's frequencies, replaced by the law in the nested model that fits them best."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyroverma.fit.nested import NestedModel
from pyroverma.fit.saturated import Counts, Saturated
from pyroverma.fit.support import structural
from pyroverma.fit.table_fits import FittedTables
from pyroverma.plan.table_design import TableDesign
from pyroverma.read.records import Records, Source
from pyroverma.read.schema import Column

_FEW_CELLS, _THIN, _THIN_SHARE = 16, 5, 0.2
_THIN_FOR_POLICIES = 100
PRIOR = 1.0  # rows for each parameter; from 0.15 to 1.5 the error hardly changes
_SPREAD_PRIOR = 20.0


def is_sparse(fitted: FittedTables, simple: bool) -> bool:
    """Whether many of the possible cells of some table are thin.

    A policy leans on many more constraints than one treatment does, and so needs fuller cells.
    """
    thin = _THIN if simple else _THIN_FOR_POLICIES
    for counts in (table.counts for table in fitted.cells if table.counts.numel() > _FEW_CELLS):
        possible = counts[~structural(counts)]
        if len(possible) > _FEW_CELLS and (possible < thin).double().mean() >= _THIN_SHARE:
            return True
    return False


def _joint(
    records: Records,
    multipliers: Tensor | None,
    columns: tuple[Column, ...],
    ends: tuple[float, float],
) -> Tensor:
    """The counts. A continuous outcome, which is last, parts each row between its two ends."""
    sizes = {c.name: c.size for c in columns if c.discrete}
    weight = records.weights(multipliers)[0]
    shares = [torch.ones_like(weight)]
    if not columns[-1].discrete:
        high = (records.features[:, 0] - ends[0]) / (ends[1] - ends[0])
        shares = [1 - high, high]
    counts = [records.counts(sizes, weight * share) for share in shares]
    return torch.stack(counts, -1).view([c.size or 2 for c in columns])


@dataclass(frozen=True)
class _Smoother:
    design: TableDesign
    frequencies: FittedTables
    source: Source
    columns: tuple[Column, ...]
    extrapolate: bool

    @property
    def ends(self) -> tuple[float, float]:
        """Wider than the outcome's range, so that no cell's mean is held back by them."""
        quantiles = self.columns[-1].quantiles or (0.0,)
        reach = max(abs(quantiles[0]), abs(quantiles[-1])) + 1
        return -reach, reach

    def counts(self, multipliers: Tensor | None) -> np.ndarray:
        return self.source.sum(
            partial(_joint, multipliers=multipliers, columns=self.columns, ends=self.ends)
        ).numpy()

    def tables(self, model: NestedModel, expected: np.ndarray) -> Saturated:
        layout, position, sums = self.design.layout, model.graph.position, {}
        for vertex, parents in layout.parents.items():
            axes = [position[v] for v in (*parents, vertex)]
            table = np.moveaxis(model.margin(expected, (*parents, vertex)), axes, range(len(axes)))
            own = torch.from_numpy(table.reshape(1, -1, expected.shape[axes[-1]]))
            sums[vertex] = self._moments(vertex, own[0])[None] if vertex == layout.outcome else own
        return Counts(layout, sums, dict.fromkeys(sums), self.extrapolate).fit(None)

    def _moments(self, outcome: str, parted: Tensor) -> Tensor:
        """The `tally` of a cell with the fitted mean, and a variance drawn to the pooled one."""
        seen, rows = self.frequencies.saturated, parted.sum(1)
        assert seen is not None
        means = seen.law.tables[outcome].values.reshape(len(rows), -1).clone()
        means[:, 0] = parted @ parted.new_tensor(self.ends) / rows.clamp_min(1e-300)
        z = torch.nn.functional.pad(means, (1, 0), value=1.0)
        spread = seen.noise(_SPREAD_PRIOR)[outcome].reshape(len(rows), means.shape[1], -1)
        second = z[:, :, None] * z[:, None] + torch.nn.functional.pad(spread, (1, 0, 1, 0))
        return second * rows[:, None, None]

    def refit(self, model: NestedModel, multipliers: Tensor) -> Saturated:
        counts = self.counts(multipliers)
        return self.tables(model, counts.sum() * model.fit(counts, PRIOR)[0])


def smoothed(
    design: TableDesign,
    frequencies: FittedTables,
    source: Source,
    columns: tuple[Column, ...],
    extrapolate: bool,
) -> FittedTables:
    """`columns` are those of the design's graph, in its order."""
    smoother = _Smoother(design, frequencies, source, columns, extrapolate)
    counts = smoother.counts(None)
    model = NestedModel.of(design.factorisation.graph, counts, [design.layout.outcome or ""])
    law, converged = model.fit(counts, PRIOR)
    notices = ("The nested model's fit had not converged. The interval may be too short.",)
    return replace(
        frequencies,
        main=smoother.tables(model, counts.sum() * law),
        refit=partial(smoother.refit, model),
        description="nested, by maximum likelihood",
        batched=False,
        saturated=None,
        nested=True,
        doubts=() if converged else notices,
    )
