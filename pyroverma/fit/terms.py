"""The terms of the default learner, and the search for those that the data call for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import special

from pyroverma.read.schema import Column

Values = Mapping[str, np.ndarray]
_BUMPS, _BUMP_WIDTH = np.linspace(-2.4, 2.4, 9), 0.7  # on the scale of normal scores
_RANKS = np.array([0.001, 0.01, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.99, 0.999])
_MOST_INDICATORS = 30  # a column with so few values may be codes, so each gets a term
_MOST_NEW, _MOST_FACTORS = 16, 3
_LEAST_SUPPORT = 8  # rows on which a found term must vary
_JUMP, _JUMP_IN_A_DIVISOR = 6.0, 11.0  # the largest χ² over all the places in one column


class Family(IntEnum):
    """Terms of one family borrow strength for their penalties. Links are hardly penalised."""

    LINK = 0
    MAIN = 1
    SQUARE = 2
    CURVE = 3
    MODIFIER = 4
    FOUND = 5


@dataclass(frozen=True, eq=False)
class Piece:
    """Functions of one column, on a new last axis."""

    name: str
    shape: str
    knots: np.ndarray
    center: np.ndarray | float = 0.0
    scale: float = 1.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = x[..., None]
        if self.shape == "levels":
            found = x == self.knots
        elif self.shape == "step":
            found = x > self.knots
        elif self.shape == "curve":
            score = np.interp(x, *self.knots)
            bumps = (score - _BUMPS) * (1 / _BUMP_WIDTH)
            np.exp(np.multiply(bumps, -0.5 * bumps, out=bumps), out=bumps)
            found = np.concatenate([0.5 * score, bumps], -1)
        elif self.shape == "square":
            low, high, mean, sd = self.knots
            found = ((x.clip(low, high) - mean) / sd) ** 2
        else:
            found = x.clip(*self.knots)
        return (found - self.center) / self.scale


def _piece(
    name: str, shape: str, knots: Sequence[object] | np.ndarray, x: np.ndarray, scaled: bool = True
) -> Piece:
    raw = Piece(name, shape, np.asarray(knots))(x)
    scale = float(raw.std()) if scaled else 1.0
    return Piece(name, shape, np.asarray(knots), raw.mean(0), scale or 1.0)


@dataclass(frozen=True)
class Term:
    """The products of its pieces' functions."""

    pieces: tuple[Piece, ...]
    family: Family


def evaluate(terms: Sequence[Term], values: Values) -> Iterator[np.ndarray]:
    done: dict[Piece, np.ndarray] = {}
    for term in terms:
        found = None
        for piece in term.pieces:
            if piece not in done:
                done[piece] = piece(values[piece.name])
            own = done[piece]
            if found is not None:
                own = found[..., :, None] * own[..., None, :]
                own = own.reshape(*own.shape[:-2], -1)
            found = own
        assert found is not None
        yield found


@dataclass(frozen=True)
class Pool:
    """What the terms are drawn from. `simple` pieces have one function each."""

    mains: list[Term]
    curves: dict[str, list[Term]]
    modifiers: list[Term]
    plain: list[Piece]
    shapes: list[Piece]

    @staticmethod
    def of(inputs: Sequence[Column], links: Sequence[Column], values: Values) -> "Pool":
        pool, tame = Pool([], {}, [], [], []), {}
        for column in inputs:
            name, x = (
                column.name,
                values[column.name][:: max(1, len(values[column.name]) // 20_000)],
            )
            family = (
                Family.LINK if column in links and column.size <= _MOST_INDICATORS else Family.MAIN
            )
            if column.discrete:
                levels = np.arange(int(column.size == 2), column.size)
                tame[name] = _piece(name, "levels", levels, x, scaled=False)
                pool.mains.append(Term((tame[name],), family))
                pool.plain.extend(
                    _piece(name, "levels", [k], x, False) for k in levels[:_MOST_INDICATORS]
                )
                numbers = column.numbers()
                if column.size > 2 and numbers is not None:  # a count or a score may act as a trend
                    pool.mains.append(Term((_piece(name, "line", [0, column.size], x),), family))
                    pool.plain.append(pool.mains[-1].pieces[0])
                continue
            q = np.quantile(x, _RANKS)
            low, high = x.min(), x.max()
            if low == high:
                continue
            reach = (high - low) / 2  # beyond which a line is no longer followed
            pool.mains.append(Term((_piece(name, "line", [low - reach, high + reach], x),), family))
            ends = (q[1], q[-2]) if q[1] < q[-2] else (low, high)
            tame[name] = _piece(name, "line", ends, x)
            square = _piece(name, "square", [q[0], q[-1], x.mean(), x.std()], x)
            knots, place = np.unique(q, return_inverse=True)
            scores = np.bincount(place, special.ndtri(_RANKS)) / np.bincount(place)
            curve = _piece(name, "curve", [knots, scores], x, scaled=False)
            pool.curves[name] = [Term((square,), Family.SQUARE), Term((curve,), Family.CURVE)]
            distinct, counts = np.unique(x, return_counts=True)
            heaps = (
                distinct
                if len(distinct) <= _MOST_INDICATORS
                else distinct[counts > max(len(x) / 12, 4)]
            )
            if len(heaps):
                pool.curves[name].append(
                    Term((_piece(name, "levels", heaps, x, False),), Family.CURVE)
                )
            pool.plain.append(tame[name])
            pool.shapes.append(square)
            pool.shapes.extend(
                _piece(name, "step", [t], x, False) for t in np.unique(q[4:7]) if t < high
            )
        ordered = [c for c in (*links[::-1], *inputs) if c.name in tame]
        pairs = dict.fromkeys(
            tuple(sorted((a.name, b.name)))
            for a in links[::-1][:4]
            for b in ordered
            if a != b and a.name in tame
        )
        pool.modifiers.extend(Term((tame[a], tame[b]), Family.MODIFIER) for a, b in pairs)
        crossed = [c for c in links if c.discrete and c.name in tame][-4:]
        if len(crossed) > 2 and np.prod([c.size for c in crossed]) <= 32:
            cells = tuple(Piece(c.name, "levels", np.arange(c.size)) for c in crossed)
            pool.modifiers.insert(0, Term(cells, Family.CURVE))
        return pool


def width(term: Term) -> int:
    return int(
        np.prod([np.size(p.center) if np.ndim(p.center) else len(p.knots) for p in term.pieces])
    )


def strongest_curves(
    pool: Pool, values: Values, score: np.ndarray, noise: np.ndarray, most: int
) -> list[Term]:
    """Every curve if there is room for `most` columns' worth, and else those with most to explain.

    `score`, (row, output), is each weighted residual, and `noise` its variance.
    """
    if len(pool.curves) <= most:
        return [term for terms in pool.curves.values() for term in terms]
    evidence = {}
    for name, terms in pool.curves.items():
        x = np.concatenate(list(evaluate(terms[:2], values)), -1)
        spread, level = noise.mean(1), noise.sum(0) / noise.mean(1).sum()
        gram = (x.T * spread) @ x
        gram += 1e-3 * np.trace(gram) / len(gram) * np.eye(len(gram))
        pull = x.T @ score
        whole = ((pull * np.linalg.solve(gram, pull)).sum(0) / level).max()
        # On the scale of a χ² with one degree of freedom: the square alone, or the whole curve.
        evidence[name] = max((pull[0] ** 2 / gram[0, 0] / level).max(), (whole - 8) / 2)
    best = sorted(evidence, key=evidence.__getitem__, reverse=True)[:most]
    return [term for name in best if evidence[name] > 4 for term in pool.curves[name]]


def steps(
    pool: Pool, values: Values, score: np.ndarray, noise: np.ndarray, divides: bool
) -> list[Piece]:
    """The best place for a jump in each continuous column, where the residuals clearly show one.

    A fit that `divides` needs more evidence, as a chance jump in a tail becomes a huge weight.
    """
    least = _JUMP_IN_A_DIVISOR if divides else _JUMP
    found, rows = [], len(score)
    for name in pool.curves:
        order = np.argsort(values[name], kind="stable")
        x = values[name][order]
        below, spread = np.cumsum(score[order] - score.mean(0), 0), np.cumsum(noise[order], 0)
        evidence = (below**2 / (spread * (1 - spread / spread[-1]) + 1e-300)).max(1)[:-1]
        evidence *= x[1:] > x[:-1]
        evidence[: 2 * _LEAST_SUPPORT] = evidence[rows - 2 * _LEAST_SUPPORT :] = 0
        if evidence.max(initial=0) > least + 2 * np.log(len(pool.curves)):
            at = int(evidence.argmax())
            found.append(_piece(name, "step", [(x[at] + x[at + 1]) / 2], x, scaled=False))
    return found


class Search:
    """Finds products of pieces that the residuals are correlated with, by one matrix product."""

    def __init__(
        self, pool: Pool, jumps: list[Piece], values: Values, present: Sequence[Term]
    ) -> None:
        self.values = values
        self.left: list[tuple[Piece, ...]] = [(piece,) for piece in pool.plain + jumps]
        self.right = pool.plain + jumps + pool.shapes
        self.seen = {
            frozenset(term.pieces) for term in present if term.family is not Family.MODIFIER
        }
        self.y = self._matrix([(piece,) for piece in self.right])
        self.x = self.y[:, : len(self.left)]

    def _matrix(self, products: Sequence[tuple[Piece, ...]]) -> np.ndarray:
        columns = evaluate([Term(pieces, Family.FOUND) for pieces in products], self.values)
        return np.concatenate([c.astype(np.float32) for c in columns], -1)

    def more(self, score: np.ndarray, noise: np.ndarray) -> list[Term]:
        evidence = np.zeros((self.x.shape[1], self.y.shape[1]), np.float32)
        squares = self.y**2
        for pull, spread in zip(score.T.astype(np.float32), noise.T.astype(np.float32)):
            z = (self.x.T * pull) @ self.y
            evidence = np.maximum(evidence, z**2 / ((self.x.T**2 * spread) @ squares + 1e-30))
        threshold = 2 * np.log(evidence.size) - 1  # about the largest that chance gives
        found: dict[frozenset[str], Term] = {}
        places = np.argwhere(evidence > max(threshold, 6))
        for i, j in sorted(places.tolist(), key=lambda ij: -evidence[ij[0], ij[1]]):
            pieces = (*self.left[i], self.right[j])
            names = frozenset(piece.name for piece in pieces)
            if (
                len(names) == len(pieces)
                and names not in found
                and frozenset(pieces) not in self.seen
            ):
                found[names] = Term(pieces, Family.FOUND)
                self.seen.add(frozenset(pieces))
                if len(found) == _MOST_NEW:
                    break
        if grown := [t.pieces for t in found.values() if len(t.pieces) < _MOST_FACTORS]:
            self.left += grown
            self.x = np.concatenate([self.x, self._matrix(grown)], 1)
        return list(found.values())
