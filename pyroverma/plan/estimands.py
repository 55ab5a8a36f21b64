"""What was asked for, as linear combinations of functionals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pyroverma.admg import ADMG
from pyroverma.ask.policies import Arm, Rule
from pyroverma.ask.question import Question, identified
from pyroverma.errors import DataError, NotIdentifiedError, OptionError, listing
from pyroverma.graph.identify import Intervention
from pyroverma.graph.printing import RULE
from pyroverma.plan.assignments import Assignment, LevelTable, Part
from pyroverma.plan.simplifying import Simplified
from pyroverma.read.schema import Column
from pyroverma.read.table import Table

MOST_PAIRWISE_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Term:
    """The mean of the outcome under a policy, times a weight on each of the `selections`."""

    intervention: Intervention
    policy: Mapping[str, LevelTable]
    selections: Mapping[str, LevelTable]

    def table_of(self, kind: str, vertex: str) -> LevelTable:
        """What stands for one of the formula's known factors."""
        return (self.policy if kind == RULE else self.selections)[vertex]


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


def estimands_of(question: Question, simple: Simplified, outcome: str) -> Estimands:
    """Losses are held at 0 in every arm."""
    table, graph, losses = simple.table, simple.graph, simple.losses
    arms, wanted = _arms(question, table)
    staying = {c: Assignment(table.column(c), table.column(c).level(0)) for c in losses}
    policies = tuple(_bound(arm, table) for arm in arms)
    arms = tuple(_labelled(arm, policy) for arm, policy in zip(arms, policies))
    if len(arms) == 2 and all(arm.is_level for arm in arms) and arms[0].label == arms[1].label:
        raise OptionError(
            "levels must be one level, two different ones, or 'pairwise', not "
            f"{question.options.levels!r}."
        )
    selections = {
        vertex: Assignment(table.column(vertex), table.column(vertex).level(level))
        for vertex, level in (question.options.among or {}).items()
    }
    among, selected = next(iter(selections.values()), None), tuple((v, ()) for v in selections)
    each, after_events = [], graph.descendants(simple.events)
    for policy in (own | staying for own in policies):
        shape = Intervention.of({a: one.rule for a, one in policy.items()}, outcome)
        shape = replace(shape, selections=selected).within(graph.position)
        each.append(_terms(graph, Term(shape, policy, selections), after_events))
    terms = [term for own in each for term in own]
    owner = torch.tensor([i for i, own in enumerate(each) for _ in own] + [-1] * bool(among))
    if among:
        terms.append(Term(Intervention((), None, selected), {}, selections))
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


def _terms(graph: ADMG, whole: Term, after_events: frozenset[str]) -> list[Term]:
    """Terms that are identified, and whose sum is the `whole`."""
    shape = whole.intervention
    try:
        identified(graph, graph.vertices, shape)
        return [whole]
    except NotIdentifiedError as error:
        refusal = error
    # The last goes first, so that each still reaches the outcome when its table sums to no 1.
    for vertex in shape.clashes(graph)[-1:]:
        own, among = whole.policy[vertex], whole.selections.get(vertex)
        assert isinstance(own, Assignment) and isinstance(among, Assignment | None)
        unchanged = among is not None and own.level == among.level
        if own.column.size > 2 and not unchanged:
            break
        moved, kept = (Part(own.column, own, among, kept) for kept in (False, True))
        assigned, natural = shape.cases(vertex)
        cases = [Term(natural, whole.policy, {**whole.selections, vertex: kept})]
        if not unchanged:
            cases.append(Term(assigned, {**whole.policy, vertex: moved}, whole.selections))
        try:
            found = [term for case in cases for term in _terms(graph, case, after_events)]
        except NotIdentifiedError:
            break
        if vertex in after_events:
            raise DataError(
                f"The natural value of {vertex} shares hidden causes with what {vertex} affects. "
                "That cannot be combined with a risk curve."
            )
        return found
    raise refusal
