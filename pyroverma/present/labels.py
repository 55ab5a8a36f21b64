"""The user's own words for columns, their levels and their units."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyroverma.errors import OptionError, suggest, warn
from pyroverma.read.conditions import shown
from pyroverma.read.files import COLUMN_LABELS, VALUE_LABELS
from pyroverma.read.text import matching, plain

TIME, SEPARATORS = "time", "._- "
_INDEXED = re.compile(r"(.+?) *(\[[^][]*t[^][]*\])", re.S)
_LONGEST_NAME = 40  # characters. A file's longer label describes its column, and does not name it.
_PARTS = ("label", "unit", "levels")


@dataclass(frozen=True)
class Label:
    label: str = ""
    unit: str = ""
    levels: Mapping[Any, str] = field(default_factory=dict)

    @staticmethod
    def of(name: str, given: Any) -> Label:
        if isinstance(given, str):
            return Label(given)
        if not isinstance(given, Mapping):
            raise OptionError(
                f"The label of {name} is text, or has label, unit and levels: not {given!r}."
            )
        for key in given.keys() - _PARTS:
            raise OptionError(f"The label of {name} has no key {key!r}. {suggest(key, _PARTS)}")
        if not isinstance(levels := given.get("levels") or {}, Mapping):
            raise OptionError(
                f"The levels of {name} map each value to its name, as in {{1: 'yes'}}."
            )
        label, unit = (str(given.get(key) or "") for key in _PARTS[:2])
        return Label(label, unit, {value: str(text) for value, text in levels.items()})


@dataclass(frozen=True)
class Labels:
    """A name with no label of its own is shown as it is.

    >>> labels = Labels.of({"bp": {"label": "Pressure", "unit": "mmHg"}})
    >>> labels.titled("bp"), labels.name("bp3"), labels.name("bp[t-1]"), labels.name("age")
    ('Pressure (mmHg)', 'Pressure 3', 'Pressure[t-1]', 'age')
    """

    entries: Mapping[str, Label] = field(default_factory=dict)

    @staticmethod
    def of(
        given: Mapping[Any, Any] | None,
        attrs: Mapping[Any, Any] | None = None,
        known: Iterable[Any] = (),
        warns: bool = False,
    ) -> Labels:
        """`attrs` are a table's, with its file's own labels. A name takes its `known` spelling."""
        filed = (attrs or {}).get(VALUE_LABELS, {})
        found = {str(name): Label(levels=dict(levels)) for name, levels in filed.items()}
        for name, text in (attrs or {}).get(COLUMN_LABELS, {}).items():
            if text and len(text) <= _LONGEST_NAME:
                found[str(name)] = replace(found.get(str(name), Label()), label=text)
        spellings = _spellings(list(map(str, known)))
        for written, value in (given or {}).items():
            name = str(written).removesuffix("[t]")
            if name != TIME:
                if warns and name not in spellings and plain(name) not in spellings:
                    hint = suggest(name, [*spellings.values(), TIME])
                    warn(f"labels= names {name!r}, which is no column. {hint}")
                name = spellings.get(name) or spellings.get(plain(name), name)
            own, old = Label.of(name, value), found.get(name, Label())
            kept = old.levels.items()
            rest = {code: text for code, text in kept if not matching(code, list(own.levels))}
            found[name] = Label(own.label or old.label, own.unit, {**own.levels, **rest})
        return Labels(found)

    def _entries(self, name: Any) -> list[tuple[Label, str]]:
        """A name's own entry, then its variable's, each with what follows the label."""
        name = str(name)
        splits = [(name, "")]
        if indexed := _INDEXED.fullmatch(name):
            splits.append((indexed[1], indexed[2]))
        splits += [(stem, f" {visit}") for stem, visit in _stems(name)]
        return [(self.entries[stem], rest) for stem, rest in splits if stem in self.entries]

    def name(self, column: Any) -> str:
        return next((e.label + rest for e, rest in self._entries(column) if e.label), str(column))

    def variable(self, column: Any) -> str:
        """Without its `[t]`."""
        return self.name(str(column).removesuffix("[t]"))

    def unit(self, column: Any) -> str:
        return next((e.unit for e, _ in self._entries(column) if e.unit), "")

    def titled(self, column: Any) -> str:
        """With its unit."""
        return self.name(column) + (f" ({unit})" if (unit := self.unit(column)) else "")

    def has_levels(self, column: Any) -> bool:
        return any(e.levels for e, _ in self._entries(column))

    def level(self, column: Any, value: Any) -> str:
        for entry, _ in self._entries(column):
            if places := matching(value, list(entry.levels)):
                return list(entry.levels.values())[places[0]]
        return shown(value)

    def setting(self, column: Any, value: Any, sign: str = " = ") -> str:
        return f"{self.name(column)}{sign}{self.level(column, value)}"

    def settings(self, values: Mapping[str, Any], sign: str = " = ") -> str:
        return ", ".join(self.setting(column, value, sign) for column, value in values.items())

    def edge(self, text: str) -> str:
        return "".join(map(self.name, re.split("( <?-> )", text)))

    def term(self, text: str) -> str:
        """A column's name, or `column = value`."""
        column, sign, value = text.partition(" = ")
        return self.setting(column, value) if sign and not self._entries(text) else self.name(text)


def _stems(name: str) -> list[tuple[str, str]]:
    """The ways to read a name as a variable and a visit: L12 may be L1 at 2, or L at 12."""
    cuts = range(len(name) - 1, max(len(name.rstrip("0123456789")), 1) - 1, -1)
    stems = (dict.fromkeys([name[:cut], name[:cut].rstrip(SEPARATORS)]) for cut in cuts)
    return [(stem, name[cut:]) for cut, own in zip(cuts, stems) for stem in own]


def _spellings(columns: list[str]) -> dict[str, str]:
    names = [*columns, *(stem for name in columns for stem, _ in _stems(name))]
    loose = {plain(name).rstrip(SEPARATORS): name for name in reversed(names)}
    return loose | {name: name for name in names}
