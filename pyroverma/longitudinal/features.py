"""The terms of a regression at one visit: recent values, summaries of the rest, curves, products.

A matrix is (term, row). Terms are named by lag, so that a coefficient means the same at each visit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import combinations, islice, product
from typing import Any

import numpy as np

from pyroverma.graph.timeline import Timeline, Vertex, members
from pyroverma.longitudinal.risk_sets import RiskSets
from pyroverma.longitudinal.variables import Variable

Overrides = Mapping[int, float | np.ndarray]  # from vertex to the values that it is given
_RECENT = 3  # visits that have terms of their own, unless the graph or a rule names more
_LONGEST_WINDOW = 24
_MEMORIES = (0.5, 0.85, 1.0)  # the share of a summary that outlasts a visit; 1 is a plain mean
_KNOTS = (0.12, 0.38, 0.62, 0.88)  # quantiles at which a curve may bend
_TAIL = 3.0  # standard deviations, past which a value grows by its logarithm
_UNITS_PER_TERM, _MOST_TERMS = 15, 72  # limits on the terms beyond the lines


class Family(IntEnum):
    """Terms of one family are shrunk alike."""

    LEVEL = 0
    LINE = 1
    HISTORY = 2
    CURVE = 3
    EFFECT = 4  # a product with a treatment
    PRODUCT = 5


SPREAD = np.array([100.0, 0.3, 0.03, 0.02, 0.03, 0.01])  # prior variances, by family


@dataclass(frozen=True, eq=False)
class Shape:
    """How one variable enters. Its scale and knots are from the first visit where it varies."""

    variable: Variable
    center: float
    scale: float
    knots: np.ndarray

    @staticmethod
    def of(name: str, sets: RiskSets) -> Shape:
        variable, seen = sets.variables[name], np.zeros(1)
        if variable.numbers is None and variable.column.discrete:
            return Shape(variable, 0.0, 1.0, seen[:0])
        for step in range(len(sets.visits) if variable.varies else 1):
            values = sets.values(Vertex(name, step if variable.varies else None), step)
            if len(values := variable.amounts(values[~np.isnan(values)])) and np.ptp(values):
                seen = values
                break
        center, scale = float(seen.mean()), float(seen.std()) or variable.column.scale
        standard = _tempered((seen - center) / scale)
        return Shape(variable, center, scale, np.unique(np.quantile(standard, _KNOTS)))

    @property
    def _by_level(self) -> bool:
        column = self.variable.column
        return column.discrete and (column.size <= 2 or self.variable.numbers is None)

    def lines(self, values: np.ndarray) -> np.ndarray:
        """A blank is 0 in each."""
        if self._by_level:
            return (values == np.arange(1, max(self.variable.column.size, 2))[:, None]).astype(
                float
            )
        standard = (self.variable.amounts(values) - self.center) / self.scale
        return np.where(np.isnan(values), 0.0, _tempered(standard))[None]

    def curves(self, values: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Each departs from the line towards its own end, or at one level."""
        if self._by_level:
            return line[:0]
        if self.variable.column.discrete:
            return (values == np.arange(self.variable.column.size)[:, None]).astype(float)
        side = np.where(self.knots < 0, -1.0, 1.0)[:, None]
        return np.maximum(side * (line - self.knots[:, None]), 0.0)


def _tempered(z: np.ndarray) -> np.ndarray:
    far = np.flatnonzero(abs(z) > _TAIL)
    z[far] = np.sign(z[far]) * (_TAIL + np.log1p(abs(z[far]) - _TAIL))
    return z


@dataclass(eq=False)
class Features:
    """`pairs` gives each of the last terms the two earlier ones that it is the product of."""

    shapes: Mapping[int, Shape]
    spans: Mapping[int, tuple[slice, slice]]  # of a vertex's lines and of its curves
    names: tuple[Hashable, ...]
    families: np.ndarray
    pairs: np.ndarray
    x: np.ndarray
    _set: dict[Hashable, np.ndarray] = field(default_factory=dict)

    def at(self, overrides: Overrides) -> np.ndarray:
        """The matrix with some of the latest vertices set to other values."""
        own = {i: value for i, value in overrides.items() if i in self.spans}
        if not own:
            return self.x
        key: Any = tuple(own.items()) if all(np.isscalar(v) for v in own.values()) else None
        if key in self._set:
            return self._set[key]
        x, changed = self.x.copy(), np.zeros(len(self.x), bool)
        for i, value in own.items():
            values, (lines, curves) = np.atleast_1d(value).astype(float), self.spans[i]
            x[lines] = line = self.shapes[i].lines(values)
            x[curves] = self.shapes[i].curves(values, line)[: curves.stop - curves.start]
            changed[lines] = changed[curves] = True
        first = len(x) - len(self.pairs)
        for k in np.flatnonzero(changed[self.pairs].any(1)):
            np.multiply(x[self.pairs[k, 0]], x[self.pairs[k, 1]], out=x[first + k])
        if key is not None:
            self._set[key] = x
        return x


class _Terms:
    """A matrix in the making."""

    def __init__(self, rows: int) -> None:
        self.blocks = [np.ones((1, rows))]
        self.names: list[Hashable] = ["level"]
        self.families = [Family.LEVEL]

    def add(self, name: Hashable, block: np.ndarray, family: Family) -> slice:
        start = len(self.names)
        self.blocks.append(block)
        self.names += [(name, family, k) for k in range(len(block))]
        self.families += [family] * len(block)
        return slice(start, len(self.names))


class Featurer:
    """Makes the features of any set of vertices."""

    def __init__(self, sets: RiskSets, timeline: Timeline, depth: int) -> None:
        self.sets, self.timeline = sets, timeline
        self.depth = min(max(_RECENT, depth + 1), _LONGEST_WINDOW)
        self.shapes = {name: Shape.of(name, sets) for name in sets.variables}
        self.budget = min(_MOST_TERMS, sets.units.count // _UNITS_PER_TERM)
        self._summaries: dict[str, list[np.ndarray]] = {}

    def lines(self, vertex: Vertex, step: int) -> np.ndarray:
        return self.shapes[vertex.variable].lines(self.sets.values(vertex, step))

    def _summary(self, name: str, until: int, step: int) -> np.ndarray:
        """Running means of a variable up to a visit, passing over its blanks."""
        if name not in self._summaries:
            found, keep = [], np.array(_MEMORIES)[:, None, None]
            total = count = np.zeros((len(keep), 1, self.sets.n))
            for s in range(len(self.sets.visits)):
                here, values = (
                    self.sets.places(max(s - 1, 0), s),
                    self.sets.values(Vertex(name, s), s),
                )
                total = keep * total[..., here] + self.shapes[name].lines(values)
                count = keep * count[..., here] + ~np.isnan(values)
                found.append(
                    (total / np.maximum(count, 1)).reshape(-1, len(values)).astype(np.float32)
                )
            self._summaries[name] = found
        return self._summaries[name][until][:, self.sets.places(until, step)]

    def _history(self, name: str, mask: int, step: int, terms: _Terms) -> None:
        """The terms of a variable's values before its latest."""
        latest, *older = (self.timeline.vertices[i] for i in islice(members(mask), _LONGEST_WINDOW))
        whole = latest.step is not None and self.depth <= latest.step == mask.bit_count() - 1
        for vertex in older[: self.depth - 1] if whole else older:
            lag = step - (vertex.step or 0)
            terms.add((name, lag), self.lines(vertex, step), Family.HISTORY)
        if whole and latest.step:
            terms.add((name, "first"), self.lines(Vertex(name, 0), step), Family.HISTORY)
            terms.add((name, "means"), self._summary(name, latest.step - 1, step), Family.HISTORY)

    def __call__(self, mask: int, step: int, hints: Sequence[np.ndarray] = ()) -> Features:
        """`hints` are further lines, which must be functions of those vertices."""
        sets, terms = self.sets, _Terms(len(self.sets.visits[step]))
        for k, hint in enumerate(hints):
            terms.add(k, hint[None], Family.LINE)
        latest, lines = {}, {}
        for name in sorted(sets.variables, key=lambda v: not sets.variables[v].varies):
            if own := mask & self.timeline.series.get(name, 0):
                vertex = self.timeline.vertices[i := own.bit_length() - 1]
                label = name, None if vertex.step is None else step - vertex.step
                values = sets.values(vertex, step)
                latest[i] = self.shapes[name], label, values, self.shapes[name].lines(values)
                lines[i] = terms.add(label, latest[i][3], Family.LINE)
                if (filled := sets.variables[name].filled) is not None:
                    terms.add(
                        (label, "missing"), filled[sets.index(vertex, step)][None], Family.LINE
                    )
                self._history(name, own, step, terms)
        room = len(terms.names) + self.budget
        treated = [i for i in latest if latest[i][1][0] in sets.treated]
        pairs = list(islice(_effects(lines, treated), self.budget // 2 + 1))
        curves = {}
        for i, (shape, label, values, line) in latest.items():
            block = shape.curves(values, line)
            fits = len(terms.names) + len(block) + len(pairs) <= room
            curves[i] = terms.add(label, block[: len(block) * fits], Family.CURVE)
        more = _products(lines, curves, treated)
        pairs += islice(more, max(room - len(terms.names) - len(pairs), 0))
        return _finished(terms, pairs, {i: latest[i][0] for i in latest}, lines, curves)


Pair = tuple[int, int, Family]


def _span(rows: slice) -> range:
    return range(rows.start, rows.stop)


def _effects(lines: Mapping[int, slice], treated: list[int]) -> Iterator[Pair]:
    for i, j in combinations(lines, 2):
        if i in treated or j in treated:
            yield from ((a, b, Family.EFFECT) for a, b in product(_span(lines[i]), _span(lines[j])))


def _products(
    lines: Mapping[int, slice], curves: Mapping[int, slice], treated: list[int]
) -> Iterator[Pair]:
    """Of two variables; then of each treatment with the others' curves."""
    others = [i for i in lines if i not in treated]
    spans = [(lines[i], lines[j]) for i, j in combinations(others, 2)]
    spans += [(lines[i], curves[j]) for j in others for i in treated]
    for first, second in spans:
        yield from ((a, b, Family.PRODUCT) for a, b in product(_span(first), _span(second)))


def _finished(
    terms: _Terms,
    pairs: list[Pair],
    shapes: Mapping[int, Shape],
    lines: Mapping[int, slice],
    curves: Mapping[int, slice],
) -> Features:
    count = len(terms.names)
    x = np.empty((count + len(pairs), terms.blocks[0].shape[1]))
    np.concatenate(terms.blocks, out=x[:count])
    for k, (a, b, _) in enumerate(pairs):
        np.multiply(x[a], x[b], out=x[count + k])
    return Features(
        shapes,
        {i: (lines[i], curves[i]) for i in lines},
        (*terms.names, *((terms.names[a], terms.names[b]) for a, b, _ in pairs)),
        np.array([*terms.families, *(family for *_, family in pairs)]),
        np.array([pair[:2] for pair in pairs], int).reshape(-1, 2),
        x,
    )
