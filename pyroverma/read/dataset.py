"""A user's table, checked and coded, in passes that can be split over partitions."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyroverma.ask.options import Options, as_codes
from pyroverma.errors import DataError, Notice, OptionError, listing, suggest
from pyroverma.read import doubts, frames, gaps, incomplete, meaning, sampled
from pyroverma.read.files import VALUE_LABELS
from pyroverma.read.gaps import Arrays, Gaps
from pyroverma.read.meaning import FEW_LEVELS, Hints, Meaning, Role
from pyroverma.read.records import Rows, each
from pyroverma.read.schema import Column, Survey, absent, describe, survey
from pyroverma.read.sheets import DECIMAL
from pyroverma.read.text import plain
from pyroverma.units import Units


@dataclass(frozen=True)
class Dataset:
    """`parts` are `Rows`, or Dask tasks that make them. `n` is the sum of the counts."""

    columns: Mapping[str, Column]
    parts: Sequence[Any]
    n: float
    rows: int
    units: Units
    dropped: int = 0
    fractional: bool = False
    least_count: float = 1.0
    gaps: Gaps = field(default_factory=Gaps)
    lost: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()


class _Summary(NamedTuple):
    surveys: dict[str, Survey]
    missing: dict[str, int]
    rows: int
    dropped: int
    weight: float
    fractional: bool
    least: float
    lost: dict[str, float]
    weightless: int
    unread: Counter[tuple[str, str]]


def hints_for(frame: Any, name: str, column: Any, role: Role, options: Options) -> Hints:
    attrs = frame.attrs if isinstance(frame, pd.DataFrame) else {}
    codes = options.missing_values
    own = (
        as_codes(codes.get(name, codes.get(column))) if isinstance(codes, Mapping) else tuple(codes)
    )
    return Hints(role, own, attrs.get(VALUE_LABELS, {}).get(column, {}), attrs.get(DECIMAL))


def interpret(
    frame: Any, roles: Mapping[str, Role], options: Options
) -> tuple[list[Any], dict[str, Meaning]]:
    """Each partition's columns as numbers or labels, and what was decided about each."""
    where = frames.locate(roles, list(frame.columns))
    for name in options.missing_values if isinstance(options.missing_values, Mapping) else ():
        if name not in roles and name not in frame.columns:
            raise OptionError(
                f"missing_values= names {name!r}, which is no column. "
                f"{suggest(name, frame.columns)}"
            )
    hints = {name: hints_for(frame, name, where[name], roles[name], options) for name in roles}
    dtypes = {name: frame[column].dtype for name, column in where.items()}
    parts = frame[list(where.values())].to_delayed() if frames.is_dask(frame) else [frame]
    values: dict[str, list[Any]] = {}
    if worded := {n: c for n, c in where.items() if meaning.needs_values(dtypes[n], hints[n])}:
        found = each(parts, partial(_distinct, where=worded))
        values = {n: list(dict.fromkeys(v for part in found for v in part[n])) for n in worded}
    meanings = {n: meaning.decide(n, dtypes[n], values.get(n), hints[n]) for n in roles}
    return _lazily(parts, partial(_arrays, where=where, meanings=meanings)), meanings


def _distinct(frame: pd.DataFrame, where: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {name: meaning.distinct(name, frame[column]) for name, column in where.items()}


def _arrays(
    frame: pd.DataFrame, where: Mapping[str, Any], meanings: Mapping[str, Meaning]
) -> Arrays:
    return {name: meanings[name].apply(name, frame[column]) for name, column in where.items()}


def _lazily(parts: Sequence[Any], fn: Any, *more: Sequence[Any]) -> list[Any]:
    if hasattr(parts[0], "dask"):
        from dask import delayed

        fn = delayed(fn)
    return list(map(fn, parts, *more))


def load(
    frame: Any,
    roles: Mapping[str, Role],
    options: Options,
    design: gaps.Design | None = None,
    known: Mapping[str, Column] | None = None,
    confounders: Collection[str] = (),
) -> Dataset:
    """Read the columns that `roles` names. Those in `known` keep the coding given there.

    Several `confounders` are read as covariates are, unless they make a table that the rows fill.
    """
    weight, wanted = options.counts or options.weights, sampled.with_labels(roles, options)
    parts, meanings = interpret(frame, wanted | ({weight: "continuous"} if weight else {}), options)
    sizes = sampled.stratum_sizes(frame, parts, options)
    design = _with_event(design or gaps.Design(), options.event, meanings)
    wanted |= dict.fromkeys(design.flags.values(), "treatment")
    summarise = partial(_summarise, roles=wanted, options=options)
    pattern, tallies = Gaps(design), Counter[tuple[str, ...]]()
    summaries = (
        [] if design.losses + design.events else each(parts, partial(summarise, pattern=pattern))
    )
    if not summaries or any(s.dropped or s.weightless for s in summaries):
        for reading in [design, *[replace(design, survival=True)] * bool(design.asked)]:
            tallies = sum(each(parts, partial(gaps.tally, design=reading)), Counter())
            if (pattern := Gaps.of(reading, tallies)).events:
                break
        if pattern.after or pattern.tested or not summaries:
            summaries = each(parts, partial(summarise, pattern=pattern))
    rows, dropped = sum(s.rows for s in summaries), sum(s.dropped for s in summaries)
    notices = [notice for m in meanings.values() for notice in m.notices]
    notices += gaps.about_unread(sum((s.unread for s in summaries), Counter()))
    if dropped:
        by_column = sum((Counter(s.missing) for s in summaries), Counter[str]())
        who = sum(each(parts, partial(incomplete.tally, pattern=pattern)), incomplete.Tallies())
        notices.append(incomplete.report(by_column, rows, dropped, options, pattern, who))
    total = sum(s.weight for s in summaries)
    if not total > 0:
        raise DataError(
            f"The weights in {weight} are all zero."
            if rows and options.weights
            else "The data have no complete row with a positive count."
        )
    surveys = {name: [s.surveys[name] for s in summaries] for name in wanted}
    n = rows if options.weights else total
    columns = _columns(surveys, wanted, meanings, known or {}, confounders, n)
    for name, label in pattern.design.asked.items():
        why = f"1 where it is {'not ' * pattern.design.survival}{label}"
        columns[name] = replace(columns[name], aliases=(), why=why)
    measured = [name for name in roles if name not in (known or {})]
    notices += [d for name in measured for d in doubts.about_values(columns[name], surveys[name])]
    notes = pattern.notes()
    if unsure := [
        n
        for n in measured
        if roles[n] in ("covariate", "vertex") and doubts.may_be_codes(columns[n], surveys[n])
    ]:
        notes.append(
            f"Whole numbers read as quantities: {listing(unsure, 12)}. If any holds codes for "
            "categories, name it in discrete=."
        )
    if dropped:
        notes.append(f"{dropped:,} rows with missing values were dropped.")
    if weightless := sum(s.weightless for s in summaries):
        notes.append(
            f"{weightless:,} rows with missing values have 0 in {weight}, and are not read."
        )
    starts = list(accumulate((s.rows for s in summaries), initial=0))
    filled = [i for i, s in enumerate(summaries) if s.rows]
    encode = partial(
        _encode, columns=dict(columns), options=options, pattern=pattern, scale=n / total
    )
    coded = _lazily([parts[i] for i in filled], encode, [starts[i] for i in filled])
    variables = [name for name in columns if name in roles or name in design.flags.values()]
    records, units = sampled.identify(coded, columns, variables, options, sizes, rows, n)
    lost = {name: sum(s.lost[name] for s in summaries) for name in pattern.losses}
    return Dataset(
        {name: columns[name] for name in variables},
        records,
        n,
        rows,
        units,
        dropped,
        bool(options.counts) and any(s.fractional for s in summaries),
        min(s.least for s in summaries) if options.counts else 1.0,
        pattern,
        {name: count if count % 1 else int(count) for name, count in lost.items()},
        tuple(notes),
        tuple(notices),
    )


def _with_event(design: gaps.Design, event: Any, meanings: Mapping[str, Meaning]) -> gaps.Design:
    """With the label that `event=` names in each outcome, where a value label may stand for it."""

    def code(name: str) -> Any:
        return next((c for c, text in meanings[name].aliases if plain(text) == plain(event)), event)

    return design if event is None else replace(design, asked={y: code(y) for y in design.events})


def _columns(
    surveys: Mapping[str, Sequence[Survey]],
    roles: Mapping[str, Role],
    meanings: Mapping[str, Meaning],
    known: Mapping[str, Column],
    confounders: Collection[str],
    n: float,
) -> dict[str, Column]:
    columns = {
        name: known.get(name) or describe(name, surveys[name], roles[name]) for name in roles
    }
    if (
        len(confounders) > 1
        and np.prod([float(columns[c].size or n) for c in confounders]) > n / 20
    ):
        again = (name for name in confounders if roles[name] == "vertex")
        columns |= {name: describe(name, surveys[name], "covariate") for name in again}
    for name in columns.keys() & meanings.keys() - known.keys():
        column, meant = columns[name], meanings[name]
        if roles[name] in ("discrete", "continuous"):
            why = "as asked"
        elif meant.categorical or (meant.why and not column.discrete):
            why = meant.why
        elif column.discrete:
            why = f"{column.size} distinct {'whole ' * (column.size > FEW_LEVELS)}numbers"
            why = why if column.size > 1 else "one value"
        else:
            why = f"numbers with over {FEW_LEVELS} distinct values"
        columns[name] = replace(column, aliases=meant.aliases, unit=meant.unit, why=why)
    return columns


def weights_of(arrays: Arrays, options: Options) -> np.ndarray | None:
    name, kind = options.counts or options.weights, "counts" if options.counts else "weights"
    if name is None:
        return None
    if isinstance(arrays[name], pd.Categorical):
        raise DataError(f"The {kind} in {name} must be numbers.")
    weight = np.array(arrays[name], dtype=np.float64)
    if (weight < 0).any():
        raise DataError(f"The {kind} in {name} must not be negative; one is {np.nanmin(weight):g}.")
    return weight


def _complete(
    arrays: Arrays, pattern: Gaps, options: Options
) -> tuple[Arrays, dict[str, int], int]:
    """The rows with no unexplained gap; and the gaps in each column, and the rows left out, of
    those that have any weight.
    """
    if options.weights and (hole := absent(arrays[options.weights])) is not None:
        raise DataError(f"The weights in {options.weights} are missing in {hole.sum():,} rows.")
    filled, holes = pattern.fill(arrays)
    if not holes:
        return filled, {}, 0
    gone = np.logical_or.reduce(list(holes.values()))
    kept = {name: values[~gone] for name, values in filled.items()}
    counts = np.True_ if (weight := weights_of(arrays, options)) is None else weight != 0
    missing = {name: count for name, hole in holes.items() if (count := int((hole & counts).sum()))}
    return kept, missing, int((gone & counts).sum())


def _summarise(
    arrays: Arrays, roles: Mapping[str, Role], options: Options, pattern: Gaps
) -> _Summary:
    size, unread = len(next(iter(arrays.values()))), pattern.unread(arrays)
    arrays, missing, dropped = _complete(arrays, pattern, options)
    weight, rows = weights_of(arrays, options), len(next(iter(arrays.values())))
    people = np.True_ if weight is None else weight if options.counts else weight > 0
    return _Summary(
        {name: survey(arrays[name], weight, role) for name, role in roles.items()},
        missing,
        rows,
        dropped,
        rows if weight is None else float(weight.sum()),
        weight is not None and bool((weight % 1).any()),
        1.0 if weight is None else float(weight[weight > 0].min(initial=np.inf)),
        {name: (first * people).sum().item() for name, first in pattern.lost(arrays).items()},
        size - rows - dropped,
        unread,
    )


def _encode(
    arrays: Arrays,
    start: int,
    columns: Mapping[str, Column],
    options: Options,
    pattern: Gaps,
    scale: float,
) -> Rows:
    arrays = _complete(arrays, pattern, options)[0]
    coded = {name: column.encode(arrays[name]) for name, column in columns.items()}
    position = range(start, start + len(next(iter(coded.values()))))
    weight = weights_of(arrays, options)
    return Rows(coded, position, None if weight is None else weight * scale)
