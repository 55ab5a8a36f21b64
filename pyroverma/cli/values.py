"""The kinds of value that a setting takes, as typed after a flag and as written in a file.

Both ways give the same plain data, which JSON can hold.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyroverma.cli import inputs
from pyroverma.errors import OptionError


@dataclass(frozen=True)
class Kind:
    """`checked` raises ValueError for what is not `expected`. `parsed` comes first for a flag."""

    expected: str
    checked: Callable[[Any], Any]
    typed: Any = str
    parsed: Callable[[str, Any], Any] = lambda flag, value: value


def _require(holds: object, value: Any) -> Any:
    if not holds:
        raise ValueError
    return value


def _scalar(value: Any) -> Any:
    return _require(isinstance(value, str | int | float), value)


def _text(value: Any) -> str:
    return str(_require(not isinstance(value, bool), _scalar(value)))


def _number(value: Any) -> float | str:
    """Infinity stays text."""
    number = float(_text(value))
    return number if abs(number) < float("inf") else str(number)


def _whole(value: Any) -> int:
    number = float(_text(value))
    return value if isinstance(value, int) else int(_require(number.is_integer(), number))


def _switch(value: Any) -> bool:
    word = str(value).lower()
    return _require(
        word in ("true", "yes", "on", "false", "no", "off"), word in ("true", "yes", "on")
    )


def _list(each: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: list(map(each, value if isinstance(value, list) else [value]))


def _mapping(each: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: {k: each(v) for k, v in _require(isinstance(value, dict), value).items()}


def _names(value: Any) -> str | list[str]:
    """Text keeps its commas until it is known whether they are part of a name."""
    return list(map(_text, value)) if isinstance(value, list) else _text(value)


def _visit(value: Any) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text := _text(value)) else text


def _visits(value: Any) -> Any:
    if isinstance(value, list) or "," in _text(value):
        return list(map(_visit, inputs.items(value)))
    return _whole(value)


def _codes(value: Any) -> Any:
    return (_mapping(_list(_scalar)) if isinstance(value, dict) else _list(_scalar))(value)


def _label(value: Any) -> Any:
    if not isinstance(value, dict):
        return _text(value)
    parts = {"label": _text, "unit": _text, "levels": _mapping(_text)}
    _require(value.keys() <= parts.keys(), value)
    return {key: parts[key](given) for key, given in value.items()}


def _labels_typed(flag: str, given: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in given:
        key, _, said = (part.strip() for part in text.partition("="))
        if not (key and said):
            raise OptionError(f"{flag} takes NAME=TEXT, NAME:unit=TEXT or NAME:VALUE=TEXT.")
        name, _, part = key.partition(":")
        entry = found.setdefault(name, {})
        if part in ("", "unit"):
            entry[part or "label"] = said
        else:
            entry.setdefault("levels", {})[part] = said
    return found


def _by_name(expected: str, each: Callable[[Any], Any]) -> Kind:
    return Kind(f"a table from names to {expected}", _mapping(each), list[str], inputs.settings)


TEXT = Kind("text", _text)
PATH = Kind("a file's path", _text, Path, lambda flag, path: str(path))
NAMES = Kind("a name or a list of names", _names)
WHOLE = Kind("a whole number", _whole, int)
NUMBER = Kind("a number", lambda value: float(_number(value)), float)
SWITCH = Kind("true or false", _switch, bool)
VISIT = Kind("a visit's number or label", _visit)
VISITS = Kind("a number of visits, or their labels in order", _visits)
CODES = Kind(
    "a list of codes, or a table of them by column",
    _codes,
    list[str],
    lambda flag, given: inputs.missing_values(given),
)
VALUES_BY_NAME = _by_name("values", _text)
NUMBERS_BY_NAME = _by_name("numbers", _number)
NAMES_BY_NAME = _by_name("lists of columns", _names)
LABELS = Kind(
    "a table from names to text, or to a table of label, unit and levels",
    _mapping(_label),
    list[str],
    _labels_typed,
)
POLICIES = Kind(
    "a policy file's path, or a table of policies",
    lambda value: value if isinstance(value, dict) else _text(value),
    Path,
    PATH.parsed,
)
