"""What was asked for, as linear combinations of functionals."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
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

    @property
    def notes(self) -> list[str]:
        several = [repr(arm.name) for arm, own in zip(self.arms, self.means) if own.sum() > 1]
        return [
            f"The mean of {listing(several)} is a sum of formulas, for those who keep their "
            "natural treatment and for the rest. The functional that is shown is the last."
        ] * bool(several)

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
    table, graph, options = simple.table, simple.graph, question.options
    arms, wanted = _arms(question, table)
    policies = tuple(_bound(arm, table) for arm in arms)
    arms = _labelled(arms, policies, options.levels)
    staying = _at_levels(dict.fromkeys(simple.losses, 0), table)
    selections = _at_levels(options.among or {}, table)
    among, selected = next(iter(selections.values()), None), tuple((v, ()) for v in selections)
    terms, owners = list[Term](), list[int]()
    for i, policy in enumerate(own | staying for own in policies):
        shape = Intervention.of({a: one.rule for a, one in policy.items()}, outcome)
        whole = Term(replace(shape, selections=selected).within(graph.position), policy, selections)
        own = _terms(graph, whole, graph.descendants(simple.events))
        terms, owners = terms + own, owners + [i] * len(own)
    if among:
        terms.append(Term(Intervention((), None, selected), {}, selections))
        owners.append(-1)
    means = (torch.tensor(owners) == torch.arange(len(arms))[:, None]).double()
    return Estimands(arms, policies, wanted, options.scale, tuple(terms), means, among)


def _at_levels(levels: Mapping[str, Any], table: Table) -> dict[str, Assignment]:
    return {v: Assignment(table.column(v), table.column(v).level(k)) for v, k in levels.items()}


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


def _labelled(
    arms: Sequence[Arm], policies: Sequence[Mapping[str, Assignment]], levels: Any
) -> tuple[Arm, ...]:
    """A level goes by the column's own label for it."""
    found = list(arms)
    for i in (i for i, arm in enumerate(arms) if arm.is_level):
        first = next(iter(policies[i].values()))
        found[i] = replace(arms[i], label=(first.column.labels or ())[first.level or 0])
    if len(found) == 2 and all(arm.is_level for arm in found) and found[0].label == found[1].label:
        raise OptionError(
            f"levels must be one level, two different ones, or 'pairwise', not {levels!r}."
        )
    return tuple(found)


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
    except NotIdentifiedError:
        # The last goes first, so that it still reaches the outcome when its table sums to no 1.
        vertex = next(reversed(shape.clashes(graph)), None)
        if vertex is None or not (cases := _cases(whole, vertex)):
            raise
        with suppress(NotIdentifiedError):
            found = [term for case in cases for term in _terms(graph, case, after_events)]
            if vertex not in after_events:
                return found
            raise DataError(
                f"The natural value of {vertex} shares hidden causes with what {vertex} affects. "
                "That cannot be combined with a risk curve."
            ) from None
        raise


def _cases(whole: Term, vertex: str) -> list[Term]:
    """The term as a sum of others that need the vertex at one value, if it is such a sum."""
    own, among = whole.policy[vertex], whole.selections.get(vertex)
    assert isinstance(own, Assignment) and isinstance(among, Assignment | None)
    assigned, natural = whole.intervention.cases(vertex)
    kept = {**whole.selections, vertex: Part(own.column, own, among, kept=True)}
    moved = {**whole.policy, vertex: Part(own.column, own, among, kept=False)}
    cases = [Term(natural, whole.policy, kept), Term(assigned, moved, whole.selections)]
    if among is not None and own.level == among.level:  # no one is moved
        return cases[:1]
    return cases if own.column.size <= 2 else []
