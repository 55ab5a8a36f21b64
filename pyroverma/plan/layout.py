"""Which tables a law needs, and the columns behind them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from pyroverma.read.schema import Column

_NODES = {1: 32, 2: 12, 3: 7}
_FEWEST_NODES, _BLOCK_NODES = 5, 64


@dataclass(frozen=True, eq=False)
class Layout:
    """`parents` is in topological order. `outcome` is tabulated by its `features` moments."""

    parents: Mapping[str, tuple[str, ...]]
    blocks: Mapping[str, tuple[Column, ...]]
    covariates: tuple[Column, ...]
    outcome: str | None
    features: int

    def discrete(self, vertex: str) -> bool:
        return len(self.blocks[vertex]) == 1 and self.blocks[vertex][0].discrete

    @cached_property
    def continuous(self) -> tuple[str, ...]:
        """The vertices that are tabulated on nodes."""
        return tuple(v for v in self.parents if v != self.outcome and not self.discrete(v))

    @cached_property
    def by_row(self) -> bool:
        """Whether every row has tables of its own."""
        return bool(self.continuous) or not all(c.discrete for c in self.covariates)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each vertex's axis."""
        count = len(self.continuous)

        def size(vertex: str) -> int:
            if vertex not in self.continuous:
                return self.features if vertex == self.outcome else self.blocks[vertex][0].size
            if len(self.blocks[vertex]) > 1:
                return 1 + (_BLOCK_NODES if count == 1 else _BLOCK_NODES // 2)
            return 1 + _NODES.get(count, _FEWEST_NODES)

        return {v: size(v) for v in self.parents}

    @cached_property
    def covariate_cells(self) -> dict[str, int]:
        return {c.name: c.size for c in self.covariates if c.discrete}

    def columns(self, vertices: Iterable[str]) -> tuple[Column, ...]:
        return tuple(column for v in vertices for column in self.blocks[v])

    def inputs(self, vertex: str) -> tuple[Column, ...]:
        """The columns that the vertex is regressed on."""
        return self.covariates + self.columns(self.parents[vertex])

    def cells(self, vertex: str) -> dict[str, int]:
        """The discrete columns among the vertex's parents, with their numbers of levels."""
        return {
            self.blocks[p][0].name: self.sizes[p] for p in self.parents[vertex] if self.discrete(p)
        }

    def saturated_cells(self) -> int:
        """How many cells the largest saturated regression has."""
        largest = max(math.prod(self.cells(v).values()) for v in self.parents)
        return largest * math.prod(self.covariate_cells.values())
