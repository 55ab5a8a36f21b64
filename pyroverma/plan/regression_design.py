"""What a plan by regressions holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch

from pyroverma.admg import ADMG
from pyroverma.graph import compiling
from pyroverma.graph.compiling import (
    Given,
    Product,
    Regression,
    Step,
)
from pyroverma.graph.constraints import Constraint, Invariance, statement
from pyroverma.graph.identify import Functional, Intervention
from pyroverma.plan.basis import Basis
from pyroverma.plan.estimands import Estimands
from pyroverma.plan.factors import KnownFactor
from pyroverma.plan.indexing import Candidate
from pyroverma.read.table import Table

OUTCOME, SCORE, DIRECTION = "outcome", "score", "direction"
NATURAL, G_FORMULA = "natural", "g-formula"
Name = tuple[str, str, str]
_LARGEST_DISTRICT = 7  # listing the constraints of a larger one takes longer than the fit


@dataclass(frozen=True)
class Variant:
    """One way to hold the index: a root for each formula, and a batch member for each label."""

    labels: tuple[str, ...]
    roots: tuple[Step, ...]
    candidates: tuple[Candidate, ...] = ()


@dataclass(frozen=True)
class Independence:
    """An ordinary constraint, tested by the product of the residuals of its two sides."""

    invariance: Invariance
    vertex: Regression
    ignored: tuple[Regression, ...]


@dataclass(frozen=True, eq=False)
class RegressionDesign:
    """The `fixed` variants hold the index at its levels; `others` are the natural course of the
    index and the g-formula. `directions` have mean zero under the constraints.
    """

    graph: ADMG
    table: Table
    losses: tuple[str, ...]
    events: tuple[str, ...]
    outcome: str | None
    basis: Basis | None
    estimands: Estimands | None
    knowns: Mapping[Name, KnownFactor]
    functionals: Mapping[Intervention, Functional] = field(default_factory=dict)
    fixed: tuple[Variant, ...] = ()
    others: tuple[Variant, ...] = ()
    directions: Mapping[Invariance, Step] = field(default_factory=dict)
    independences: tuple[Independence, ...] = ()
    left_out: tuple[str, ...] = ()

    @cached_property
    def index(self) -> tuple[str, ...]:
        return self.graph.ordered({v for f in self.functionals.values() for v in f.index})

    @cached_property
    def contrasts(self) -> torch.Tensor:
        """(functional, term), with the terms in the order of the roots."""
        if self.estimands is None:
            return torch.zeros(0, 0)
        return self.estimands.contrasts[
            :, [i for own in self.estimands.shapes.values() for i in own]
        ]

    @property
    def primary(self) -> int:
        return self.estimands.primary if self.estimands else 0

    @property
    def lists_constraints(self) -> bool:
        """Whether the Verma constraints are taken one by one, and not only through the index."""
        largest = max(map(len, self.graph.districts()))
        return largest <= _LARGEST_DISTRICT and not self.losses and not self.events

    def is_outcome(self, nuisance: compiling.Nuisance) -> bool:
        """Whether it is the regression of the outcome alone."""
        alone = Product((Given(("", OUTCOME, self.outcome or ""), ()),), ())
        return isinstance(nuisance, Regression) and nuisance.response == alone

    @property
    def roots(self) -> list[Step]:
        variants = (*self.others, *self.fixed)
        return list(
            dict.fromkeys([*(r for v in variants for r in v.roots), *self.directions.values()])
        )

    @cached_property
    def nuisances(self) -> list[compiling.Nuisance]:
        tests = [r for one in self.independences for r in (one.vertex, *one.ignored)]
        return list(
            dict.fromkeys([*(n for r in self.roots for n in compiling.nuisances(r)), *tests])
        )

    @cached_property
    def statements(self) -> dict[Invariance, Constraint]:
        tested = [*self.directions, *(one.invariance for one in self.independences)]
        return {c: statement(self.graph, c) for c in tested}
