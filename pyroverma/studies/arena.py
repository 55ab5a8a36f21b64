"""One model and its estimands, set up once to run many data sets through the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from pyroverma.data.records import Groups, Rows, Source
from pyroverma.errors import DataError
from pyroverma.estimators import runs
from pyroverma.estimators.analysis import Analysis
from pyroverma.estimators.fit import refit
from pyroverma.estimators.question import Estimands
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.nuisance import fitting
from pyroverma.populations.oracle import Oracle, analysis_of, oracle


@dataclass(frozen=True)
class Arena:
    """`analysis` is of the exact population. Without one, each data set is estimated by itself."""

    model: CausalModel
    treatment: str
    outcome: str
    estimands: Mapping[str, Any]
    options: Mapping[str, Any]
    oracles: Sequence[Oracle]
    analysis: Analysis | None

    @staticmethod
    def of(
        model: CausalModel,
        treatment: str,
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
        return Arena(model, treatment, outcome, estimands, options, oracles, analysis)

    @property
    def labels(self) -> list[str]:
        return list(self.oracles[0].variances)

    def source(
        self, columns: Mapping[str, np.ndarray], sets: int, weight: np.ndarray | None = None
    ) -> Source:
        """Data sets of equal length, one after another, as the groups of one source."""
        assert self.analysis is not None
        setup = self.analysis.setup
        known = setup.question.data.columns
        coded = {name: column.encode(columns[name]) for name, column in known.items()}
        rows = len(coded[self.outcome])
        groups = Groups(sets, np.repeat(np.arange(sets), rows // sets))
        source = Source([Rows(coded, range(rows), weight)], groups, setup.rows.features)
        return source.compress(
            {name: column.size for name, column in known.items() if column.discrete}
        )

    def solve(
        self, source: Source, nuisance: str, n: float, orders: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """Estimates and n-scaled Wald variances, (2, data set, estimand, label); NaN if refused.

        With several `orders`, the last label is repeated for each size of basis.
        """
        analysis = self.analysis
        assert analysis is not None and analysis.setup.basis is not None
        basis, column = analysis.setup.basis, analysis.estimands.column
        contrasts = torch.cat(
            [Estimands.of(column, v, "difference").contrasts for v in self.estimands.values()]
        )
        found = {}
        for run in (analysis.indexed, analysis.efficient):
            if id(run.fit) in found:
                continue
            top = run.fit.order
            sizes = tuple(min(order, top) for order in orders or (top,))
            problem = replace(run.fit.problem, contrasts=contrasts, ridge=n**-0.5, orders=sizes)
            if nuisance == "saturated":
                fitted = fitting.fit_saturated(
                    problem.layout, source, strict=True, extrapolate=False
                )
            elif nuisance == "working":
                fitted = fitting.fit_glm(problem.layout, source, {}, 1)
            else:
                fitted = runs.oracle_tables(
                    analysis.setup, problem.layout, self.oracles[0].population
                )
            solution, moments, _ = refit(
                problem, fitted, source, torch.eye(source.groups.count, dtype=torch.float64)
            )
            variance = (
                solution.covariance(moments.covariance).diagonal(dim1=-2, dim2=-1) * basis.scale**2
            )
            both = torch.stack(
                [solution.estimates * basis.scale + basis.center * contrasts.sum(1), variance]
            )
            found[id(run.fit)] = both.masked_fill(~solution.supported, torch.nan).mT
        places = [analysis.indexed.names.index(label) for label in self.labels[:-1]]
        indexed, efficient = found[id(analysis.indexed.fit)], found[id(analysis.efficient.fit)]
        return torch.cat([indexed[..., places], efficient[..., -len(sizes) :]], -1).numpy()

    def solve_singly(self, frame: Any, nuisance: str) -> np.ndarray:
        """The same for one data set, by the public route: (2, estimand, label)."""
        from pyroverma.estimators.api import compare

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
