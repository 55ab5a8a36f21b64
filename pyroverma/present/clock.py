"""A cohort's visits in the user's words: "visit 5", "month 5" or "5 years"."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from pyroverma.cohort.cohort import Cohort
from pyroverma.present.labels import SEPARATORS, TIME, Label, Labels
from pyroverma.read.files import COLUMN_LABELS, VALUE_LABELS
from pyroverma.read.text import as_number

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.44, "quarter": 91.3, "year": 365.25}
_LENGTH = re.compile(r"(\d*\.?\d+) *(\D.*)", re.S)
_ROUND = (1, 2, 3, 4, 5, 6, 10, 12, 20, 24, 25, 30, 50, 60, 100, 120, 250, 500, 1000)


def spaced(count: int, most: int) -> list[int]:
    """Round numbers from 1 to `count`, evenly spaced, with `count` itself last."""
    fits = [gap for gap in _ROUND if count <= most * gap]
    gap = next((gap for gap in fits if count % gap == 0 and gap <= 2 * fits[0]), fits[0])
    return [*range(gap, count - gap // 2, gap), count]


def labels_of(cohort: Cohort, given: Any, drawn: Iterable[str] | None = None) -> Labels:
    """Given the names that a graph has `drawn`, it warns of a label that names nothing."""
    attrs = {COLUMN_LABELS: cohort.labels, VALUE_LABELS: cohort.value_labels}
    coding = cohort._coding
    ends = [*filter(None, (cohort.event, cohort.competing, cohort.lost)), cohort.time_name]
    ends += [column for column, _ in coding.values()]
    known = [*cohort.baseline, *cohort.varying, *ends, *(drawn or ())]
    labels, named = Labels.of(given, attrs, known, warns=drawn is not None), {}
    for ending, (column, codes) in coding.items():
        each = " or ".join(labels.level(column, code) for code in codes)
        worded = labels.has_levels(column) or any(as_number(code) is None for code in codes)
        if labels.name(ending) == ending:
            named[ending] = Label(each if worded else f"{labels.name(column)} = {each}")
    for name in map(str, (*cohort.varying, *ends)):  # Y. is what is left of Y.1, Y.2 and so on
        if labels.name(name) == name != (bare := name.rstrip(SEPARATORS)):
            named[name] = replace(labels.entries.get(name, Label()), label=bare)
    return Labels({**labels.entries, **named})


def _singular(word: str) -> str:
    return stem if (stem := word.lower().removesuffix("s")) in _DAYS else word


@dataclass(frozen=True)
class Clock:
    """`noun` is what a visit is called. Each lasts `length` times `unit`, if that is known."""

    names: tuple[str, ...]
    noun: str = "visit"
    title: str = ""
    unit: str = ""
    length: float | None = None

    @staticmethod
    def of(cohort: Cohort, labels: Labels) -> Clock:
        key = TIME if TIME in labels.entries else cohort.time_name
        title = labels.entries[key].label if key in labels.entries else ""
        unit, length = labels.unit(key), None
        if stated := _LENGTH.fullmatch(unit):
            length, unit = float(stated[1]) or None, stated[2]
        elif unit and cohort.every:
            # It is the unit of `every`, unless that is one such unit written in days.
            is_one = abs(cohort.every / _DAYS.get(_singular(unit), 1) - 1) < 0.02
            length = 1.0 if is_one else cohort.every
        words = [unit] * (length in (None, 1)) + [title, cohort.time_name]
        noun = next((_singular(w) for w in words if _singular(w) in _DAYS), "visit")
        noun = title if noun == "visit" and title.isalpha() and not length else noun
        return Clock(tuple(labels.level(key, v) for v in cohort.visits), noun, title, unit, length)

    def visit(self, step: int) -> str:
        name = self.names[step]
        return name if as_number(name) is None else f"{self.noun} {name}"

    def span(self, visits: int) -> str:
        """How long so many visits last."""
        if self.length is None:
            return f"{visits} {self.noun}{'s' * (visits != 1)}"
        time, one = visits * self.length, _singular(self.unit)
        return f"{time:,.6g} {one + 's' * (time != 1) if one in _DAYS else self.unit}"

    def end(self, step: int) -> str:
        """The end of a visit, to follow "by"."""
        return self.visit(step) if self.length is None else self.span(step + 1)

    @property
    def axis(self) -> str:
        title = self.title or ("Time" if self.length else self.noun.capitalize())
        one = _singular(self.unit)
        unit = f"{one}s" if one in _DAYS else self.unit
        return title + f" ({unit})" * bool(unit and one not in title.lower())
