"""Whether the constraints' directions span all that the nested model forbids."""

import math
from dataclasses import dataclass

import torch

from pyroverma.admg import GraphSource, as_graph
from pyroverma.ask.options import Options
from pyroverma.ask.question import ask_of_graph
from pyroverma.errors import DataError, listing
from pyroverma.fit.saturated import Counts
from pyroverma.functionals import influence, projection
from pyroverma.graph import kernels, nested
from pyroverma.graph.constraints import invariances
from pyroverma.plan.directions import enumerate_directions
from pyroverma.plan.factorisation import Factorisation
from pyroverma.plan.table_design import TableDesign, layout_of
from pyroverma.read.frames import Data, as_frame
from pyroverma.read.records import Groups, Source
from pyroverma.read.table import read

MOST_CELLS = 1024


@dataclass(frozen=True)
class Completeness:
    """`in_model` says that the law satisfies the constraints. If not, the rank means little."""

    rank: int
    codimension: int
    dimension: int
    in_model: bool

    @property
    def complete(self) -> bool:
        return self.in_model and self.rank == self.codimension


def completeness(source: GraphSource, data: Data, counts: str | None = None) -> Completeness:
    """The rank of the χ directions at a positive discrete law, against the model's codimension.

    Where they are equal the directions span the orthocomplement of the tangent space, as
    Nabi, Guo and Liu conjecture.
    """
    graph = as_graph(source)
    table = read(ask_of_graph(graph, None, Options(counts=counts)), as_frame(data))
    if continuous := [v for v in graph.vertices if not table.discrete(v)]:
        raise DataError(
            f"The completeness check needs discrete vertices, which {listing(continuous)} is not."
        )
    given = kernels.layout(graph, wide=graph.vertices)
    found = tuple(c for v in graph.vertices for c in invariances(graph, v, given))
    factors = Factorisation(graph, given, {}, found, True)
    layout = layout_of(factors, table.blocks, (), None)
    cells = math.prod(layout.sizes.values())
    if cells > MOST_CELLS:
        raise DataError(
            f"The joint table has {cells:,} cells, and the limit for this check is {MOST_CELLS:,}."
        )
    sums = Counts.collect(layout, Source(table.data.parts, Groups.deal(1, 1, 0)), True, False)
    if not sums.sums[graph.vertices[-1]].all():
        raise DataError(
            "The completeness check needs a law that gives every cell some probability."
        )
    dimension = nested.dimension(graph, layout.sizes)
    shapes = tuple((v, (size - 1, False)) for v, size in layout.sizes.items())
    directions = enumerate_directions(found, shapes, distinct=False)
    if not directions:
        return Completeness(0, cells - 1 - dimension, dimension, True)
    design = TableDesign(
        factors, layout, None, None, None, torch.zeros(0, 0), [], directions, (), cells, (1,)
    )
    law = sums.fit(None).law
    linear = design.linearise(law)
    covariance = influence.covariance(linear)[0, 0]
    rank = int(
        projection.whiten(covariance, torch.eye(len(covariance), dtype=torch.float64)).any(-1).sum()
    )
    return Completeness(
        rank, cells - 1 - dimension, dimension, bool(linear.values.abs().max() < 1e-6)
    )
