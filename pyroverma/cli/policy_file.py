"""Policies from a TOML or YAML file. Rules are data: nothing in the file is run."""

import operator
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from pyroverma.ask.policies import Rule
from pyroverma.errors import OptionError, listing, suggest
from pyroverma.read.text import TRUTH_VALUES, plain

FORMAT_VERSION = 1
_MOST_BYTES = 1 << 20
_SIGNS = {
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_COMPARISON = re.compile(r"([^=!<>]+)(==|!=|<=|>=|=|<|>)([^=<>]+)")
_FORMS = "copy; if, then and else; reads and table; or chances"


class _Loader(yaml.SafeLoader):
    """Without aliases, which can blow up, and without repeated keys, which would lose a policy."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("aliases (*name) are not read")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        found = super().construct_mapping(node, deep)
        if len(found) < len(node.value):
            raise ValueError(f"a key is repeated near line {node.start_mark.line + 1}")
        return found


def read_policies(path: Path) -> dict[str, dict[str, Any]]:
    if path.suffix.lower() not in (".toml", ".yaml", ".yml"):
        raise OptionError(f"Policies are read from .toml or .yaml, not from {path.name}.")
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise ValueError("it is over 1 MB")
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        found = tomllib.loads(text) if path.suffix.lower() == ".toml" else yaml.load(text, _Loader)
    except (OSError, ValueError, yaml.YAMLError, RecursionError) as error:
        raise OptionError(
            f"Cannot read the policies in {path.name}: {' '.join(str(error).split())}"
        ) from None
    if isinstance(found, dict) and found.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise OptionError(f"{path.name} is for a later version of pyroverma.")
    if isinstance(found, dict) and list(found) == ["policies"]:
        found = found["policies"]
    if (
        not isinstance(found, dict)
        or not found
        or not all(isinstance(p, dict | None) for p in found.values())
    ):
        raise OptionError(
            f"{path.name} must give each policy's name, and under it what each treatment is set to."
        )
    return {
        str(name): {
            str(a): _setting(given, f"{a} in the policy {name!r}")
            for a, given in (policy or {}).items()
        }
        for name, policy in found.items()
    }


def _level(value: Any) -> Any:
    """Keys are text in TOML, and yes and no are 1 and 0."""
    if not isinstance(value, str):
        return value
    try:
        return TRUTH_VALUES.get(plain(value)) if plain(value) in TRUTH_VALUES else float(value)
    except ValueError:
        return value


def _setting(given: Any, where: str) -> Any:
    if isinstance(given, str | Real):
        return given
    keys = set(given) if isinstance(given, dict) else None
    if keys == {"copy"} and isinstance(given["copy"], str):
        return Rule(given["copy"], operator.itemgetter(given["copy"]))
    if keys == {"chances"} and isinstance(given["chances"], dict):
        return Rule((), _Cases((), given["chances"]))
    if keys == {"if", "then", "else"} and isinstance(given["if"], str):
        cases = ((_condition(given["if"], where), given["then"]),)
        return _rule(cases, given["else"])
    if keys in ({"reads", "table"}, {"reads", "table", "else"}) and isinstance(
        given["table"], list
    ):
        reads = [given["reads"]] if isinstance(given["reads"], str) else given["reads"]
        if isinstance(reads, list) and all(
            isinstance(row, list) and len(row) == len(reads) + 1 for row in given["table"]
        ):
            rows = [
                ((tuple((str(v), "==", x) for v, x in zip(reads, row)),), row[-1])
                for row in given["table"]
            ]
            return _rule(tuple(rows), given.get("else"))
        raise OptionError(
            f"Each row of the table for {where} needs a value for each of reads, then the level."
        )
    raise OptionError(f"{where} must be a level, or have the keys {_FORMS}.")


Condition = tuple[tuple[tuple[str, str, Any], ...], ...]  # any of: all of: (column, sign, value)


def _condition(text: str, where: str) -> Condition:
    def comparison(part: str) -> tuple[str, str, Any]:
        if not (found := _COMPARISON.fullmatch(part.strip())):
            raise OptionError(
                f"Cannot read the condition {text!r} for {where}. Write comparisons such as "
                "cd4 < 350, joined by `and` or `or`."
            )
        return found[1].strip(" `"), found[2], found[3].strip().strip("'\"")

    return tuple(
        tuple(map(comparison, re.split(r" and ", part))) for part in re.split(r" or ", text)
    )


def _rule(cases: tuple[tuple[Condition, Any], ...], otherwise: Any) -> Rule:
    reads = [name for condition, _ in cases for part in condition for name, _, _ in part]
    return Rule(reads, _Cases(cases, otherwise))


def _holds(column: pd.Series, sign: str, value: Any) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [plain(label) for label in column.cat.categories]
        if sign not in ("==", "=", "!=") or plain(value) not in labels:
            raise ValueError(
                f"{column.name} {sign} {value} does not fit its labels. "
                f"{suggest(value, column.cat.categories)}"
            )
        return _SIGNS[sign](column.cat.codes.to_numpy(), labels.index(plain(value)))
    value = pd.Timestamp(value) if column.dtype.kind == "M" else _level(value)
    if isinstance(value, str):
        raise ValueError(f"{column.name} holds numbers, and is compared with {value!r}")
    return _SIGNS[sign](column, value).to_numpy()


@dataclass(frozen=True)
class _Cases:
    """The first case that holds gives a level, or a mapping from level to its chance."""

    cases: tuple[tuple[Condition, Any], ...]
    otherwise: Any

    def __call__(self, rows: pd.DataFrame) -> dict[Any, np.ndarray]:
        found: dict[Any, np.ndarray] = {}
        left = np.ones(len(rows), bool)
        for condition, then in (*self.cases, (((),), self.otherwise)):
            parts = [
                np.all([left, *(_holds(rows[v], sign, x) for v, sign, x in part)], 0)
                for part in condition
            ]
            here = np.any(parts, 0)
            if then is None and here.any():
                missed = listing(
                    f"{name} = {x}" for name, x in rows.iloc[int(here.argmax())].items()
                )
                raise ValueError(f"the table has no row for {missed}, and no else")
            for level, chance in (then if isinstance(then, Mapping) else {then: 1.0}).items():
                found[level] = found.get(level, 0.0) + here * chance
            left &= ~here
        return found
