"""A law as conditional tables, one set for each member of a batch and each row.

A row is a value of the baseline covariates. A continuous vertex is tabulated on
quadrature nodes, followed by one node of negligible weight at the row's own value.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

OWN_NODE_WEIGHT = 1e-30


@dataclass(frozen=True)
class Table:
    """p(vertex | parents), or for a continuous outcome E[g(Y) | parents] for each g.

    `covariance` is Cov[g(Y) | parents], and is None for a table of probabilities.
    `empty` marks the cells of the parents on which no estimate may depend.
    """

    parents: tuple[str, ...]
    values: Tensor  # (batch, row, *parents, level)
    mass: Tensor  # (batch, row, *parents): p(parents | row)
    covariance: Tensor | None = None  # (batch, row, *parents, level, level)
    empty: Tensor | None = None  # (batch, row, *parents)

    def flat(self, tensor: Tensor, trailing: int = 0) -> Tensor:
        """A tensor over the parents, with their axes merged: (batch, row, cell, ...)."""
        rest = tensor.shape[tensor.dim() - trailing :]
        cells = self.values.shape[2:-1]
        lead = tensor.shape[:2]
        return tensor.expand(*lead, *cells, *rest).reshape(*lead, cells.numel(), *rest)


@dataclass(frozen=True)
class Nodes:
    """Where a continuous vertex is tabulated. Its table holds density times `width`."""

    scores: Tensor  # (batch, row, node, column), on a scale where the law is near normal
    points: Tensor  # (batch, row, node): the first column in the user's units
    width: Tensor  # (batch, row, node), in the user's units


@dataclass(frozen=True)
class Law:
    """`row_mass`, (batch, row), is given when the rows are the whole population.

    `covariates` holds each row's values of them, for the rules that read one.
    """

    tables: Mapping[str, Table]
    row_mass: Tensor | None = None
    nodes: Mapping[str, Nodes] = field(default_factory=dict)
    covariates: Mapping[str, Tensor] = field(default_factory=dict)  # (row,)
