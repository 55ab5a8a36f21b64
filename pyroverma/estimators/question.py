"""A call's graph, data and options, checked and brought together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from pyroverma.data import frames
from pyroverma.data.dataset import Dataset, load
from pyroverma.data.schema import Column, Role
from pyroverma.errors import DataError, GraphError, OptionError, listing, suggest
from pyroverma.estimators.options import Options
from pyroverma.estimators.plan import given_baseline
from pyroverma.graph.admg import ADMG, names
from pyroverma.graph.identify import Functional


@dataclass(frozen=True)
class Question:
    """`graph` is what remains of `drawn` once the covariates are taken out of it."""

    drawn: ADMG
    graph: ADMG
    treatment: str | None
    outcome: str | None
    options: Options
    data: Dataset
    blocks: Mapping[str, tuple[Column, ...]]
    covariates: tuple[Column, ...]
    notes: tuple[str, ...] = ()

    def discrete(self, vertex: str) -> bool:
        return len(self.blocks[vertex]) == 1 and self.blocks[vertex][0].discrete


@lru_cache(maxsize=128)
def identified(graph: ADMG, order: tuple[str, ...], treatment: str, outcome: str) -> Functional:
    return graph.identify(treatment, outcome)


def ask(
    drawn: ADMG, frame: Any, treatment: str | None, outcome: str | None, options: Options
) -> Question:
    baseline = options.covariates + options.by
    for name in drawn.require([v for v in (treatment, outcome) if v is not None]):
        if name in baseline:
            raise GraphError(
                f"{name} is the treatment or outcome, and cannot be in covariates= or by=."
            )
    if drawn.fixed:
        raise GraphError("Data are analysed with the graph before any fixing.")
    graph = given_baseline(drawn, baseline)
    if treatment and outcome:
        identified(graph, graph.vertices, treatment, outcome)
    variables = (*(c for c in options.covariates if c not in options.by), *graph.vertices)
    listed = options.blocks or {}
    available = list(frame.columns)
    columns = {
        v: names(listed[v]) if v in listed else frames.block_columns(v, available)
        for v in variables
    }
    _require_known(options, graph, columns)
    roles: dict[str, Role] = {}
    for variable, block in columns.items():
        if variable in (treatment, outcome) and len(block) != 1:
            raise DataError(f"{variable} must be a single column, not {listing(block)}.")
        for name in block:
            if name in roles:
                raise DataError(f"The column {name} stands for two variables.")
            roles[name] = _role(variable, name, graph, treatment, outcome, options)
    data = load(frame, roles, options.counts, options.cluster, options.missing)
    blocks = {v: tuple(data.columns[name] for name in block) for v, block in columns.items()}
    covariates = tuple(c for v in variables if v not in graph.position for c in blocks.pop(v))
    notes = (f"{data.dropped:,} rows with missing values were dropped.",) if data.dropped else ()
    question = Question(drawn, graph, treatment, outcome, options, data, blocks, covariates, notes)
    return _absorb_baseline(question) if treatment and outcome else question


def _require_known(options: Options, graph: ADMG, columns: Mapping[str, tuple[str, ...]]) -> None:
    known = [*columns, *(name for block in columns.values() for name in block)]
    learners = options.nuisance if isinstance(options.nuisance, Mapping) else ()
    for option, given, allowed in (
        ("discrete", options.discrete, known),
        ("continuous", options.continuous, known),
        ("blocks", options.blocks or (), known),
        ("nuisance", learners, graph.vertices),
    ):
        for name in given:
            if name not in allowed:
                raise OptionError(
                    f"{option}= names {name!r}, which is not modelled. {suggest(name, allowed)}"
                )


def _role(
    variable: str,
    name: str,
    graph: ADMG,
    treatment: str | None,
    outcome: str | None,
    options: Options,
) -> Role:
    if {variable, name} & set(options.continuous):
        if variable == treatment:
            raise DataError(f"A continuous treatment, such as {treatment}, is not supported.")
        return "continuous"
    if {variable, name} & set(options.discrete):
        return "discrete"
    if variable in (treatment, outcome):
        return "treatment" if variable == treatment else "outcome"
    if outcome is None and variable in graph.position and not graph.children[variable]:
        return "outcome"
    if isinstance(options.nuisance, str) and options.nuisance == "saturated":
        return "levels"
    return "vertex" if variable in graph.position else "covariate"


def _absorb_baseline(question: Question) -> Question:
    """Make covariates of continuous vertices that need no density: the rows serve."""
    graph, treatment, outcome = question.graph, question.treatment, question.outcome
    assert treatment is not None and outcome is not None
    later = graph.descendants([treatment, outcome])
    continuous = [v for v in graph.vertices if v not in later and not question.discrete(v)]
    baseline = [v for v in continuous if not any(graph.siblings[a] for a in graph.ancestors(v))]
    if not baseline:
        return question
    index = set(identified(graph, graph.vertices, treatment, outcome).index)
    # One continuous index is kept for its constraint; several would cost more than they give.
    keep = index if len(index.intersection(baseline)) <= 1 else set()
    absorbed = graph.ancestors([v for v in baseline if not graph.ancestors(v) & keep])
    if not absorbed:
        return question
    moved = graph.ordered(absorbed)
    note = f"Taken as baseline covariates, with no constraint on their law: {listing(moved, 12)}."
    return replace(
        question,
        graph=given_baseline(graph, absorbed),
        blocks={v: block for v, block in question.blocks.items() if v not in absorbed},
        covariates=question.covariates + tuple(c for v in moved for c in question.blocks[v]),
        notes=(*question.notes, note),
    )


@dataclass(frozen=True)
class Estimands:
    """What was asked for, as places among the treatment's levels: one each, or two to compare."""

    column: Column
    wanted: tuple[tuple[int, ...], ...]
    scale: str

    @staticmethod
    def of(column: Column, levels: Any, scale: str) -> "Estimands":
        if isinstance(levels, str) and levels == "pairwise":
            wanted = tuple((b, a) for a, b in combinations(range(column.size), 2))
            if not 0 < len(wanted) <= math.comb(12, 2):
                raise DataError(
                    f"Pairwise contrasts need 2 to 12 levels, and {column.name} has {column.size}."
                )
            return Estimands(column, wanted, scale)
        levels = levels.tolist() if hasattr(levels, "tolist") else levels
        given = tuple(levels) if isinstance(levels, tuple | list) else (levels,)
        try:
            places = tuple(map(column.level, given))
        except DataError:
            if given != (1, 0) or column.size < 2:
                raise
            first, second = (column.labels or ())[:2]
            raise DataError(
                f"{column.name} takes {listing(map(repr, column.labels or ()))}, so it is "
                "not clear "
                f"which to compare with which. Pass levels=({second!r}, {first!r}) "
                f"(--levels {second},{first}) for the first against the second."
            ) from None
        if len(set(places)) != len(places) or len(places) not in (1, 2):
            raise OptionError(
                f"levels must be one level, two different ones, or 'pairwise', not {levels!r}."
            )
        if len(places) == 1 and scale != "difference":
            raise OptionError(f"scale={scale!r} compares two levels, and one was given.")
        return Estimands(column, (places,), scale)

    @property
    def arms(self) -> list[int]:
        return sorted({level for places in self.wanted for level in places})

    @property
    def contrasts(self) -> Tensor:
        """The linear functionals to estimate: the differences themselves, or else each mean."""
        identity = torch.eye(self.column.size, dtype=torch.float64)
        if self.scale != "difference":
            return identity[self.arms]
        return torch.stack([identity[p[0]] - identity[list(p[1:])].sum(0) for p in self.wanted])

    def labels(self, places: tuple[int, ...]) -> tuple[Any, ...]:
        return tuple((self.column.labels or ())[level] for level in places)
