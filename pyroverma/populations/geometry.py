"""Whether the constraints' directions span all that the nested model forbids."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from pyroverma.data.frames import as_frame
from pyroverma.data.records import Groups, Source
from pyroverma.errors import DataError, listing
from pyroverma.estimators.directions import enumerate_directions
from pyroverma.estimators.options import Options
from pyroverma.estimators.plan import Plan
from pyroverma.estimators.problem import Problem, layout_of
from pyroverma.estimators.question import ask
from pyroverma.functionals import influence, projection
from pyroverma.graph import kernels
from pyroverma.graph.admg import ADMG
from pyroverma.graph.constraints import invariances
from pyroverma.graph.convert import as_graph
from pyroverma.nuisance.saturated import Counts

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


def nested_dimension(graph: ADMG, levels: Mapping[str, int]) -> int:
    """The number of free parameters, counted over heads and tails (Evans and Richardson)."""
    total = 0
    for members in graph.intrinsic_sets():
        head = {v for v in members if not graph.children[v] & members}
        total += math.prod(levels[v] - (v in head) for v in graph.family(members))
    return total


def completeness(source: Any, data: Any, counts: str | None = None) -> Completeness:
    """The rank of the χ directions at a positive discrete law, against the model's codimension.

    Where they are equal the directions span the orthocomplement of the tangent space, as
    Nabi, Guo and Liu conjecture.
    """
    graph = as_graph(source)
    question = ask(graph, as_frame(data), None, None, Options(counts=counts))
    if continuous := [v for v in graph.vertices if not question.discrete(v)]:
        raise DataError(
            f"The completeness check needs discrete vertices, which {listing(continuous)} is not."
        )
    given = kernels.layout(graph, wide=graph.vertices)
    found = tuple(c for v in graph.vertices for c in invariances(graph, v, given))
    plan = Plan(graph, given, None, found, True)
    layout = layout_of(plan, question.blocks, (), None)
    cells = math.prod(layout.sizes.values())
    if cells > MOST_CELLS:
        raise DataError(
            f"The joint table has {cells:,} cells, and the limit for this check is {MOST_CELLS:,}."
        )
    sums = Counts.collect(layout, Source(question.data.parts, Groups.deal(1, 1, 0)), True, False)
    if not sums.sums[graph.vertices[-1]].all():
        raise DataError(
            "The completeness check needs a law that gives every cell some probability."
        )
    dimension = nested_dimension(graph, layout.sizes)
    shapes = tuple((v, (size - 1, False)) for v, size in layout.sizes.items())
    directions = enumerate_directions(found, shapes, distinct=False)
    if not directions:
        return Completeness(0, cells - 1 - dimension, dimension, True)
    problem = Problem(plan, layout, None, torch.zeros(0, 0), [], directions, (), cells, (1,))
    law = sums.fit(None).law
    linear = influence.linearise(law, problem.functionals(law))
    covariance = influence.covariance(linear)[0, 0]
    rank = int(
        projection.whiten(covariance, torch.eye(len(covariance), dtype=torch.float64)).any(-1).sum()
    )
    return Completeness(
        rank, cells - 1 - dimension, dimension, bool(linear.values.abs().max() < 1e-6)
    )
