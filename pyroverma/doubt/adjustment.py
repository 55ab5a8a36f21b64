"""What the bound on unmeasured confounding needs of a plain adjustment's fit."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag
from torch import Tensor

from pyroverma.doubt import edges
from pyroverma.doubt.confounding import Confounding, yardsticks
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.missing_edges import require_adjustment
from pyroverma.doubt.probes import Fitted, Totals, Values, changed, present
from pyroverma.errors import OptionError
from pyroverma.graph.expression import natural_name
from pyroverma.read.records import Records
from pyroverma.read.schema import Column

_LEAST_CHANCE = 0.01  # of a level of the treatment, in the refits that yardsticks compare


@dataclass(frozen=True, eq=False)
class Adjusted:
    fitted: Fitted

    @property
    def _treatment(self) -> Column:
        return self.fitted.plan.blocks[self.fitted.plan.treatments[0]][0]

    @property
    def _losses(self) -> list[Column]:
        return [self.fitted.plan.blocks[v][0] for v in self.fitted.plan.losses]

    def _assigned(self, records: Records, natural: int | None = None) -> Tensor:
        """(record, arm, level): each arm's chances, for a natural level or else each row's own."""
        estimands, column = self.fitted.plan.estimands, self._treatment
        assert estimands is not None
        grid = (records if natural is None else changed(records, {column.name: natural})).grid()
        grid[natural_name(column.name)] = own = grid[column.name]
        kept = torch.eye(column.size, dtype=torch.float64)[own]
        vertex = self.fitted.plan.treatments[0]
        tables = (p[vertex].table(grid) if vertex in p else kept for p in estimands.policies)
        chances = torch.stack([table[0].expand(len(records), -1) for table in tables], 1)
        if among := estimands.among:
            return chances * torch.as_tensor(own[0] == among.level)[:, None, None]
        return chances

    @cached_property
    def _linear(self) -> Tensor:
        """(functional, arm), where the share for `among` is no arm's."""
        estimands = self.fitted.plan.estimands
        assert estimands is not None
        return torch.nn.functional.pad(estimands.linear, (0, 0, int(bool(estimands.among)), 0))

    def _weights(self, records: Records) -> Tensor:
        """(record, functional)."""
        return self.fitted.lever(self.fitted.probe(records, None), records)

    def _terms(self, records: Records) -> tuple[Tensor, Tensor]:
        """The functionals, the squared residual, and m(α) and α² for each pair of functionals."""
        fitted, column = self.fitted, self._treatment
        assert fitted.plan.basis is not None
        staying = {loss.name: loss.level(0) for loss in self._losses}
        levels = (changed(records, staying | {column.name: k}) for k in range(column.size))
        under = self._assigned(records) @ torch.stack([self._weights(at) for at in levels], 1)
        own = self._weights(records)
        squares = own[:, :, None] * own[:, None]
        residual = fitted.residual(records) * present(self._losses, records)
        values = [
            fitted.probe(records, None).values(records),
            residual.square(),
            (self._linear @ under).flatten(1) / fitted.plan.basis.scale,
            squares.flatten(1),
        ]
        return torch.column_stack(values), torch.zeros(())

    @cached_property
    def _totals(self) -> Totals:
        return self.fitted.totals(self._terms)

    def confounding(self, edge: Edge, slope: np.ndarray) -> Confounding:
        """For a combination of the functionals."""
        require_adjustment(self.fitted.question, edge)
        if self.fitted.table.data.gaps.events:
            raise OptionError(f"{edge} cannot be doubted on a risk curve. Take one outcome.")
        if (
            self.fitted.plan.outcome
            not in edges.pairs(edge, self.fitted.question.drawn.vertices)[0]
        ):
            return Confounding(0.0, 0.0, 0.0)
        means, covariance, _ = self._totals
        pairs = np.outer(slope, slope).ravel()
        terms = block_diag(slope, [1.0], pairs, pairs)
        return Confounding.of(terms @ means, terms @ covariance @ terms.T)

    def yardsticks(self, slope: np.ndarray) -> pd.DataFrame:
        arms = slope @ self._linear.numpy()
        pairs = np.outer(arms, arms).ravel()
        fits = {name: (fit[0], fit[1:] @ pairs) for name, fit in self._refits.items()}
        return yardsticks(fits.pop(""), fits)

    @cached_property
    def _refits(self) -> dict[str, np.ndarray]:
        """σ², and ν² for each pair of arms, with all the covariates and then without each."""
        plan, graph = self.fitted.plan, self.fitted.plan.graph
        given = graph.markov_blanket(plan.outcome or "", graph.ancestors(plan.outcome or ""))
        vertices = graph.ordered(given - {*plan.treatments, *plan.losses})
        columns = plan.covariates + tuple(c for v in vertices for c in plan.blocks[v])
        assert plan.estimands is not None
        read = {c for p in plan.estimands.policies for one in p.values() for c in one.reads}
        return {
            left_out: self._refit(tuple(c for c in columns if c.name != left_out))
            for left_out in ("", *(c.name for c in columns if c not in read))
        }

    def _refit(self, columns: tuple[Column, ...]) -> np.ndarray:
        fitted, seen = self.fitted, partial(present, self._losses)
        mean = fitted.regression(fitted.outcome, (*columns, self._treatment), seen)
        chances = fitted.chances(self._treatment, columns, partial(present, []))
        return fitted.totals(partial(self._refit_terms, mean, chances)).means

    def _refit_terms(
        self, mean: Values, chances: Values, records: Records
    ) -> tuple[Tensor, Tensor]:
        residual = (self.fitted.outcome(records) - mean(records)) * present(self._losses, records)
        p, column = chances(records), self._treatment
        wanted = sum(p[:, k, None, None] * self._assigned(records, k) for k in range(column.size))
        weights = wanted / p.clamp_min(_LEAST_CHANCE)[:, None]  # (record, arm, level)
        own = weights[torch.arange(len(records)), :, records.columns[column.name]]
        squares = 2 * self._assigned(records) @ weights.mT - own[:, :, None] * own[:, None]
        return torch.column_stack([residual.square(), squares.flatten(1)]), torch.zeros(())
