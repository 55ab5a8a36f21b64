"""Score tests of the ordinary independences that are built into the tables.

A vertex's residual, given its Markov blanket, should be uncorrelated with functions of the
rest of its past. Those functions are centred within the blanket's cells, and cleared of any
continuous inputs, so that fitting the table does not disturb the test.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyroverma.functionals.influence import Observed
from pyroverma.functionals.law import Law
from pyroverma.plan.layout import Layout
from pyroverma.read.grids import main_effect
from pyroverma.read.records import Records, Source, add
from pyroverma.read.schema import Column
from pyroverma.solve.moments import covariance_of_sum, totals
from pyroverma.solve.table_scoring import TableScorer

_MOST_CELLS = 256


@dataclass(frozen=True)
class Probe:
    """The functions for one vertex: indicators of `crossed` cells, or else main effects."""

    vertex: str
    ignored: tuple[Column, ...]
    crossed: dict[str, int] | None
    cells: dict[str, int]
    adjust: tuple[Column, ...]
    means: Tensor | None = None
    slopes: Tensor | None = None

    @staticmethod
    def of(
        vertex: str, ignored: tuple[Column, ...], layout: Layout, saturated: bool, n: float
    ) -> "Probe":
        cells = (layout.covariate_cells if saturated else {}) | layout.cells(vertex)
        crossed = layout.cells(vertex) | {c.name: c.size for c in ignored}
        few = 0 < math.prod(crossed.values()) <= min(_MOST_CELLS, max(16, n / 5))
        adjust = tuple(c for c in layout.inputs(vertex) if c.name not in cells)
        return Probe(vertex, ignored, crossed if few else None, cells, adjust)

    def terms(self, records: Records) -> tuple[Tensor, Tensor]:
        def expand(columns: Sequence[Column]) -> Tensor:
            parts = [main_effect(c, records.columns[c.name]).T for c in columns]
            parts += [p.square() for p, c in zip(parts, columns) if not c.discrete]
            return torch.cat([records.weight.new_zeros(0, len(records)), *parts]).T.contiguous()

        if self.crossed is None:
            return expand(self.ignored), expand(self.adjust)
        size = math.prod(self.crossed.values())
        return torch.nn.functional.one_hot(records.code(self.crossed), size).double(), expand(
            self.adjust
        )

    def centred(self, records: Records) -> Tensor:
        assert self.means is not None and self.slopes is not None
        f, x = self.terms(records)
        means, width = self.means[records.code(self.cells)], f.shape[1]
        return f - means[:, :width] - (x - means[:, width:]) @ self.slopes


def _first_pass(records: Records, probes: Sequence[Probe]) -> tuple[tuple[Tensor, ...], ...]:
    found = []
    for probe in probes:
        f, x = probe.terms(records)
        terms = (
            torch.cat([torch.ones_like(records.weight)[:, None], f, x], 1) * records.weight[:, None]
        )
        found.append(
            (
                totals(terms, records.code(probe.cells), math.prod(probe.cells.values())),
                x.T @ terms[:, 1:],
            )
        )
    return tuple(found)


def _residual(
    probe: Probe, law: Law, observed: Observed, records: Records, order: int
) -> tuple[Tensor, Tensor]:
    """(record, k), and its covariance at each record."""
    vertex = probe.vertex
    expected, spread = observed.conditional(law, vertex)[0], None
    if vertex in law.nodes:
        scores = law.nodes[vertex].scores[0, observed.row]
        residual = scores[:, -1] - (scores * expected.unsqueeze(-1)).sum(1)
    elif law.tables[vertex].covariance is not None:
        residual = (records.features - expected)[:, :order]
        spread = None if records.spread is None else records.spread[:, :order, :order]
    else:
        p = expected[:, 1:]
        seen = torch.nn.functional.one_hot(observed.levels[vertex], expected.shape[1])[:, 1:]
        return seen - p, torch.diag_embed(p) - p.unsqueeze(-1) * p.unsqueeze(-2)
    return residual, add(residual.unsqueeze(-1) * residual.unsqueeze(-2), spread)


def _second_pass(
    records: Records, probes: Sequence[Probe], nuisance: Any, order: int, clusters: int
) -> Any:
    (law, observed), found = nuisance.law_at(records), []
    for probe in probes:
        residual, noise = _residual(probe, law, observed, records, order)
        f = probe.centred(records)
        weighted = f * records.weight[:, None]
        if records.cluster is not None:
            products = (residual.unsqueeze(-1) * weighted.unsqueeze(1)).flatten(1)
            found.append((products.sum(0), totals(products, records.cluster, clusters)))
            continue
        rows = [
            torch.cat([f.T @ (weighted * v[:, None]) for v in row.T], 1) for row in noise.unbind(1)
        ]
        found.append(((residual.T @ weighted).flatten(), torch.cat(rows)))
    return tuple(found)


def score_tests(
    probes: Sequence[Probe], scorer: TableScorer, source: Source, order: int
) -> list[tuple[Tensor, Tensor]]:
    """Each probe's score, and its covariance under the null."""
    fitted, clusters = [], source.units.listed
    for probe, (sums, cross) in zip(
        probes, source.sum(partial(_first_pass, probes=probes), 1 << 14)
    ):
        means, count = sums[:, 1:] / sums[:, :1].clamp_min(1e-300), len(cross)
        width = means.shape[1] - count
        within = cross - means[:, width:].T @ sums[:, 1:]
        slopes = (
            torch.linalg.pinv(within[:, width:], rtol=1e-10, hermitian=True) @ within[:, :width]
        )
        fitted.append(replace(probe, means=means, slopes=slopes))
    task = partial(
        _second_pass, probes=fitted, nuisance=scorer.nuisance, order=order, clusters=clusters
    )
    return [
        (score, covariance_of_sum(spread, source.units) if clusters else spread)
        for score, spread in source.sum(task, min(scorer.chunk(1), 1 << 14))
    ]
