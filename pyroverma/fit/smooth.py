"""The default learner: penalised lines, curves, steps and products, then trees if they help.

It is a scikit-learn estimator. Its knots, terms and penalties all come from the rows given to
`fit`, so that cross-fitting it leaves nothing chosen with a row in view.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from pyroverma.fit import search, trees
from pyroverma.fit.clustering import Clustering
from pyroverma.fit.ridge import BLOCK, Ridge
from pyroverma.fit.terms import Family, Input, Pool, Term, Values, evaluate

_TUNING_ROWS = 20_000  # more change the terms little
_ROUNDS = 4


@dataclass(frozen=True)
class Points:
    """Columns that broadcast to `shape`, so that a term is evaluated only where it varies."""

    values: Values
    shape: tuple[int, ...]

    @staticmethod
    def of(x: Any) -> "Points":
        if isinstance(x, Points):
            return x
        return Points(list(np.ascontiguousarray(np.asarray(x, np.float64).T)), (len(x),))

    def __len__(self) -> int:
        return math.prod(self.shape)

    def take(self, rows: Any) -> "Points":
        """Along the first axis."""
        length = len(np.arange(self.shape[0])[rows])
        return Points(
            [v[rows] if len(v) > 1 else v for v in self.values], (length, *self.shape[1:])
        )


@dataclass(frozen=True)
class _Surface:
    """A fitted linear predictor. `picked` are the kinds of term that explain something."""

    terms: Sequence[Term]
    beta: np.ndarray  # (function, output)
    picked: frozenset[str]
    boosted: trees.Boosted | None = None

    def __call__(self, x: Points) -> np.ndarray:
        """(point, output)."""
        total = np.empty((self.beta.shape[1], *x.shape))
        for start in range(0, x.shape[0], BLOCK):
            rows = slice(start, start + BLOCK)
            total[:, rows] = self._linear(x.take(rows))
        if self.boosted is not None:
            total += self.boosted(x.values)
        return total.reshape(len(total), -1).T

    def _linear(self, x: Points) -> np.ndarray:
        alike: dict[tuple[int, ...], tuple[list[np.ndarray], list[int]]] = {}
        at = 1
        for part in evaluate(self.terms, x.values):
            parts, places = alike.setdefault(part.shape[1:], ([], []))
            parts.append(part)
            places += range(at, at := at + len(part))
        total = self.beta[0].reshape(-1, *[1] * len(x.shape))
        for shape in sorted(alike, key=math.prod):
            parts, places = alike[shape]
            found = self.beta[places].T @ np.concatenate(parts).reshape(len(places), -1)
            total = total + found.reshape(-1, *shape)
        return total


class Smooth(BaseEstimator):
    """`inputs` describe the columns, which otherwise are all numbers. `boost` allows trees."""

    def __init__(self, inputs: Sequence[Input] | None = None, boost: bool = True) -> None:
        self.inputs, self.boost = inputs, boost

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.inputs, self.boost)

    def _surface(self, logit: bool, x: Points, y: np.ndarray, weight: Any, groups: Any) -> _Surface:
        """For (output, row) responses."""
        weight = np.ones(len(x)) if weight is None else np.asarray(weight, np.float64)
        weight = weight * weight.sum() / (weight @ weight)  # to Kish's effective number
        if groups is not None:
            order = np.argsort(groups := np.asarray(groups), kind="stable")
            x, y, weight, groups = x.take(order), y[:, order], weight[order], groups[order]
        some: Any = slice(None)
        if len(x) > _TUNING_ROWS:
            some = np.sort(np.random.default_rng(0).permutation(len(x))[:_TUNING_ROWS])
        pool = Pool(self.inputs or [Input()] * len(x.values), x.take(some).values, logit)
        clustering = Clustering.of(None if groups is None else groups[some], weight[some])
        ridge = Ridge(logit, y[:, some], weight[some], clustering)
        effects = _choose_terms(ridge, pool) if pool.mains else {}
        if len(x) > _TUNING_ROWS:
            whole = Clustering.of(groups, weight)
            whole.correlation = clustering.correlation
            ridge.use(_design(ridge.terms, x), y, weight, whole)
        ridge.converge()
        used = [term for term, freedom in zip(ridge.terms, ridge.freedom) if freedom > 0.5]
        boosted = _boosted(ridge, used, x.values, effects) if self.boost else None
        picked = [_kind(term) for term in used if term.family > Family.MAIN]
        picked += ["boosted trees"] * (boosted is not None)
        return _Surface(ridge.terms, ridge.beta, frozenset(picked), boosted)


class SmoothRegressor(RegressorMixin, Smooth):
    """Weights are relative. Rows of one of the `groups` are not taken as independent.

    >>> x = np.linspace(-2, 2, 200)[:, None]
    >>> SmoothRegressor().fit(x, x[:, 0] ** 2).predict([[1.5]]).round(2)
    array([2.25])
    """

    def fit(self, x: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        y = np.asarray(y, np.float64)
        outputs = np.ascontiguousarray(y.reshape(len(y), -1).T)
        self.shape_ = y.shape[1:]
        self.surfaces_ = [self._surface(False, Points.of(x), outputs, sample_weight, groups)]
        return self

    def predict(self, x: Any) -> np.ndarray:
        return self.surfaces_[0](Points.of(x)).reshape(-1, *self.shape_)


class SmoothClassifier(ClassifierMixin, Smooth):
    """Fits the log-odds of stopping at each level, having reached it."""

    def fit(self, x: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.surfaces_, points = [], Points.of(x)
        for level in range(len(self.classes_) - 1):
            rows = codes >= level
            weight, group = (
                v if v is None else np.asarray(v)[rows] for v in (sample_weight, groups)
            )
            stopped = (codes[None, rows] == level).astype(np.float64)
            self.surfaces_.append(self._surface(True, points.take(rows), stopped, weight, group))
        return self

    def predict_proba(self, x: Any) -> np.ndarray:
        points = Points.of(x)
        found = np.ones((len(self.classes_), len(points)))
        for level, surface in enumerate(self.surfaces_):
            logit = surface(points)[:, 0]
            found[level + 1] = found[level] * special.expit(-logit)
            found[level] *= special.expit(logit)
        return found.T

    def predict(self, x: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(1)]


def _choose_terms(ridge: Ridge, pool: Pool) -> dict[int, float]:
    """Extend the fit by what the data call for. Gives each column's design effect."""
    logit, clustering = ridge.logit, ridge.clustering
    ridge.extend(pool.mains, pool.matrix(pool.mains))
    ridge.tune(2)
    if clustering.others:
        clustering.learn(ridge.working()[0], 1 + float(ridge.freedom @ ridge.shares))
        ridge.tune(2)
    effects, rows = search.column_effects(pool, clustering), len(ridge.weight)
    if logit:  # a rare outcome has only as much to teach as it has cases
        rows = min(rows, 5 * int(min(ridge.y.sum(), rows - ridge.y.sum())))
    scores = ridge.scores()
    jumps = search.steps(pool, effects, *scores, logit)
    terms = search.strongest_curves(pool, effects, *scores, min(max(rows // 60, 3), 12))
    terms += [Term((jump,), Family.FOUND) for jump in jumps]
    room = np.cumsum([term.width for term in pool.modifiers]) <= min(max(rows // 10, 8), 60)
    terms += pool.modifiers[: room.sum()]
    ridge.extend(terms, pool.matrix(terms))
    ridge.tune(3 if logit else 6)
    products = search.Search(pool, jumps, ridge.terms, clustering)
    for _ in range(_ROUNDS):
        if len(ridge.beta) > rows / 3 or not (terms := products.more(*ridge.scores())):
            break
        ridge.extend(terms, pool.matrix(terms))
        ridge.tune(2 if logit else 3)
    return effects


def _design(terms: Sequence[Term], x: Points) -> np.ndarray:
    found = np.ones((1 + sum(term.width for term in terms), len(x)))
    for start in range(0, len(x) if terms else 0, BLOCK):
        rows = slice(start, start + BLOCK)
        np.concatenate(list(evaluate(terms, x.take(rows).values)), out=found[1:, rows])
    return found


def _boosted(
    ridge: Ridge, used: Sequence[Term], values: Values, effects: dict[int, float]
) -> trees.Boosted | None:
    """Trees are checked on rows, so they get no column by which to recognise a cluster."""
    columns = [j for j, effect in effects.items() if effect < 2]
    pairs = {
        pair
        for term in used
        for pair in combinations(sorted({p.column for p in term.pieces}.intersection(columns)), 2)
    }
    if not pairs:
        return None
    (residual, variance), weight = ridge.working(), ridge.weight
    if not trees.worthwhile(values, pairs, residual, weight):
        return None
    if ridge.logit:
        variance = variance.clip(0.02)
        residual, weight = residual / variance, weight * variance[0]
    return trees.Boosted.fit(values, columns, residual, weight)


def _kind(term: Term) -> str:
    if len(term.pieces) > 1:
        return "products"
    return "steps" if term.family is Family.FOUND else "curves"
