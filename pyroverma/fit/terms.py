"""The terms of the default learner: functions of one column, and their products."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

Values = Sequence[np.ndarray]  # by column
_BUMPS, _BUMP_WIDTH = np.linspace(-2.4, 2.4, 9), 0.7  # on the scale of normal scores
_RANKS = np.array([0.001, 0.01, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.99, 0.999])
_SCORES = special.ndtri(_RANKS)
_MOST_INDICATORS = 30  # a column with so few values may be codes, so each gets a term


class Input(NamedTuple):
    """A column of codes has `levels`, which may be `ordered`. A `link`'s effect is the point."""

    levels: int = 0
    ordered: bool = False
    link: bool = False


class Family(IntEnum):
    """Terms of one family borrow strength for their penalties. Links are hardly penalised."""

    LINK = 0
    MAIN = 1
    SQUARE = 2
    CURVE = 3
    MODIFIER = 4
    FOUND = 5


class Shape(Enum):
    LEVELS = auto()
    STEP = auto()
    LINE = auto()
    SQUARE = auto()
    CURVE = auto()


def _functions(shape: Shape, knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(function, point)."""
    if shape is Shape.LEVELS:
        return (x == knots[:, None]).astype(np.float64)
    if shape is Shape.STEP:
        return (x > knots[:, None]).astype(np.float64)
    if shape is Shape.CURVE:
        score, found = np.interp(x, *knots), np.empty((1 + len(_BUMPS), len(x)))
        found[0] = 0.5 * score
        bumps = np.square(np.subtract(score, _BUMPS[:, None], out=found[1:]), out=found[1:])
        np.exp(np.multiply(bumps, -0.5 / _BUMP_WIDTH**2, out=bumps), out=bumps)
        return found
    held = np.minimum(np.maximum(x, knots[0]), knots[1])[None]
    return held if shape is Shape.LINE else np.square(held - knots[2])


@dataclass(frozen=True, eq=False)
class Piece:
    """Functions of one column, on a new first axis."""

    column: int
    shape: Shape
    knots: np.ndarray
    center: np.ndarray  # (function, 1)
    scale: float = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        found = _functions(self.shape, self.knots, x.ravel())
        found -= self.center
        if self.scale != 1:
            found /= self.scale
        return found.reshape(len(found), *x.shape)


@dataclass(frozen=True)
class Term:
    """The products of its pieces' functions."""

    pieces: tuple[Piece, ...]
    family: Family

    @cached_property
    def width(self) -> int:
        return math.prod(len(piece.center) for piece in self.pieces)


def evaluate(
    terms: Sequence[Term], values: Values, done: dict[Piece, np.ndarray] | None = None
) -> Iterator[np.ndarray]:
    """Each term's (function, …) values. `done` keeps those of the pieces."""
    done = {} if done is None else done
    for term in terms:
        found = None
        for piece in term.pieces:
            if (own := done.get(piece)) is None:
                own = done[piece] = piece(values[piece.column])
            if found is not None:
                own = found[:, None] * own[None]
                own = own.reshape(-1, *own.shape[2:])
            found = own
        assert found is not None
        yield found


class Pool:
    """What the terms are drawn from, with knots from the rows in `values` and from no others.

    `plain` pieces and `shapes` have one function each. For a `logit`, no line is followed into a
    long tail, where one row would get wild odds.
    """

    def __init__(self, inputs: Sequence[Input], values: Values, logit: bool = False) -> None:
        self.logit = logit
        self.values, self.done = values, dict[Piece, np.ndarray]()
        self.mains, self.curves = list[Term](), dict[int, list[Term]]()
        self.plain, self.shapes, self.tame = list[Piece](), list[Piece](), dict[int, Piece]()
        for j, one in enumerate(inputs):
            family = Family.LINK if one.link and one.levels <= _MOST_INDICATORS else Family.MAIN
            if one.levels:
                self._add_codes(j, one, family)
            else:
                self._add_numbers(j, family)
        self.modifiers = self._modifiers(inputs)

    def piece(self, column: int, shape: Shape, knots: Sequence[object] | np.ndarray) -> Piece:
        """Centred on these rows, and for a line or a square standardised."""
        knots = np.asarray(knots, np.float64)
        found, scale = _functions(shape, knots, self.values[column]), 1.0
        center = found.sum(1, keepdims=True) / found.shape[1]
        found -= center
        if shape in (Shape.LINE, Shape.SQUARE):
            scale = math.sqrt(found[0] @ found[0] / found.shape[1]) or 1.0
            found /= scale
        piece = Piece(column, shape, knots, center, scale)
        self.done[piece] = found
        return piece

    def matrix(self, terms: Sequence[Term], dtype: type = np.float64) -> np.ndarray:
        """(function, row)."""
        parts = [np.empty((0, len(self.values[0]))), *evaluate(terms, self.values, self.done)]
        return np.concatenate(parts, dtype=dtype)

    def _add_codes(self, j: int, one: Input, family: Family) -> None:
        levels = np.arange(int(one.levels == 2), one.levels)
        self.tame[j] = self.piece(j, Shape.LEVELS, levels)
        self.mains.append(Term((self.tame[j],), family))
        self.plain += [self.piece(j, Shape.LEVELS, [k]) for k in levels[:_MOST_INDICATORS]]
        if one.levels > 2 and one.ordered:  # a count or a score may act as a trend
            self.plain.append(self.piece(j, Shape.LINE, [0, one.levels]))
            self.mains.append(Term((self.plain[-1],), family))

    def _add_numbers(self, j: int, family: Family) -> None:
        x = np.sort(self.values[j])
        low, high = x[0], x[-1]
        if low == high:
            return
        q = np.interp(_RANKS * (len(x) - 1), np.arange(len(x)), x)
        reach = (high - low) / 2  # beyond which a line is no longer followed
        span = np.array([low - reach, high + reach])
        if self.logit:  # as far as a normal column with these deciles goes: nearly four deviations
            deciles, median = q[[3, 7]], q[5]
            span = np.where(deciles == median, span, median + 3 * (deciles - median))
        self.mains.append(Term((self.piece(j, Shape.LINE, span),), family))
        self.tame[j] = self.piece(j, Shape.LINE, (q[1], q[-2]) if q[1] < q[-2] else (low, high))
        square = self.piece(j, Shape.SQUARE, [q[0], q[-1], x.sum() / len(x)])
        tied = q[:, None] == q
        curve = self.piece(j, Shape.CURVE, [q, tied @ _SCORES / tied.sum(1)])
        self.curves[j] = [Term((square,), Family.SQUARE), Term((curve,), Family.CURVE)]
        ends = np.append(np.flatnonzero(x[1:] > x[:-1]), len(x) - 1)
        if len(ends) > _MOST_INDICATORS:
            ends = ends[ends - np.append(-1, ends[:-1]) > max(len(x) / 12, 4)]
        if len(ends):
            self.curves[j].append(Term((self.piece(j, Shape.LEVELS, x[ends]),), Family.CURVE))
        self.plain.append(self.tame[j])
        self.shapes.append(square)
        self.shapes += [self.piece(j, Shape.STEP, [t]) for t in sorted({*q[4:7]}) if t < high]

    def _modifiers(self, inputs: Sequence[Input]) -> list[Term]:
        """The last few links, times every other column."""
        links = [j for j in self.tame if inputs[j].link][::-1]
        pairs = dict.fromkeys(
            (min(a, b), max(a, b)) for a in links[:4] for b in (*links, *self.tame) if a != b
        )
        found = [Term((self.tame[a], self.tame[b]), Family.MODIFIER) for a, b in pairs]
        crossed = [(j, inputs[j].levels) for j in links if inputs[j].levels][:4]
        if len(crossed) > 2 and math.prod(size for _, size in crossed) <= 32:
            cells = (Piece(j, Shape.LEVELS, np.arange(k), np.zeros((k, 1))) for j, k in crossed)
            found.insert(0, Term(tuple(cells), Family.CURVE))
        return found
