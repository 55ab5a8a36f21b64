"""One model and its estimands, set up once to run many data sets through the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from pyroverma.analysis import compare
from pyroverma.errors import DataError
from pyroverma.fit import table_fits
from pyroverma.graph.mixed import Names
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.plan.planning import Purpose
from pyroverma.populations.oracle import Oracle, analysis_of, oracle
from pyroverma.present.assembly import Analysis
from pyroverma.read.records import Groups, Rows, Source
from pyroverma.solve.moments import OPTIMAL
from pyroverma.solve.table_estimators import TableEstimators, refit


@dataclass(frozen=True)
class Arena:
    """`analysis` is of the exact population. Without one, each data set is estimated by itself."""

    model: CausalModel
    treatment: Names
    outcome: str
    estimands: Mapping[str, Any]
    options: Mapping[str, Any]
    oracles: Sequence[Oracle]
    analysis: Analysis | None

    @staticmethod
    def of(
        model: CausalModel,
        treatment: Names,
        outcome: str,
        estimands: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> "Arena":
        oracles = [
            oracle(model, treatment, outcome, levels, **options) for levels in estimands.values()
        ]
        first, analysis = oracles[0], None
        if first._options is not None:
            covariates = first._options.covariates
            if all(model._sites.units[name].discrete for name in covariates):
                analysis = analysis_of(first._call, first.population, first._options)
                tabled = isinstance(
                    analysis.solution.estimators[Purpose.EFFICIENT], TableEstimators
                )
                analysis = analysis if tabled and analysis.plan.simple else None
        return Arena(model, treatment, outcome, estimands, options, oracles, analysis)

    @property
    def labels(self) -> list[str]:
        return list(self.oracles[0].variances)

    def source(
        self, columns: Mapping[str, np.ndarray], sets: int, weight: np.ndarray | None = None
    ) -> Source:
        """Data sets of equal length, one after another, as the groups of one source."""
        assert self.analysis is not None
        known = self.analysis.table.data.columns
        coded = {name: column.encode(columns[name]) for name, column in known.items()}
        rows = len(coded[self.outcome])
        groups = Groups(sets, np.repeat(np.arange(sets), rows // sets))
        source = Source(
            [Rows(coded, range(rows), weight)], groups, self.analysis.fits.rows.features
        )
        return source.compress(
            {name: column.size for name, column in known.items() if column.discrete}
        )

    def solve(
        self, source: Source, nuisance: str, n: float, orders: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """Estimates and n-scaled Wald variances, (2, data set, estimand, label); NaN if refused.

        With several `orders`, the last label is repeated for each size of basis.
        """
        assert self.analysis is not None
        plan, solution = self.analysis.plan, self.analysis.solution
        basis, estimands, column = plan.basis, plan.estimands, plan.blocks[plan.treatments[0]][0]
        assert basis is not None and estimands is not None
        levels = [policy[plan.treatments[0]].level for policy in estimands.policies]
        wanted = [
            tuple(levels.index(column.level(v)) for v in np.atleast_1d(given).tolist())
            for given in self.estimands.values()
        ]
        contrasts, found = estimands.over_arms(wanted), {}
        for purpose in dict.fromkeys([solution.offered[OPTIMAL], Purpose.EFFICIENT]):
            exact = solution.estimators[purpose]
            assert isinstance(exact, TableEstimators)
            sizes = tuple(min(order, exact.order) for order in orders or (exact.order,))
            design = replace(exact.design, contrasts=contrasts, ridge=n**-0.5, orders=sizes)
            if nuisance == "saturated":
                fitted = table_fits.fit_saturated(
                    design.layout, source, strict=True, extrapolate=False
                )
            elif nuisance == "working":
                fitted = table_fits.fit_glm(design.layout, source, {}, 1)
            else:
                fitted = table_fits.fit_oracle(
                    design.layout, source.features, self.oracles[0].population
                )
            each = torch.eye(source.groups.count, dtype=torch.float64)
            mixture, moments, _ = refit(design, fitted, source, each)
            variance = (
                mixture.covariance(moments.covariance).diagonal(dim1=-2, dim2=-1) * basis.scale**2
            )
            both = torch.stack(
                [mixture.estimates * basis.scale + basis.center * contrasts.sum(1), variance]
            )
            found[purpose] = both.masked_fill(~mixture.supported, torch.nan).mT
        places = [solution.of(label)[1] for label in self.labels[:-1]]
        indexed, efficient = found[solution.offered[OPTIMAL]], found[Purpose.EFFICIENT]
        return torch.cat([indexed[..., places], efficient[..., -len(sizes) :]], -1).numpy()

    def solve_singly(self, frame: Any, nuisance: str) -> np.ndarray:
        """The same for one data set, by the public route: (2, estimand, label)."""
        found = np.full((2, len(self.estimands), len(self.labels)), np.nan)
        kind = {"working": "glm"}.get(nuisance, nuisance)
        for i, levels in enumerate(self.estimands.values()):
            try:
                results = compare(
                    self.model,
                    frame,
                    self.treatment,
                    self.outcome,
                    levels=levels,
                    nuisance=kind,
                    inference="wald",
                    **self.options,
                )
            except DataError:
                continue
            for j, label in enumerate(self.labels):
                if label in results:
                    found[:, i, j] = (
                        results[label].estimate,
                        results[label].se ** 2 * results[label].n,
                    )
        return found
