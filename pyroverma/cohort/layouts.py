"""Which layout the arguments of a `Cohort` describe."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from pyroverma.ask.options import as_codes
from pyroverma.cohort.dated import Dated
from pyroverma.cohort.endings import MOST_VISITS
from pyroverma.cohort.interval import Interval
from pyroverma.cohort.long import Long
from pyroverma.cohort.wide import Wide
from pyroverma.errors import OptionError, listing
from pyroverma.read import frames

Layout = Long | Dated | Wide
_SHARED = ("id", "event", "competing", "visits")
_LONG = ("visit", "lost", "followed", "origin", "skipped")
_DATED = ("time", "every", "until", "status", "origin")
_WIDE = ("lost", "followed", "varying", "skipped")


def choose(available: Sequence[Any], arguments: Mapping[str, Any]) -> Layout:
    given = {name: value for name, value in arguments.items() if value is not None}
    if given.get("skipped", "raise") not in ("raise", "lost", "blank"):
        raise OptionError(f"skipped= is 'raise', 'lost' or 'blank', not {given['skipped']!r}.")
    if "lost" in given and "followed" in given:
        raise OptionError("Give lost= or followed=, not both: each is the other's opposite.")
    if "visit" in given:
        return _long(available, given)
    if given.keys() & {"time", "every", "until", "status"}:
        return _dated(available, given)
    _require(given, (), _WIDE, "a row for each person and columns for each visit")
    marks: dict[str, Any] = {
        o: given[o] for o in ("event", "competing", "lost", "followed") if o in given
    }
    if not isinstance(varying := given.get("varying"), Mapping | None):
        raise OptionError("varying= gives each variable its columns: {'bp': ['bp_a', 'bp_b']}.")
    id = _columns(available, given, ["id"]).get("id")
    return Wide.of(available, id, marks, varying, _most(given), given.get("skipped", "raise"))


def _long(available: Sequence[Any], given: Mapping[str, Any]) -> Long:
    _require(given, ("id",), _LONG, "a row for each visit (visit=)")
    if given.get("origin", "entry") != "entry":
        raise OptionError(f"With visit=, origin= can only be 'entry', not {given['origin']!r}.")
    marks = _columns(available, given, ["id", "visit", "lost", "followed", "competing", "event"])
    id, visit = marks.pop("id"), marks.pop("visit")
    marks = {"lost" if mark == "followed" else mark: column for mark, column in marks.items()}
    order = tuple(given["visits"]) if pd.api.types.is_list_like(given.get("visits")) else ()
    if len(set(order)) < len(order):
        raise OptionError("visits= must list each label once.")
    most, skipped = None if order else _most(given), given.get("skipped", "raise")
    return Long(id, visit, marks, most, order, "origin" in given, skipped, "followed" in given)


def _dated(available: Sequence[Any], given: Mapping[str, Any]) -> Dated:
    values = {k: as_codes(given[k]) for k in ("competing", "event") if as_codes(given.get(k))}
    needed = ["every", "until", *["id"] * ("time" in given), *["status"] * bool(values)]
    needed += ["event"] * ("status" in given and not values)
    form = "times (until= is when follow-up ends, and event= is a value of the column status=)"
    _require(given, needed, _DATED, form)
    entry = given.get("origin") == "entry"
    columns = _columns(available, given, ["id", "time", "until", "status"])
    start = _columns(available, given, ["origin"] * (not entry)).get("origin")
    id, time, status = (columns.get(option) for option in ("id", "time", "status"))
    every = Interval.of(given["every"])
    return Dated(id, time, every, columns["until"], status, values, _most(given), entry, start)


def _require(
    given: Mapping[str, Any], needed: Sequence[str], own: Sequence[str], form: str
) -> None:
    if stray := [f"{name}=" for name in given if name not in (*_SHARED, *own)]:
        raise OptionError(f"A table with {form} takes no {listing(stray, 6, ' or ')}.")
    if lacking := [f"{name}=" for name in needed if name not in given]:
        raise OptionError(f"A table with {form} also needs {listing(lacking, 6, ' and ')}.")


def _columns(
    available: Sequence[Any], given: Mapping[str, Any], options: Sequence[str]
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for option in (o for o in options if o in given):
        if pd.api.types.is_list_like(given[option]):
            raise OptionError(f"{option}= names one column here, not {given[option]!r}.")
        column = frames.find_column(given[option], available, f" It is named in {option}=.")
        if twin := next((o for o, c in found.items() if c == column), None):
            raise OptionError(f"{twin}= and {option}= both name the column {column!r}.")
        found[option] = column
    return found


def _most(given: Mapping[str, Any]) -> int | None:
    most = given.get("visits")
    if most is None:
        return None
    if isinstance(most, bool) or not isinstance(most, Integral) or not 0 < int(most) <= MOST_VISITS:
        raise OptionError(f"visits= is how many to keep, from 1 to {MOST_VISITS:,}, not {most!r}.")
    return int(most)
