"""Policies over visits: `start_when`, `every`, and what a policy does at any one visit.

A protocol needs no memory of its own. What it must know of the past can be read off the last few
visits of the treatment that it has itself assigned, so at each visit it is a plain `Rule`.
"""

import re
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask import rules
from pyroverma.ask.policies import (
    VISIT,
    Policy,
    Protocol,
    Reference,
    Rule,
    columns_of,
    reference,
    visit_in,
)
from pyroverma.errors import OptionError

LONGEST_WAIT = 1000  # in visits: no cohort has more


def start_when(rule: Rule, grace: int = 0) -> Protocol:
    """0 until the rule first holds, and 1 for good once started.

    >>> start_when(Rule(["cd4[t]"], lambda d: d["cd4[t]"] < 350), grace=2)
    start_when(Rule(cd4[t]), grace=2)

    :param rule: says True or False for each row.
    :param grace: for so many visits the start is left to its natural course. Then it is forced.
    """
    if not isinstance(rule, Rule):
        raise OptionError(f"start_when takes a pv.Rule(reads, fn), not {rule!r}.")
    return _StartWhen(rule, _visits("grace", grace, 0))


def every(least: int, most: int | None = None) -> Protocol:
    """1 at the first visit, and then again after `least` to `most` visits.

    >>> [every(3).at("test", position) for position in range(7)]
    [1, 0, 0, 1, 0, 0, 1]

    :param least: it is 0 until so many visits have passed since the last 1.
    :param most: from `least` it is left to its natural course, and here it is forced.
    """
    least = _visits("The least gap of `every`", least, 1)
    most = least if most is None else _visits("The longest gap of `every`", most, least)
    return _Every(least, most)


def _visits(what: str, given: Any, least: int) -> int:
    whole = isinstance(given, Integral) or (isinstance(given, float) and given.is_integer())
    if isinstance(given, bool) or not whole or not least <= given <= LONGEST_WAIT:
        raise OptionError(
            f"{what} is a whole number of visits from {least} to {LONGEST_WAIT:,}, not {given!r}."
        )
    return int(given)


@dataclass(frozen=True, repr=False)
class _StartWhen(Protocol):
    rule: Rule
    grace: int
    _rules: dict[tuple[str, int], Rule] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return f"start_when({self.rule!r}{f', grace={self.grace}' if self.grace else ''})"

    @property
    def reads(self) -> tuple[str, ...]:
        return self.rule.reads

    @property
    def words(self) -> str:
        when = self.rule.words or f"a rule on {', '.join(self.reads) or 'nothing'} says so"
        if not self.grace:
            return f"started at the first visit at which {when}, and never stopped"
        return (
            f"withheld until the first visit at which {when}; then started as it would naturally "
            f"be, but at most {_count(self.grace)} later, and never stopped"
        )

    def given(self, constants: Mapping[str, Any]) -> Protocol:
        return _StartWhen(self.rule.given(constants), self.grace)

    def at(self, variable: str, position: int, alone: bool = True) -> Rule:
        back = min(position, self.grace)
        if (variable, back) not in self._rules:
            own = Reference(variable, 0)
            if self.grace and own in map(reference, self.reads):
                raise OptionError(f"With a grace period, the rule to start {own} cannot read it.")
            looks = tuple(_earlier(self.rule, lag) for lag in range(back + 1))
            reads = [name for look in looks for name in look.reads]
            reads += [f"{variable}[t-1]", *[str(own)] * bool(self.grace)]
            start = partial(_start, variable, looks, self.grace)
            self._rules[variable, back] = Rule(reads, start, self.words)
        return self._rules[variable, back]


def _start(variable: str, looks: tuple[Rule, ...], grace: int, rows: pd.DataFrame) -> Any:
    """`looks[k]` is the rule as it stood k visits ago. Had it held before those, we had started."""
    held = [rules.holds(look, rows) for look in looks]
    started = _was_given(rows, variable, [1])
    by_chance = any(((p > 0) & (p < 1)).any() for p in held)
    if not grace:
        chance = np.where(started, 1.0, held[0])
        return {1: chance, 0: 1 - chance} if by_chance else chance.astype(int)
    if by_chance:
        raise rules.Fault(" has a grace period, so it must say True or False, and not chances.")
    forced = started | np.any(held[grace:], 0)
    return np.where(forced, 1, np.any(held, 0) * _natural(rows, variable))


def _earlier(rule: Rule, lag: int) -> Rule:
    """The rule as it stood `lag` visits ago. That visit's number is read as `t[t-lag]`."""

    def moved(name: str) -> str:
        variable, own = reference(name)
        if own is None and name != VISIT:
            return name
        return str(Reference(variable, (own or 0) + lag)) if lag else name

    return _renamed(rule, {name: moved(name) for name in rule.reads}, {})


@dataclass(frozen=True, repr=False)
class _Every(Protocol):
    least: int
    most: int
    _rules: dict[str, Rule] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return f"every({self.least}{f', {self.most}' if self.most > self.least else ''})"

    @property
    def words(self) -> str:
        if self.most == 1:
            return "given at every visit"
        if self.most == self.least:
            return f"given at the first visit and then every {self.most} visits, and at no other"
        return (
            f"given at the first visit and then every {self.least} to {self.most} visits, as it "
            "would naturally be within those limits"
        )

    def at(self, variable: str, position: int, alone: bool = True) -> int | Rule:
        if position == 0 or self.most == 1:
            return 1
        # The k-th repeat falls between k * least and k * most.
        if alone and position // self.least * self.most < position:
            return 0
        if alone and self.most == self.least:
            return 1
        if variable not in self._rules:
            lags = range(self.most == self.least, self.most)
            reads = [str(Reference(variable, lag)) for lag in lags]
            repeat = partial(_repeat, variable, self.least, self.most)
            self._rules[variable] = Rule(reads, repeat, self.words)
        return self._rules[variable]


def _repeat(variable: str, least: int, most: int, rows: pd.DataFrame) -> np.ndarray:
    too_soon = _was_given(rows, variable, range(1, least))
    may_wait = _was_given(rows, variable, range(least, most))
    natural = _natural(rows, variable) if most > least else 1
    return np.where(too_soon, 0, np.where(may_wait, natural, 1))


def _was_given(rows: pd.DataFrame, variable: str, lags: Iterable[int]) -> np.ndarray:
    found = np.zeros(len(rows), bool)
    for lag in lags:
        found |= _doses(rows[f"{variable}[t-{lag}]"], variable) > 0
    return found


def _natural(rows: pd.DataFrame, variable: str) -> np.ndarray:
    doses = _doses(rows[f"{variable}[t]"], variable)
    if (other := (doses != 0) & (doses != 1)).any():
        raise rules.Fault(f" is for a treatment of 0 or 1, and {variable} is {doses[other][0]:g}.")
    return doses.astype(int)


def _doses(column: pd.Series, variable: str) -> np.ndarray:
    try:
        return column.to_numpy(float)
    except (TypeError, ValueError):
        raise rules.Fault(
            f" is for a treatment of 0 or 1, or no or yes, and {variable} is {column.iloc[0]!r}."
        ) from None


def _count(visits: int) -> str:
    return f"{visits} visit{'s' * (visits != 1)}"


def setting_at(policy: Policy, variable: str, position: int, number: int) -> Any:
    """The level or Rule that a policy gives `variable` at one visit, or None if it gives none.

    `position` counts the visits from 0, and `number` is the 3 of `drug3`. A treatment that is
    given once, under its plain name, comes with the first visit.
    """
    variable = reference(variable).variable
    for key in (f"{variable}{number}", f"{variable}[t]", *[variable] * (position == 0)):
        if isinstance(setting := policy.get(key), Protocol):
            alone = all(visit_in(other, variable) is None for other in policy)
            return setting.at(variable, position, alone)
        if setting is not None:
            return setting
    return None


def unrolled(
    policy: Policy, numbers: Sequence[int], treatments: Iterable[str] = ()
) -> dict[str, Any]:
    """The policy in plain names, for the visits `numbers`, in the order of time.

    >>> unrolled({"drug[t]": start_when(Rule("bp[t]", abs)), "drug3": 0}, [1, 2, 3])
    {'drug1': Rule(bp1), 'drug2': Rule(bp2, drug1), 'drug3': 0}

    Before the first visit, what the policy sets and the other `treatments` read 0.
    """
    policy = {str(reference(key)): setting for key, setting in policy.items()}
    numbers, treated = list(numbers), [*policy, *treatments]
    repeated = [v for v, lag in map(reference, treated) if lag is not None]
    found = {}
    for key, setting in policy.items():
        if reference(key).lag is None:
            position = _position(key, setting, numbers, repeated)
            found[key] = position or 0, setting, position is not None
    for variable in (v for v, lag in map(reference, policy) if lag is not None):
        for position, number in enumerate(numbers):
            setting = setting_at(policy, variable, position, number)
            found[f"{variable}{number}"] = position, setting, True
    return {
        key: _at_visit(setting, numbers[: position + 1], treated)
        if timed and isinstance(setting, Rule)
        else setting
        for key, (position, setting, timed) in sorted(found.items(), key=lambda kept: kept[1][0])
    }


def _position(key: str, setting: Any, numbers: list[int], repeated: list[str]) -> int | None:
    """Of the visit that a plain key belongs to. None if its setting does not speak of visits."""
    if isinstance(setting, Protocol):
        raise OptionError(f"{setting!r} runs over all visits, so it cannot set {key} alone.")
    visits = [v for variable in repeated if (v := visit_in(key, variable)) is not None]
    if visits and not set(visits) & set(numbers):
        raise OptionError(f"A policy sets {key}, and the visits are {numbers[0]} to {numbers[-1]}.")
    if not visits and all(reference(name).lag is None for name in getattr(setting, "reads", ())):
        return None
    own = visit_in(key, key.rstrip("0123456789"))
    return next((numbers.index(v) for v in [*visits, own] if v in numbers), 0)


def _at_visit(rule: Rule, numbers: list[int], treated: list[str]) -> Rule:
    """A rule at the last of the visits `numbers`."""
    sources, constants = {}, dict[str, Any]()
    for name in rule.reads:
        variable, lag = Reference(VISIT, 0) if name == VISIT else reference(name)
        if lag is None:
            sources[name] = name
        elif lag >= len(numbers):
            is_treatment = any(
                reference(a) == (variable, 0) or visit_in(a, variable) is not None for a in treated
            )
            constants[name] = 0 if is_treatment else np.nan
        elif variable == VISIT:
            constants[name] = numbers[-1 - lag]
        else:
            sources[name] = f"{variable}{numbers[-1 - lag]}"
    if all(sources.get(name) == name for name in rule.reads):
        return rule
    return _renamed(rule, sources, constants)


def _renamed(rule: Rule, sources: Mapping[str, str], constants: Mapping[str, Any]) -> Rule:
    """A rule that reads the `sources` of the names that `rule` reads."""
    return Rule(sources.values(), partial(_as_written, rule, sources, constants), rule.words)


def _as_written(
    rule: Rule, sources: Mapping[str, str], constants: Mapping[str, Any], rows: pd.DataFrame
) -> Any:
    columns = {}
    for name in rule.reads:
        if name in constants:
            columns[name] = constants[name]
        else:
            source = sources[name]
            columns |= {name + c[len(source) :]: rows[c] for c in columns_of(source, rows)}
    written = pd.DataFrame(columns, rows.index, copy=False)
    if labels := rows.attrs.get(rules.VALUE_LABELS):
        written.attrs[rules.VALUE_LABELS] = {v: labels.get(s, {}) for v, s in sources.items()}
    return rules.called(rule, written)


class Names(typing.Protocol):
    """The user's words for a column, and for one of its values."""

    def name(self, column: Any) -> str: ...

    def level(self, column: Any, value: Any) -> str: ...


def in_words(policy: Policy, names: Names | None = None) -> str:
    """A policy as a protocol would state it.

    >>> in_words({"test[t]": every(1), "drug[t]": 0, "drug3": 1})
    'test: given at every visit. drug: 0 at every visit. drug at visit 3, instead: 1.'
    """
    repeated = [v for v, lag in map(reference, policy) if lag is not None]
    sentences, label = [], names.name if names else str
    for key, setting in policy.items():
        variable, lag = reference(key)
        subject = label(variable)
        for other in repeated:
            if lag is None and (visit := visit_in(key, other)) is not None:
                subject = f"{label(other)} at visit {visit}, instead"
        if not isinstance(setting, Rule | Protocol):
            said = _said(names.level(variable, setting) if names else setting, key, lag is not None)
        else:
            said = _relabelled(_said(setting, key, lag is not None), setting.reads, label)
        sentences.append(f"{subject}: {said}.")
    return " ".join(sentences) or "The natural course: no treatment is changed."


def _relabelled(words: str, reads: Iterable[str], label: Callable[[str], str]) -> str:
    variables = sorted({reference(v).variable for v in reads} - {VISIT}, key=len, reverse=True)
    pattern = rf"(?<!\w)(?:{'|'.join(map(re.escape, variables))})(?!\w)"
    return re.sub(pattern, lambda found: label(found[0]), words) if variables else words


def _said(setting: Any, key: str, repeated: bool) -> str:
    if isinstance(setting, Protocol):
        return setting.words
    if not isinstance(setting, Rule):
        return f"{setting}{' at every visit' * repeated}"
    reads = ["its natural value" if name == key else name for name in setting.reads]
    words = setting.words or f"by a rule that reads {', '.join(reads) or 'nothing'}"
    return f"{'at each visit, ' * repeated}{words.rstrip('.')}"
