"""Policies from a TOML or YAML file. Rules are data: nothing in the file is run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.ask.policies import Rule, reference
from pyroverma.ask.protocols import every, start_when
from pyroverma.ask.rules import Fault
from pyroverma.errors import Notice, OptionError, listing, suggest
from pyroverma.read.conditions import Comparison, Condition, Tally, shown, spoken
from pyroverma.read.documents import read_document
from pyroverma.read.text import Word, as_number, as_truth

FORMAT_VERSION = 2  # each version reads the files of those before it


class _Written(dict[str, Any]):
    """A policy from a file, with the tally of its conditions."""

    tally: Tally


def read_policies(path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Read a TOML or YAML file of policies, for `policies=`. See docs/policies.md."""
    return policies_of(read_policy_file(Path(path)))


def read_policy_file(path: Path) -> dict[str, Any]:
    """What the file says under each policy's name."""
    found = read_document(path, "the policies")
    if isinstance(found, dict):
        require_version(found.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
        found = found["policies"] if list(found) == ["policies"] else found
    return require_policies(found, path.name)


def require_version(version: Any, latest: int, path: Path) -> None:
    number = None if isinstance(version, bool) else as_number(version)
    if number not in range(1, latest + 1):
        later = " It is for a later version of pyroverma." * (
            number is not None and number > latest
        )
        raise OptionError(
            f"{path.name} has format_version = {version!r}, and the latest is {latest}.{later}"
        )


def require_policies(found: Any, where: str) -> dict[str, Any]:
    by_name = isinstance(found, dict) and all(isinstance(p, dict | None) for p in found.values())
    if not (found and by_name):
        raise OptionError(
            f"{where} must give each policy's name, and under it what each treatment is set to."
        )
    return found


def policies_of(written: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for name, settings in written.items():
        policy = found[name] = _Written()
        policy.tally = Tally()
        for key, given in (settings or {}).items():
            reader = _Reader(str(reference(key)), f"{key} in the policy {name!r}", policy.tally)
            policy[key] = reader.setting(given)
    return found


def unmet(policies: Mapping[Any, Any] | None) -> list[Notice]:
    """One warning, of the conditions that no row has met at any visit or under any policy.

    Asking starts the count afresh, so it is asked once, when an analysis is done.
    """
    met: dict[str, bool] = {}
    for policy in (policies or {}).values():
        for words, held in policy.tally.taken().items() if isinstance(policy, _Written) else ():
            met[words] = met.get(words, False) or held
    never = [f"“{words}”" for words, held in met.items() if not held]
    text = (
        f"No row meets the condition{'s' * (len(never) > 1)} {listing(never)} in the policies, so "
        "what is set for that case never happens. Check the value, its spelling and its unit."
    )
    return [Notice(text)] if never else []


@dataclass(frozen=True)
class _Level:
    level: Any
    reads = ()

    @property
    def words(self) -> str:
        return shown(self.level)

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        found = np.empty(len(rows), float if type(self.level) in (int, float) else object)
        found.fill(self.level)
        return found


@dataclass(frozen=True)
class _Chances:
    chances: Mapping[Any, float]
    reads = ()

    @property
    def words(self) -> str:
        each = (f"{shown(level)} with chance {p:.6g}" for level, p in self.chances.items())
        return f"at random, {' and '.join(each)}"

    def __call__(self, rows: pd.DataFrame) -> Mapping[Any, float]:
        return self.chances


@dataclass(frozen=True)
class _Copy:
    name: str
    words: str

    @property
    def reads(self) -> tuple[str]:
        return (self.name,)

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        return rows[self.name].to_numpy()


@dataclass(frozen=True)
class _Shift:
    """The natural dose, multiplied and added to where that leaves it in range, and then capped."""

    name: str
    multiply: float = 1.0
    add: float = 0.0
    leaving_at_least: float = -np.inf
    leaving_at_most: float = np.inf
    at_least: float = -np.inf
    at_most: float = np.inf

    @property
    def reads(self) -> tuple[str]:
        return (self.name,)

    @property
    def words(self) -> str:
        def limits(least: float, most: float) -> str:
            ends = {"at least": least, "at most": most}
            return " and ".join(f"{end} {shown(x)}" for end, x in ends.items() if np.isfinite(x))

        words = "its natural value" + f" times {shown(self.multiply)}" * (self.multiply != 1)
        words += f" {'plus' if self.add > 0 else 'less'} {shown(abs(self.add))}" * bool(self.add)
        if leaving := limits(self.leaving_at_least, self.leaving_at_most):
            words += f" where that leaves {leaving}, and otherwise unchanged"
        return f"{words}, but {ends}" if (ends := limits(self.at_least, self.at_most)) else words

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        if rows[self.name].dtype.kind not in "iufb":
            raise Fault(f" shifts a dose, but {self.name} holds labels and not numbers.")
        natural = rows[self.name].to_numpy(float)
        moved = natural * self.multiply + self.add
        # 0.3 less 0.1 leaves 0.2, though not in floating point, and less still in 32 bits.
        slack = np.finfo(np.float32).eps * abs(natural * self.multiply) * (moved % 1 != 0)
        low, high = self.leaving_at_least, self.leaving_at_most
        allowed = (moved >= low - slack) & (moved <= high + slack)
        return np.where(allowed, moved.clip(low, high), natural).clip(self.at_least, self.at_most)


_SHIFTS = [f.name for f in fields(_Shift)][1:]


@dataclass(frozen=True)
class _Cases:
    """The first case that holds gives the setting."""

    cases: tuple[tuple[Condition, Any], ...]
    otherwise: Any

    @property
    def reads(self) -> list[str]:
        parts = [*(part for case in self.cases for part in case), self.otherwise]
        return [name for part in parts if part is not None for name in part.reads]

    @property
    def words(self) -> str:
        each = [
            f"({then.words}) if {condition.words}"
            if isinstance(then, _Cases)
            else f"{then.words} if {condition.words}"
            for condition, then in self.cases
        ]
        rest = [] if self.otherwise is None else [f"otherwise {self.otherwise.words}"]
        return "; ".join([listing(each, 12, "; "), *rest])

    def __call__(self, rows: pd.DataFrame) -> Any:
        left, answers = np.ones(len(rows), bool), []
        for condition, then in self.cases:
            here = left & condition(rows)
            left &= ~here
            answers += [(here, then(rows[here]))] if here.any() else []
        if left.any():
            if self.otherwise is None:
                missed = listing(f"{v} = {rows[v].iloc[int(left.argmax())]}" for v in rows)
                raise Fault(f" has no row in its table for {missed}, and no else.")
            answers.append((left, self.otherwise(rows[left])))
        return _merged(answers, len(rows))


def _merged(answers: list[tuple[np.ndarray, Any]], size: int) -> Any:
    """One answer from those for parts of the rows: levels, or chances if any part gives them."""
    if not any(isinstance(answer, Mapping) for _, answer in answers):
        levels = np.empty(size, np.result_type(float, *(answer for _, answer in answers)))
        for here, answer in answers:
            levels[here] = answer
        return levels
    found: dict[Any, np.ndarray] = {}
    for here, answer in answers:
        if not isinstance(answer, Mapping):
            answer = {level: answer == level for level in pd.unique(answer).tolist()}
        for level, chance in answer.items():
            found.setdefault(level, np.zeros(size))[here] += chance
    return found


_KEYS = ["copy", "natural", "chances", "if", "then", "else", "reads", "table", *_SHIFTS]
_KEYS += ["start_when", "grace", "every"]


@dataclass(frozen=True)
class _Reader:
    """Of what one treatment, `key`, is set to."""

    key: str
    where: str
    tally: Tally

    def setting(self, given: Any) -> Any:
        keys = set(given) if isinstance(given, dict) else set()
        if keys in ({"every"}, {"start_when"}, {"start_when", "grace"}):
            return self.protocol(given)
        found = self.part(given)
        return found.level if isinstance(found, _Level) else Rule(found.reads, found, found.words)

    def protocol(self, given: dict[str, Any]) -> Any:
        if "start_when" in given:
            when = Condition.parse(given["start_when"], self.where, self.tally)
            make = partial(start_when, Rule(when.reads, when, when.words), given.get("grace", 0))
        else:
            gaps = given["every"]
            make = partial(every, *gaps if isinstance(gaps, list) and len(gaps) == 2 else [gaps])
        try:
            return make()
        except OptionError as error:
            raise OptionError(f"For {self.where}: {error}") from None

    def part(self, given: Any) -> Any:
        if not isinstance(given, dict):
            return _Level(self.level(given))
        keys = set(given)
        if keys == {"natural"} and as_truth(given["natural"]):
            return _Copy(self.key, "its natural value")
        if keys == {"copy"} and isinstance(name := given["copy"], str):
            own = name == self.key
            return _Copy(name, "its natural value" if own else f"the value of {spoken(name)}")
        if keys == {"chances"} and isinstance(given["chances"], dict):
            return self.chances(given["chances"])
        if keys == {"if", "then", "else"}:
            case = Condition.parse(given["if"], self.where, self.tally), self.branch(given["then"])
            return _Cases((case,), self.branch(given["else"]))
        if keys - {"else"} == {"reads", "table"}:
            return self.table(given["reads"], given["table"], given.get("else"))
        if keys and keys <= set(_SHIFTS):
            return self.shift({key: self.number(value, key) for key, value in given.items()})
        for key in sorted(keys - set(_KEYS)):
            dotted = f" If {self.key}.{key} is one name, put it in quotes." * key.isdigit()
            raise OptionError(
                f"{self.where} has the unknown key {key!r}.{dotted or ' ' + suggest(key, _KEYS)}"
            )
        raise OptionError(
            f"{self.where} has {listing(given) or 'nothing'}. It must be a level, or have the keys "
            "of one form: copy; natural = true; chances; if, then and else; reads and table; add "
            "or multiply, with limits; or, for the whole treatment, start_when or every."
        )

    def branch(self, given: Any) -> Any:
        """After `then` or `else`, a table of levels and their chances needs no `chances`."""
        is_chances = isinstance(given, dict) and given and not given.keys() & set(_KEYS)
        return self.chances(given) if is_chances else self.part(given)

    def level(self, given: Any) -> Any:
        if not isinstance(given, str | int | float):
            raise OptionError(f"{self.where} needs a level where it has {given or 'nothing'}.")
        return given if as_truth(given) is None else Word(str(given))

    def number(self, given: Any, what: str) -> float:
        number = as_number(given)
        if number is None or as_truth(given) is not None or not np.isfinite(number):
            raise OptionError(f"In {self.where}, {what} must be a number, not {given!r}.")
        return number

    def chances(self, given: dict[str, Any]) -> _Chances:
        found = {self.level(x): self.number(p, f"the chance of {x}") for x, p in given.items()}
        if min(found.values(), default=0) < 0 or abs(sum(found.values()) - 1) > 1e-6:
            raise OptionError(
                f"The chances for {self.where} are {listing(given.values())}. They must lie "
                "between 0 and 1, and sum to 1."
            )
        return _Chances(found)

    def shift(self, numbers: dict[str, float]) -> _Shift:
        found = _Shift(self.key, **numbers)
        if not numbers.keys() & {"add", "multiply"} and any("leaving" in key for key in numbers):
            raise OptionError(f"{self.where} limits a shift, but has neither add nor multiply.")
        if found.at_least > found.at_most or found.leaving_at_least > found.leaving_at_most:
            raise OptionError(f"In {self.where}, the lower limit is above the upper one.")
        return found

    def table(self, reads: Any, table: Any, otherwise: Any) -> _Cases:
        reads = [reads] if isinstance(reads, str) else reads
        if not (isinstance(reads, list) and isinstance(table, list) and reads and table) or not all(
            isinstance(row, list) and len(row) == len(reads) + 1 for row in table
        ):
            raise OptionError(
                f"Each row of the table for {self.where} needs a value for each of reads, then "
                "the level."
            )
        cases = []
        for *values, then in table:
            equal = tuple(Comparison(str(v), "==", self.level(x)) for v, x in zip(reads, values))
            cases.append((Condition((equal,), self.tally), self.branch(then)))
        return _Cases(tuple(cases), None if otherwise is None else self.branch(otherwise))
