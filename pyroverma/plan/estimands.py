"""What was asked for, as linear combinations of functionals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroverma.admg import ADMG
from pyroverma.ask import rules
from pyroverma.ask.policies import Arm, Rule
from pyroverma.ask.question import Question, identified
from pyroverma.errors import DataError, NotIdentifiedError, OptionError, listing
from pyroverma.graph.identify import Intervention
from pyroverma.read.grids import Grid, as_users_frame, grid_shape
from pyroverma.read.schema import Column
from pyroverma.read.table import Table

MOST_PAIRWISE_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Assignment:
    """One treatment's `level` or `rule`, as a table π(level | reads), times `signs` by level."""

    column: Column
    level: int | None = None
    rule: Rule | None = None
    reads: tuple[Column, ...] = ()
    who: str = ""
    signs: tuple[float, ...] | None = None

    def table(self, grid: Grid) -> Tensor:
        """(batch, row, *cells, level)."""
        shape = grid_shape(self.reads, grid)
        table = np.zeros((shape.numel(), self.column.size))
        if self.rule is None:
            table[:, self.level] = 1
        else:
            rows = as_users_frame(self.reads, grid, shape, as_dates=True)
            for level, p in rules.chances(self.rule, rows, self.who, self.column.level).items():
                table[:, level] = p
        return torch.from_numpy(table * (self.signs or 1.0)).view(*shape, -1)

    def __call__(self, grid: Grid) -> Tensor:
        """The table at the grid's own values of the treatment."""
        chosen = grid[self.column.name].unsqueeze(-1) == torch.arange(self.column.size)
        return (self.table(grid) * chosen).sum(-1)


@dataclass(frozen=True, eq=False)
class Term:
    """The mean of the outcome, times the `selection` if there is one, under a policy."""

    intervention: Intervention
    policy: Mapping[str, Assignment]
    selection: Assignment | None = None


@dataclass(frozen=True, eq=False)
class Estimands:
    """`wanted` are places among the `arms`: one each, or two to compare.

    `means`, (arm, term), gives each arm's mean. With `among` that is a numerator, and the last
    term is the share of people among whom the effect is wanted.
    """

    arms: tuple[Arm, ...]
    policies: tuple[Mapping[str, Assignment], ...]
    wanted: tuple[tuple[int, ...], ...]
    scale: str
    terms: tuple[Term, ...]
    means: Tensor
    among: Assignment | None

    @cached_property
    def references(self) -> list[int]:
        """The arms whose own means are estimated only to be shown beside the differences."""
        pairs = (places for places in self.wanted if len(places) == 2)
        return sorted({b for _, b in pairs}) if self.scale == "difference" else []

    def relevance(self, column: Column, p: Tensor) -> Tensor:
        """How much each row counts toward those among whom the effect is wanted; 1 on average.

        `p`, (row, level), is the chance of each level of `column`, given the row's past.
        """
        if self.among is None or self.among.level is None or self.among.column != column:
            return torch.ones_like(p[:, 0])
        return p[:, self.among.level] / column.shares[self.among.level]

    def over_arms(self, wanted: Sequence[tuple[int, ...]]) -> Tensor:
        identity = torch.eye(len(self.arms), dtype=torch.float64)
        return torch.stack([identity[p[0]] - identity[list(p[1:])].sum(0) for p in wanted])

    @cached_property
    def linear(self) -> Tensor:
        """(functional, arm): the differences and their references, or else each mean."""
        if self.scale != "difference":
            return torch.eye(len(self.arms), dtype=torch.float64)
        return self.over_arms([*self.wanted, *((b,) for b in self.references)])

    @cached_property
    def contrasts(self) -> Tensor:
        """(functional, term): `linear`, after the share for `among` if there is one."""
        share = torch.eye(len(self.terms), dtype=torch.float64)[-1:]
        return torch.cat([share[: bool(self.among)], self.linear @ self.means])

    @property
    def primary(self) -> int:
        """How many of the functionals the estimates themselves need."""
        return len(self.contrasts) - len(self.references)

    @cached_property
    def shapes(self) -> dict[Intervention, list[int]]:
        """The terms that share each formula."""
        found: dict[Intervention, list[int]] = {}
        for i, term in enumerate(self.terms):
            found.setdefault(term.intervention, []).append(i)
        return found


def estimands_of(
    question: Question, table: Table, graph: ADMG, outcome: str, losses: Sequence[str]
) -> Estimands:
    """`losses` are held at 0 in every arm."""
    arms, wanted = _arms(question, table)
    staying = {c: Assignment(table.column(c), table.column(c).level(0)) for c in losses}
    policies = tuple(_bound(arm, table) for arm in arms)
    arms = tuple(_labelled(arm, policy) for arm, policy in zip(arms, policies))
    if len(arms) == 2 and all(arm.is_level for arm in arms) and arms[0].label == arms[1].label:
        raise OptionError(
            "levels must be one level, two different ones, or 'pairwise', not "
            f"{question.options.levels!r}."
        )
    among, vertex = None, ""
    for vertex, level in (question.options.among or {}).items():
        among = Assignment(table.column(vertex), table.column(vertex).level(level))
    each = [_terms(graph, outcome, policy | staying, vertex, among) for policy in policies]
    terms = [term for own in each for term in own]
    owner = torch.tensor([i for i, own in enumerate(each) for _ in own] + [-1] * bool(among))
    if among:
        terms.append(Term(Intervention((), None, (vertex, ())), {}, among))
    means = (owner == torch.arange(len(arms))[:, None]).double()
    return Estimands(arms, policies, wanted, question.options.scale, tuple(terms), means, among)


def _arms(question: Question, table: Table) -> tuple[tuple[Arm, ...], tuple[tuple[int, ...], ...]]:
    arms, column = question.arms, table.column(question.treatments[0])
    if question.options.policies:
        return arms, tuple((i,) for i in range(len(arms)))
    if arms:
        return arms, (tuple(range(len(arms))),)
    if not 2 <= column.size <= MOST_PAIRWISE_LEVELS:
        raise DataError(
            f"Pairwise contrasts need 2 to {MOST_PAIRWISE_LEVELS} levels, and {column.name} has "
            f"{column.size}."
        )
    arms = tuple(Arm.of(label, question.treatments) for label in column.labels or ())
    return arms, tuple((b, a) for a, b in combinations(range(column.size), 2))


def _labelled(arm: Arm, policy: Mapping[str, Assignment]) -> Arm:
    """A level goes by the column's own label for it."""
    if not arm.is_level:
        return arm
    first = next(iter(policy.values()))
    return replace(arm, label=(first.column.labels or ())[first.level or 0])


def _bound(arm: Arm, table: Table) -> dict[str, Assignment]:
    policy = {}
    for treatment, setting in arm.policy.items():
        column = table.column(treatment)
        if isinstance(setting, Rule):
            reads = tuple(c for name in setting.reads for c in _columns_read(name, table))
            who = f"The rule for {treatment} in the policy {arm.label!r}"
            policy[treatment] = Assignment(column, None, setting, reads, who)
        else:
            policy[treatment] = Assignment(column, _level(column, setting, arm))
    return policy


def _columns_read(name: str, table: Table) -> tuple[Column, ...]:
    own = tuple(c for c in table.covariates if c.name == name or c.name.startswith(f"{name}["))
    return table.blocks.get(name, own)


def _level(column: Column, level: Any, arm: Arm) -> int:
    try:
        return column.level(level)
    except DataError as error:
        if not arm.is_level:
            raise DataError(f"The policy {arm.label!r} cannot be followed. {error}") from None
        if repr(level) not in ("0", "1") or column.size < 2:
            raise
    first, second = (column.labels or ())[:2]
    raise DataError(
        f"{column.name} takes {listing(map(repr, column.labels or ()))}, so it is not clear "
        f"which to compare with which. Pass levels=({second!r}, {first!r}) "
        f"(--levels {second},{first}) for the first against the second."
    )


def _terms(
    graph: ADMG,
    outcome: str,
    policy: Mapping[str, Assignment],
    vertex: str,
    among: Assignment | None,
) -> list[Term]:
    """The terms whose sum is one arm's mean, or with `among` its numerator."""

    def term(policy: Mapping[str, Assignment], selection: Assignment | None) -> Term:
        shape = Intervention.of({a: one.rule for a, one in policy.items()}, outcome)
        if selection:
            shape = replace(
                shape, selection=(vertex, selection.rule.reads if selection.rule else ())
            )
        shape = shape.within(graph.position)
        identified(graph, graph.vertices, shape)
        return Term(shape, policy, selection)

    try:
        return [term(policy, among)]
    except NotIdentifiedError:
        own = policy.get(vertex)
        if among is None or own is None or (among.column.size > 2 and own.level != among.level):
            raise
    # Those who are assigned their natural value show its outcome. For the other value of two,
    # take everyone's outcome, less that of the people whose natural value it is.
    natural = np.arange(among.column.size) == among.level
    others = {a: one for a, one in policy.items() if a != vertex}
    seen = term(others, replace(own, signs=tuple(2.0 * natural - 1)))
    if own.level == among.level:
        return [seen]
    return [seen, term({**policy, vertex: replace(own, signs=tuple(1.0 * ~natural))}, None)]


def cell_count(table: Table, vertices: Any) -> float:
    """The cells of a table over some vertices: infinite if one is continuous."""
    return math.prod(table.column(v).size if table.discrete(v) else math.inf for v in vertices)
