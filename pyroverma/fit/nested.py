"""The maximum-likelihood law in a graph's nested model. The likelihood factors by district."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from pyroverma.fit import district
from pyroverma.fit.district import Polynomial
from pyroverma.fit.support import never
from pyroverma.graph import kernels, nested
from pyroverma.graph.mixed import MixedGraph


@dataclass(frozen=True, eq=False)
class NestedModel:
    """Tables have an axis for each vertex. `zeros` mark the values of a vertex that some values
    before it rule out, with length one on the other axes.
    """

    graph: MixedGraph
    shape: tuple[int, ...]
    zeros: tuple[tuple[str, np.ndarray], ...] = ()

    @staticmethod
    def of(graph: MixedGraph, counts: np.ndarray, unless: Collection[str] = ()) -> NestedModel:
        """With the structural zeros that the counts show, in any vertex but those of `unless`."""
        bare, zeros = NestedModel(graph, counts.shape), []
        for vertex, given in kernels.layout(graph).items() if not counts.all() else ():
            family = bare.margin(counts, [*given, vertex])
            table = torch.from_numpy(
                family.reshape(
                    [counts.shape[graph.position[v]] for v in graph.ordered([*given, vertex])]
                )
            )
            for mask in never(table) if vertex not in unless else ():
                sizes = dict(zip(graph.ordered([*given, vertex]), mask.shape))
                zeros.append(
                    (vertex, mask.numpy().reshape([sizes.get(v, 1) for v in graph.vertices]))
                )
        return NestedModel(graph, counts.shape, tuple(zeros))

    def margin(self, table: np.ndarray, kept: Collection[str]) -> np.ndarray:
        return table.sum(
            tuple(i for i, v in enumerate(self.graph.vertices) if v not in kept), keepdims=True
        )

    def _ruled_out(self, vertices: Collection[str], shape: tuple[int, ...]) -> np.ndarray:
        found = np.zeros(shape, bool)
        for vertex, mask in self.zeros:
            found |= mask if vertex in vertices else False
        return found

    @cached_property
    def possible(self) -> np.ndarray:
        return ~self._ruled_out(self.graph.vertices, self.shape)

    def _polynomial(self, members: frozenset[str]) -> Polynomial:
        graph = self.graph
        levels = tuple(
            (v, self.shape[graph.position[v]]) for v in graph.ordered(graph.family(members))
        )
        return Polynomial.of(graph, members, levels)

    def fit(self, counts: np.ndarray, prior: float = 0.0) -> tuple[np.ndarray, bool]:
        """The law, and whether it converged. `prior` rows for each parameter are spread over the
        possible cells of each district, which keeps them off zero.
        """
        law, converged = self.possible.astype(float), True
        for members in self.graph.districts():
            own = self.margin(counts, self.graph.family(members))
            allowed = ~self._ruled_out(members, own.shape)
            if len(members) == 1:
                own = (own + prior + 1e-300) * allowed
                law = (
                    law
                    * own
                    / own.sum(self.graph.position[min(members)], keepdims=True).clip(1e-300)
                )
                continue
            kernel = self._polynomial(members)
            own = own + allowed * prior * (len(kernel.uniform) - 1) / kernel.cells
            theta, settled = district.maximise(kernel, own.ravel())
            law, converged = law * kernel(theta).reshape(own.shape), converged and settled
        return law / law.sum(), converged

    @cached_property
    def dimension(self) -> int:
        """The number of free parameters, less those that the structural zeros fix or hide."""
        graph, total = self.graph, 0
        if not self.zeros:
            return nested.dimension(graph, dict(zip(graph.vertices, self.shape)))
        for members in graph.districts():
            visible = self.margin(self.possible, graph.family(members)) > 0
            if len(members) == 1:
                total += int((visible.sum(graph.position[min(members)]) - 1).clip(0).sum())
            else:
                zero = self._ruled_out(members, visible.shape)
                total += district.dimension(
                    self._polynomial(members), visible.ravel(), zero.ravel()
                )
        return total


def deviance(counts: np.ndarray, law: np.ndarray) -> float:
    seen = counts > 0
    return max(0.0, 2 * float(counts[seen] @ np.log(counts[seen] / (counts.sum() * law[seen]))))
