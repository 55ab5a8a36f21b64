"""The rows that a question needs, with each variable's columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.ask.question import Question
from pyroverma.errors import DataError, Notice, OptionError, listing, suggest
from pyroverma.graph.mixed import names
from pyroverma.read import dates, doubts, frames, gaps
from pyroverma.read.dataset import Dataset, load
from pyroverma.read.meaning import Role
from pyroverma.read.records import Groups, Source
from pyroverma.read.schema import Column
from pyroverma.read.succession import visit_of
from pyroverma.read.text import plain

_RELATED = 0.001  # the p-value under which two roots are taken to be dependent
_ROWS_FOR_ROOTS = 100_000


@dataclass(frozen=True)
class Table:
    """`blocks` are the vertices' columns. `related_roots` says that the data contradict the
    independence of confounders that were drawn without edges between them.
    """

    data: Dataset
    blocks: Mapping[str, tuple[Column, ...]]
    covariates: tuple[Column, ...]
    roles: Mapping[str, str]
    related_roots: bool = False

    def discrete(self, vertex: str) -> bool:
        return len(self.blocks[vertex]) == 1 and self.blocks[vertex][0].discrete

    def column(self, vertex: str) -> Column:
        return self.blocks[vertex][0]

    def described(self) -> pd.DataFrame:
        """How each column was read."""
        return description(self.data.columns, self.roles)


def description(columns: Mapping[str, Column], roles: Mapping[str, str]) -> pd.DataFrame:
    """A row for each column in `roles`: its kind, its values, and why it was read so."""
    rows = []
    for name, role in roles.items():
        column = columns[name]
        if column.discrete:
            named = dict(column.aliases)
            kind = "category"
            values = listing(
                (f"{v} ({named[v]})" if v in named else v for v in column.labels or ()), 12
            )
        elif column.unit == dates.DAYS:
            kind, values = "date", " to ".join(dates.as_dates(column.ends).strftime("%Y-%m-%d"))
        else:
            ends = (np.round(end, 10 - int(np.log10(column.scale))) + 0.0 for end in column.ends)
            kind, values = "number", " to ".join(f"{end:,.6g}" for end in ends)
            values += f" {column.unit}" * bool(column.unit)
        rows.append((name, role, kind, values, column.why))
    frame = pd.DataFrame(rows, columns=["column", "role", "kind", "values", "why"])
    return frame.set_index("column", drop=False).rename_axis(None)


def read(question: Question, frame: Any) -> Table:
    graph, options, available = question.graph, question.options, list(frame.columns)
    variables = (*(c for c in options.covariates if c not in options.by), *graph.vertices)
    listed = options.blocks or {}
    columns = {
        v: names(listed[v]) if v in listed else frames.block_columns(v, available)
        for v in variables
    }
    _require_known(question, columns)
    roles: dict[str, Role] = {}
    parts = {}
    single = {*question.treatments, *question.outcomes, *options.censoring}
    for variable, block in columns.items():
        if variable in single and len(block) != 1:
            raise DataError(f"{variable} must be a single column, not {listing(block)}.")
        hidden = variable in graph.position and variable not in single
        for name in block:
            advice = f" If it was not measured, write {name} [latent] in the graph."
            frames.find_column(name, available, advice * hidden)
            if name in roles:
                raise DataError(f"The column {name} stands for two variables.")
            parts[name] = _part(variable, question)
            roles[name] = _role(variable, name, parts[name], question)
    confounders = [
        name
        for v in variables
        for name in columns[v]
        if parts[name] == "covariate" or v in question.baseline
    ]
    design = _design(question, dict(columns))
    data = load(frame, roles, options, design, confounders=confounders)
    data = replace(data, notices=(*data.notices, *_visit_zero(question, roles, available)))
    if not options.cluster and not options.counts:
        used = {frames.find_column(name, available) for name in roles}
        data = replace(data, notices=(*data.notices, *doubts.repeated_identifier(frame, used)))
    columns |= {flag: (flag,) for flag in design.flags.values()}
    blocks = {v: tuple(data.columns[name] for name in block) for v, block in columns.items()}
    covariates = tuple(c for v in variables if v not in graph.position for c in blocks.pop(v))
    roots = [c for v in question.roots for c in blocks[v] if c.discrete]
    return Table(data, blocks, covariates, parts, _related(roots, data))


def _visit_zero(question: Question, used: Collection[str], available: list[Any]) -> list[Notice]:
    """A warning if the treatments start at visit 1, and the table has them at visit 0 too."""
    firsts = [a for a in question.treatments if visit_of(a) == 1]
    unused = {plain(c): c for c in available if c not in question.options.by}
    zeros = {plain(f"{a[:-1]}0") for a in firsts} - {plain(name) for name in used}
    found = [unused[name] for name in sorted(zeros) if name in unused]
    text = (
        f"The table has {listing(found)}, but the graph starts after visit 0. Earlier treatment "
        "that is left out confounds the effect. Draw that visit, or put its columns in covariates=."
    )
    return [Notice(text)] * bool(found)


def _require_known(question: Question, columns: Mapping[str, tuple[str, ...]]) -> None:
    options = question.options
    known = [*columns, *(name for block in columns.values() for name in block)]
    for option, given, allowed in (
        ("discrete", options.discrete, known),
        ("continuous", options.continuous, known),
        ("blocks", options.blocks or (), known),
        ("nuisance", options.models, question.graph.vertices),
    ):
        for name in given:
            if name not in allowed:
                raise OptionError(
                    f"{option}= names {name!r}, which is not modelled. {suggest(name, allowed)}"
                )


def _part(variable: str, question: Question) -> str:
    """The variable's part in the question."""
    for part, members in (
        ("treatment", question.treatments),
        ("outcome", question.outcomes),
        ("censoring", question.options.censoring),
        ("vertex", question.graph.vertices),
    ):
        if variable in members:
            return part
    return "covariate"


def _role(variable: str, name: str, part: str, question: Question) -> Role:
    settings = (arm.policy.get(variable) for arm in question.arms)
    shifted = any(variable in getattr(setting, "reads", ()) for setting in settings)
    options, assigned = question.options, part in ("treatment", "censoring") and not shifted
    if {variable, name} & set(options.continuous):
        if assigned:
            raise DataError(f"{variable} is continuous, so only a rule that shifts it can set it.")
        return "continuous"
    if {variable, name} & set(options.discrete):
        return "discrete"
    if assigned:
        return "treatment"
    last = not question.outcomes and part == "vertex" and not question.graph.children[variable]
    if part == "outcome" or last:
        return "outcome"
    if isinstance(options.nuisance, str) and options.nuisance in ("saturated", "nested"):
        return "levels"
    return "vertex" if part == "vertex" else "covariate"


def _design(question: Question, columns: Mapping[str, tuple[str, ...]]) -> gaps.Design:
    graph, options = question.graph, question.options
    if not question.treatments:
        return gaps.Design()

    def of(vertices: Any) -> tuple[str, ...]:
        return tuple(name for v in vertices for name in columns[v])

    outcomes, losses = question.outcomes, graph.ordered(options.censoring)
    events = outcomes if len(outcomes) > 1 else ()
    measured = set(graph.vertices) - {*question.treatments, *outcomes, *losses}
    tests = {
        name: of(graph.ordered(graph.parents[v] - {*losses, *outcomes}))
        for v in measured
        for name in columns[v]
    }
    flags = {columns[y][0]: f"{y} missing" for y in outcomes if options.missing == "at_random"}
    return gaps.Design(of(losses), of(events), of(outcomes), graph, columns, tests, flags)


def _related(roots: list[Column], data: Dataset) -> bool:
    if not 1 < len(roots) <= 16:
        return len(roots) > 1
    records = Source(data.parts, Groups.deal(1, 1, 0)).subsample(
        min(1, _ROWS_FOR_ROOTS / data.rows), 0
    )
    pairs = list(combinations(roots, 2))
    for a, b in pairs:
        counts = records.counts({a.name: a.size, b.name: b.size}).numpy()
        expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
        statistic = ((counts - expected) ** 2 / expected.clip(1e-300)).sum()
        p = special.chdtrc(max((a.size - 1) * (b.size - 1), 1), statistic)
        if p * len(pairs) < _RELATED or (counts == 0).any():
            return True
    return False
