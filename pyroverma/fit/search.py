"""The search for the curves, steps and products that a fit's residuals call for.

`score`, (output, row), is each weighted residual, and `noise` its variance. Evidence is a χ², over
the design effect of the term.
"""

from collections.abc import Sequence

import numpy as np

from pyroverma.fit.clustering import Clustering
from pyroverma.fit.terms import Family, Piece, Pool, Shape, Term

_MOST_NEW, _MOST_FACTORS = 16, 3
_LEAST_SUPPORT = 16  # rows on each side of a jump
_JUMP, _JUMP_IN_A_DIVISOR = 6.0, 11.0  # the largest χ² over all the places in one column


def column_effects(pool: Pool, clustering: Clustering) -> dict[int, float]:
    shares = clustering.shares(list(pool.tame.values()), pool.done)
    return dict(zip(pool.tame, clustering.effect(shares)))


def strongest_curves(
    pool: Pool, effects: dict[int, float], score: np.ndarray, noise: np.ndarray, most: int
) -> list[Term]:
    """Every curve if there is room for `most` columns' worth, or else the most telling."""
    if len(pool.curves) <= most:
        return [term for terms in pool.curves.values() for term in terms]
    spread, evidence = noise.mean(0), {}
    level = noise.sum(1) / spread.sum()
    for j, terms in pool.curves.items():
        x = pool.matrix(terms[:2])
        gram, pull = (x * spread) @ x.T, x @ score.T
        gram.flat[:: len(gram) + 1] += 1e-3 * gram.trace() / len(gram) + 1e-300
        whole = ((pull * np.linalg.solve(gram, pull)).sum(0) / level).max() / effects[j]
        # On the scale of a χ² with one degree of freedom: the square alone, or the whole curve.
        evidence[j] = max((pull[0] ** 2 / gram[0, 0] / level).max() / effects[j], (whole - 8) / 2)
    best = sorted(evidence, key=evidence.__getitem__, reverse=True)[:most]
    return [term for j in best if evidence[j] > 4 for term in pool.curves[j]]


def steps(
    pool: Pool, effects: dict[int, float], score: np.ndarray, noise: np.ndarray, divides: bool
) -> list[Piece]:
    """The best place for a jump in each continuous column, where the residuals clearly show one.

    A fit that `divides` needs more evidence, as a chance jump in a tail becomes a huge weight.
    """
    least = (_JUMP_IN_A_DIVISOR if divides else _JUMP) + 2 * np.log(max(len(pool.curves), 1))
    found, score = [], score - score.mean(1, keepdims=True)
    for j in pool.curves:
        order = np.argsort(pool.values[j])
        x = pool.values[j][order]
        below, spread = score.take(order, 1).cumsum(1), noise.take(order, 1).cumsum(1)
        evidence = (below**2 / (spread * (1 - spread / spread[:, -1:]) + 1e-300)).max(0)[:-1]
        evidence *= x[1:] > x[:-1]
        support = int(_LEAST_SUPPORT * effects[j])
        evidence[:support] = evidence[max(len(x) - support, 0) :] = 0
        if evidence[at := int(evidence.argmax())] > least * effects[j]:
            found.append(pool.piece(j, Shape.STEP, [(x[at] + x[at + 1]) / 2]))
    return found


class Search:
    """Finds products of pieces that the residuals are correlated with, by one matrix product."""

    def __init__(
        self, pool: Pool, jumps: list[Piece], present: Sequence[Term], clustering: Clustering
    ) -> None:
        self.pool, self.clustering = pool, clustering
        self.left: list[tuple[Piece, ...]] = [(piece,) for piece in pool.plain + jumps]
        self.right = pool.plain + jumps + pool.shapes
        self.seen = {frozenset(t.pieces) for t in present if t.family is not Family.MODIFIER}
        self.y = np.concatenate([pool.done[piece] for piece in self.right], dtype=np.float32)
        self.x, self.squares = self.y[: len(self.left)], self.y**2

    def _evidence(self, score: np.ndarray, noise: np.ndarray) -> np.ndarray:
        evidence = np.zeros((len(self.x), len(self.y)), np.float32)
        for pull, spread in zip(score.astype(np.float32), noise.astype(np.float32)):
            z = (self.x * pull) @ self.y.T
            evidence = np.maximum(evidence, z**2 / ((self.x**2 * spread) @ self.squares.T + 1e-30))
        if not self.clustering.others:
            return evidence
        shares, done = self.clustering.shares, self.pool.done
        left = [shares(pieces, done).prod() for pieces in self.left]
        return evidence / self.clustering.effect(np.outer(left, shares(self.right, done)))

    def more(self, score: np.ndarray, noise: np.ndarray) -> list[Term]:
        evidence = self._evidence(score, noise)
        threshold = 2 * np.log(evidence.size) - 1  # about the largest that chance gives
        found: dict[frozenset[int], Term] = {}
        places = np.argwhere(evidence > max(threshold, _JUMP))
        for i, j in places[np.argsort(-evidence[tuple(places.T)], kind="stable")].tolist():
            pieces = (*self.left[i], self.right[j])
            columns = frozenset(piece.column for piece in pieces)
            if len(columns) < len(pieces) or columns in found or frozenset(pieces) in self.seen:
                continue
            found[columns] = Term(pieces, Family.FOUND)
            self.seen.add(frozenset(pieces))
            if len(found) == _MOST_NEW:
                break
        if grown := [term for term in found.values() if len(term.pieces) < _MOST_FACTORS]:
            self.left += [term.pieces for term in grown]
            self.x = np.concatenate([self.x, self.pool.matrix(grown, np.float32)])
        return list(found.values())
