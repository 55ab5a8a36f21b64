"""Policies: what each treatment is set to."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pyroverma.errors import OptionError, suggest
from pyroverma.graph.mixed import names

VISIT = "t"
_TEMPLATE = re.compile(r"(.+?) *\[ *t *(?:- *(\d{1,4}) *)?\]", re.S)
_NOT_A_LAG = re.compile(r".+\[ *(?:[<>]=? *t|t *\+ *\d+) *\]", re.S)


class Reference(NamedTuple):
    """A variable, `lag` visits ago. With no lag it is a plain name."""

    variable: str
    lag: int | None

    def __str__(self) -> str:
        if self.lag is None:
            return self.variable
        return f"{self.variable}[t-{self.lag}]" if self.lag else f"{self.variable}[t]"


def reference(text: str) -> Reference:
    """
    >>> reference("bp[t-2]"), reference("bp3")
    (Reference(variable='bp', lag=2), Reference(variable='bp3', lag=None))
    """
    if found := _TEMPLATE.fullmatch(str(text)):
        return Reference(found[1], int(found[2] or 0))
    if _NOT_A_LAG.fullmatch(str(text)):
        variable = text[: text.rindex("[")]
        raise OptionError(
            f"A policy cannot name {text}. It names one visit at a time, and none to come, as in "
            f"{variable}[t] or {variable}[t-1]."
        )
    return Reference(text, None)


def visit_in(name: str, variable: str) -> int | None:
    """The 3 of `drug3`, if `name` is one visit of `variable`."""
    found = re.fullmatch(re.escape(variable) + "(0|-?[1-9][0-9]*)", str(name))
    return int(found[1]) if found else None


@dataclass(frozen=True, init=False, repr=False)
class Rule:
    """Assigns a treatment from what is known about a person.

    >>> Rule(["result"], lambda d: d.result)
    Rule(result)

    :param reads: the columns that it uses, such as `"age"`, `"bp[t]"`, `"drug[t-1]"`, or `"t"` for
        the visit. The treatment that it sets is read at its natural value, and any other at the
        value assigned to it.
    :param fn: gets a DataFrame of them, named as written, in your labels and units. It returns a
        level for each row, or a mapping from level to each row's probability.
    :param words: what it does, for the summary and the report.
    """

    reads: tuple[str, ...]
    fn: Callable[[pd.DataFrame], Any]
    words: str | None = None

    def __init__(
        self,
        reads: str | Iterable[str],
        fn: Callable[[pd.DataFrame], Any],
        words: str | None = None,
    ) -> None:
        if not callable(fn):
            raise OptionError(f"A Rule takes the names that it reads, then a function: not {fn!r}.")
        object.__setattr__(self, "reads", tuple(dict.fromkeys(names(reads))))
        object.__setattr__(self, "fn", fn)
        object.__setattr__(self, "words", words)
        for name in self.reads:
            reference(name)

    def __repr__(self) -> str:
        return f"Rule({', '.join(self.reads)})"

    def given(self, constants: Mapping[str, Any]) -> "Rule":
        """For rows that all have the `constants`, which it then need not be handed."""
        fixed = {name: constants[name] for name in self.reads if name in constants}
        if not fixed:
            return self
        varying = [name for name in self.reads if name not in fixed]
        return Rule(varying, partial(_with_constants, self, fixed), self.words)


class Protocol(ABC):
    """A course of a 0/1 treatment: at each visit a level, or a Rule on the last few visits."""

    @abstractmethod
    def at(self, variable: str, position: int, alone: bool = True) -> Any:
        """The level or Rule at a visit, counted from 0. `alone`: no visit is set otherwise."""

    @property
    @abstractmethod
    def words(self) -> str: ...

    @property
    def reads(self) -> tuple[str, ...]:
        """What it reads besides its own treatment."""
        return ()

    def given(self, constants: Mapping[str, Any]) -> "Protocol":
        return self


Policy = Mapping[str, Any]  # from treatment to a level, a Rule or a Protocol


@dataclass(frozen=True, eq=False)
class Arm:
    """`label` is a level that every treatment takes, or else the policy's name or description."""

    label: Any
    policy: Policy
    is_level: bool = False

    @staticmethod
    def of(given: Any, treatments: tuple[str, ...], name: Any = None) -> "Arm":
        if isinstance(given, Rule | Protocol) and len(treatments) == 1:
            given = {treatments[0]: given}
        if not isinstance(given, Mapping):
            _require_level(given, "An arm is a level, or a mapping from treatment to level or Rule")
            policy = dict.fromkeys(treatments, given)
            return Arm(given if name is None else name, policy, name is None)
        who = "The policy" if name is None else f"The policy {name!r}"
        policy, places = {}, {}
        for written, setting in zip(names(given), given.values()):
            key, places[key] = _placed(written, treatments, who)
            if key in policy:
                raise OptionError(f"{who} sets {key} twice.")
            if not isinstance(setting, Rule | Protocol):
                _require_level(setting, f"{key} is set to a level or a pv.Rule(reads, fn)")
            elif isinstance(setting, Protocol) and reference(key).lag is None:
                raise OptionError(
                    f"{who} sets {key} by {setting!r}, which runs over all visits. Name the "
                    f"treatment at every visit, as in '{key.rstrip('0123456789')}[t]'."
                )
            policy[key] = setting
        policy = {key: policy[key] for key in sorted(policy, key=places.__getitem__)}
        return Arm(_described(policy) if name is None else name, policy)

    @property
    def name(self) -> Any:
        return _described(self.policy) if self.is_level else self.label

    def given(self, constants: Mapping[str, Any]) -> "Arm":
        """For rows that all have the `constants`, which its rules then need not be handed."""
        policy = {
            key: setting.given(constants) if isinstance(setting, Rule | Protocol) else setting
            for key, setting in self.policy.items()
        }
        return replace(self, policy=policy)

    @property
    def reads(self) -> list[str]:
        return [v for s in self.policy.values() if isinstance(s, Rule | Protocol) for v in s.reads]


def _placed(key: str, treatments: tuple[str, ...], who: str) -> tuple[str, tuple[int, float]]:
    """A policy's key in its standard spelling, and its place among the treatments and visits."""
    variable, lag = reference(key)
    if lag:
        raise OptionError(f"{who} sets {key}, a visit that is past. Set {variable}[t].")
    known = [reference(treatment) for treatment in treatments]
    if (variable, lag) in known:
        return str(Reference(variable, lag)), (known.index(Reference(variable, lag)), -float("inf"))
    unbracketed = re.sub(r"\[(-?\d+)\]$", r"\1", str(key))  # drug[3], as a graph may write it
    for i, treatment in enumerate(known):
        if lag == 0 and visit_in(treatments[i], variable) is not None:
            return f"{variable}[t]", (i, -float("inf"))
        if treatment.lag == 0 and (visit := visit_in(unbracketed, treatment.variable)) is not None:
            return unbracketed, (i, visit)
    raise OptionError(
        f"{who} sets {key!r}, which is not among the treatments. {suggest(key, treatments)}"
    )


def _described(policy: Policy) -> str:
    return ", ".join(f"{a}={setting}" for a, setting in policy.items()) or "natural course"


def _with_constants(rule: Rule, constants: Mapping[str, Any], rows: Any) -> Any:
    rows = rows.assign(**constants)
    return rule.fn(rows[[c for name in rule.reads for c in columns_of(name, rows)]])


def columns_of(name: str, rows: pd.DataFrame) -> list[str]:
    """A name's own column, or those of a vector: X[0], X[1] and so on."""
    return [name] if name in rows else [c for c in rows if c.startswith(f"{name}[")]


def _require_level(value: Any, expected: str) -> None:
    compound = Rule | Protocol | list | tuple | set | dict
    if value is None or callable(value) or isinstance(value, compound):
        raise OptionError(f"{expected}, not {value!r}.")
