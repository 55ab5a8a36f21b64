"""Policies: what each treatment is set to."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from pyroverma.errors import OptionError, suggest
from pyroverma.graph.mixed import names


@dataclass(frozen=True, init=False, repr=False)
class Rule:
    """Assigns a treatment from what is known about a person.

    >>> Rule(["result"], lambda d: d.result)
    Rule(result)

    :param reads: the columns that it uses. Reading a treatment reads the value assigned to it.
    :param fn: gets a DataFrame of them, in your labels and units. It returns a level for each row,
        or a mapping from level to each row's probability.
    """

    reads: tuple[str, ...]
    fn: Callable[[pd.DataFrame], Any]

    def __init__(self, reads: str | Iterable[str], fn: Callable[[pd.DataFrame], Any]) -> None:
        if not callable(fn):
            raise OptionError(f"A Rule takes the names that it reads, then a function: not {fn!r}.")
        object.__setattr__(self, "reads", tuple(dict.fromkeys(names(reads))))
        object.__setattr__(self, "fn", fn)

    def __repr__(self) -> str:
        return f"Rule({', '.join(self.reads)})"


Policy = Mapping[str, Any]  # from treatment to a level or a Rule


@dataclass(frozen=True, eq=False)
class Arm:
    """`label` is a level that every treatment takes, or else the policy's name or description."""

    label: Any
    policy: Policy
    is_level: bool = False

    @staticmethod
    def of(given: Any, treatments: tuple[str, ...], name: Any = None) -> "Arm":
        if isinstance(given, Rule) and len(treatments) == 1:
            given = {treatments[0]: given}
        if not isinstance(given, Mapping):
            _require_level(given, "An arm is a level, or a mapping from treatment to level or Rule")
            policy = dict.fromkeys(treatments, given)
            return Arm(given if name is None else name, policy, name is None)
        policy = dict(zip(names(given), given.values()))
        for treatment, setting in policy.items():
            if treatment not in treatments:
                raise OptionError(
                    f"The policy {'' if name is None else f'{name!r} '}sets {treatment!r}, which "
                    f"is not among the treatments. {suggest(treatment, treatments)}"
                )
            if not isinstance(setting, Rule):
                _require_level(setting, f"{treatment} is set to a level or a pv.Rule(reads, fn)")
        policy = {a: policy[a] for a in treatments if a in policy}
        return Arm(_described(policy) if name is None else name, policy)

    @property
    def name(self) -> Any:
        return _described(self.policy) if self.is_level else self.label

    def given(self, constants: Mapping[str, Any]) -> "Arm":
        """For rows that all have the `constants`, which its rules then need not be handed."""
        policy = dict(self.policy)
        for treatment, rule in self.policy.items():
            if isinstance(rule, Rule) and constants.keys() & rule.reads:
                fixed = {name: constants[name] for name in rule.reads if name in constants}
                varying = [name for name in rule.reads if name not in fixed]
                policy[treatment] = Rule(varying, partial(_with_constants, rule, fixed))
        return replace(self, policy=policy)

    @property
    def reads(self) -> list[str]:
        return [v for rule in self.policy.values() if isinstance(rule, Rule) for v in rule.reads]


def _described(policy: Policy) -> str:
    return ", ".join(f"{a}={setting}" for a, setting in policy.items()) or "natural course"


def _with_constants(rule: Rule, constants: Mapping[str, Any], rows: Any) -> Any:
    rows = rows.assign(**constants)
    return rule.fn(rows[[c for v in rule.reads for c in rows if c == v or c.startswith(f"{v}[")]])


def _require_level(value: Any, expected: str) -> None:
    if value is None or callable(value) or isinstance(value, Rule | list | tuple | set | dict):
        raise OptionError(f"{expected}, not {value!r}.")
