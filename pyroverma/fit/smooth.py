"""The default learner: penalised lines, curves, steps and products, then trees if they help.

Each term has its own ridge penalty, set by maximising the marginal likelihood (MacKay's updates),
so nothing needs tuning. The terms and penalties are chosen once, and each fold's coefficients
then come from taking its rows out of one Gram matrix. scikit-learn's linear models offer neither,
and a search over their penalties for each fold costs many times the whole fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack
from torch import Tensor

from pyroverma.errors import warn
from pyroverma.fit import terms as library
from pyroverma.fit import trees
from pyroverma.fit.folds import Folds
from pyroverma.fit.terms import Family, Pool, Term, Values
from pyroverma.read.grids import Grid, grid_shape
from pyroverma.read.records import POSITION, Records
from pyroverma.read.schema import Column

_TUNING_ROWS = 30_000  # more change the terms little
_ROUNDS, _MOST_STEPS = 4, 50
_LINK_PENALTY, _START_PENALTY = 0.25, 10.0
_BLOCK = 8192  # rows of a design matrix that are built or weighted at once


class Link(Enum):
    IDENTITY = auto()
    LOGIT = auto()


def _design(terms: Sequence[Term], values: Values, rows: int) -> np.ndarray:
    x = np.ones((rows, 1 + sum(map(library.width, terms))))
    for start in range(0, rows if terms else 0, _BLOCK):
        part = {name: v[start : start + _BLOCK] for name, v in values.items()}
        np.concatenate(list(library.evaluate(terms, part)), -1, out=x[start : start + _BLOCK, 1:])
    return x


def _gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    total = np.zeros((x.shape[1],) * 2)
    for start in range(0, len(x), _BLOCK):
        part = x[start : start + _BLOCK] * np.sqrt(weight[start : start + _BLOCK, None])
        total += part.T @ part
    return total


def _inverse(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    matrix = gram + np.diag(ridge + 1e-11 * gram.diagonal())
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dpotri(factor, lower=True)[0]
    return half + np.tril(half, -1).T


@dataclass
class _Ridge:
    """One penalised regression of (row, output) responses, whose outputs share their penalties."""

    link: Link
    y: np.ndarray
    weight: np.ndarray
    terms: list[Term] = field(default_factory=list)
    penalty: np.ndarray = field(default_factory=lambda: np.empty(0))  # for each term
    freedom: np.ndarray = field(default_factory=lambda: np.empty(0))
    beta: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    x: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def extend(self, terms: Sequence[Term], values: Values) -> None:
        new = _design(terms, values, len(self.y))
        self.x = np.concatenate([self.x, new[:, 1:]], 1) if self.x.size else new
        self.terms += terms
        start = [_LINK_PENALTY if t.family is Family.LINK else _START_PENALTY for t in terms]
        self.penalty = np.append(self.penalty, start)
        grown = np.zeros((self.x.shape[1], self.y.shape[1]))
        grown[: len(self.beta)] = self.beta if self.beta.size else 0
        self.beta = grown

    @property
    def member(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.terms)), list(map(library.width, self.terms)))

    @property
    def ridge(self) -> np.ndarray:
        return np.append(0.05 if self.link is Link.LOGIT else 1e-8, self.penalty[self.member])

    def working(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the variance that the model gives them."""
        if self.link is Link.LOGIT:
            p = special.expit(linear)
            return self.y - p, p * (1 - p) + 1e-9
        residual = self.y - linear
        spread = np.average(residual**2, 0, self.weight) + 1e-6 * self.y.var(0) + 1e-20
        return residual, np.broadcast_to(spread, residual.shape)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """For a search: the weighted residuals of the leading outputs, and their variances."""
        residual, variance = self.working(self.x @ self.beta)
        if residual.shape[1] > 2:
            standard = residual / np.sqrt(variance)
            residual = standard @ np.linalg.eigh(standard.T @ standard)[1][:, -2:]
            variance = np.broadcast_to(residual.var(0) + 1e-3, residual.shape)
        weight = self.weight[:, None]
        # Half from the model and half from the row, so that one wild row cannot pass for a term.
        return weight * residual, weight * (variance + residual**2) / 2

    def newton(self) -> tuple[np.ndarray, np.ndarray, float]:
        """One damped step for the logit. Gives the Gram matrix, its inverse and the decrement."""
        ridge, linear = self.ridge, self.x @ self.beta

        def loss(at: np.ndarray, beta: np.ndarray) -> float:
            return float(
                self.weight @ (np.logaddexp(0, at) - self.y * at)[:, 0]
                + ridge @ beta[:, 0] ** 2 / 2
            )

        residual, variance = self.working(linear)
        gram = _gram(self.x, self.weight * variance[:, 0])
        inverse = _inverse(gram, ridge)
        slope = self.x.T @ (self.weight[:, None] * residual) - ridge[:, None] * self.beta
        step = inverse @ slope
        before, change, size = loss(linear, self.beta), self.x @ step, 1.0
        while size > 1e-4 and loss(linear + size * change, self.beta + size * step) > before + 1e-9:
            size /= 2
        self.beta = self.beta + size * step
        return gram, inverse, float((step * slope).sum())

    def tune(self, passes: int) -> None:
        """Alternate between the coefficients and the penalties."""
        weighted = self.weight[:, None] * self.y
        if self.link is Link.IDENTITY:
            gram, target = _gram(self.x, self.weight), self.x.T @ weighted
            total, floor = (weighted * self.y).sum(0), 1e-6 * self.y.var(0) + 1e-20
        for _ in range(passes):
            if self.link is Link.LOGIT:
                gram, inverse, _ = self.newton()
                target = (gram + np.diag(self.ridge)) @ self.beta
                self._update(inverse, self.beta[:, 0] ** 2)
                inverse = _inverse(gram, self.ridge)
                self._update(inverse, (inverse @ target)[:, 0] ** 2)
                continue
            ridge = self.ridge
            inverse = _inverse(gram, ridge)
            self.beta = inverse @ target
            left = total - (self.beta * target).sum(0)
            varies = self.y.var(0) > 1e-18
            noise = left.clip(0) / self.weight.sum() + floor
            self._update(inverse, (self.beta**2 / noise) @ varies / max(varies.sum(), 1))
        if self.link is Link.IDENTITY:
            self.beta = _inverse(gram, self.ridge) @ target

    def _update(self, inverse: np.ndarray, squares: np.ndarray) -> None:
        ridge = self.ridge
        if not self.terms:
            return
        member, family = self.member, np.array([t.family for t in self.terms])
        freedom = np.bincount(member, (1 - ridge * inverse.diagonal())[1:].clip(0), len(family))
        self.freedom = freedom
        size = np.bincount(member, squares[1:], len(family))
        # Each term is drawn toward the typical one of its family, by part of a degree of freedom.
        typical = np.zeros(len(family))
        for one in set(family.tolist()):
            own = family == one
            typical[own] = np.median((size[own] + 1e-9) / (freedom[own] + 1e-4))
        share = 0.25 * np.minimum(freedom, 1) + 1e-3
        variance = (size + share * typical) / (freedom + share)
        found = (1 / variance).clip(1e-4, 1e3 * self.weight.sum())
        self.penalty = np.where(family == Family.LINK, np.minimum(found, _LINK_PENALTY), found)

    def converge(self) -> np.ndarray:
        """Fit the coefficients at the present penalties, and give the Gram matrix."""
        if self.link is Link.IDENTITY:
            gram = _gram(self.x, self.weight)
            self.beta = _inverse(gram, self.ridge) @ (self.x.T @ (self.weight[:, None] * self.y))
            return gram
        for _ in range(_MOST_STEPS):
            gram, _, decrement = self.newton()
            if decrement < 1e-2:
                return gram
        warn("A classifier had not converged, so the estimate may be wrong. Try nuisance='glm'.")
        return gram

    def without_folds(self, member: np.ndarray, count: int, held: np.ndarray) -> np.ndarray:
        """The coefficients with each fold of each split left out: (split × fold, term, output)."""
        gram, ridge = self.converge(), self.ridge
        linear = self.x @ self.beta
        residual, variance = self.working(linear)
        curvature = held * variance[:, 0] if self.link is Link.LOGIT else held
        slope = self.x.T @ (self.weight[:, None] * residual) - ridge[:, None] * self.beta
        found = []
        for rows in (fold == k for fold in member.T for k in range(count)):
            part = self.x[rows]
            left = gram - _gram(part, curvature[rows]) + np.diag(ridge + 1e-10 * gram.diagonal())
            pull = slope - part.T @ (held[rows, None] * residual[rows])
            _, step, failed = lapack.dposv(left, pull)
            found.append(
                self.beta + (np.linalg.lstsq(left, pull, rcond=None)[0] if failed else step)
            )
        return np.stack(found)


@dataclass(frozen=True)
class SmoothFit:
    """Each row gets the mean of the coefficients that were fitted without it."""

    inputs: tuple[Column, ...]
    terms: tuple[Term, ...]
    coefficients: np.ndarray  # (split × fold, term, output)
    folds: Folds
    boosted: trees.Boosted | None = None

    def __call__(self, grid: Grid) -> Tensor:
        """The linear predictor."""
        shape = np.broadcast_shapes(grid_shape(self.inputs, grid), grid[POSITION].shape)
        member = self.folds.of(grid[POSITION]).numpy()
        values = {c.name: grid[c.name].numpy()[0] for c in self.inputs}
        total = np.empty((*shape[1:], self.coefficients.shape[-1]))
        size = max(1, min(_BLOCK, (1 << 22) // self.coefficients[0].size))
        for start in range(0, shape[1], size):
            rows = slice(start, start + size)
            part = {name: v[rows] if len(v) > 1 else v for name, v in values.items()}
            total[rows] = self._linear(part, member[rows], len(shape) - 2)
        if self.boosted is not None:
            total += self.boosted(values, member[:, 0], total.shape)
        return torch.from_numpy(total)[None]

    def _linear(self, values: Values, member: np.ndarray, rank: int) -> np.ndarray:
        splits, (count, width, outputs) = member.shape[1], self.coefficients.shape
        mixture = np.zeros((len(member), count))
        np.put_along_axis(mixture, member + self.folds.count * np.arange(splits), 1 / splits, 1)
        own = (mixture @ self.coefficients.reshape(count, -1)).reshape(-1, width, outputs)
        alike: dict[tuple[int, ...], list[tuple[np.ndarray, range]]] = {}
        at = 1
        for x in library.evaluate(self.terms, values):
            alike.setdefault(x.shape[:-1], []).append((x, range(at, at := at + x.shape[-1])))
        total = own[:, 0].reshape(-1, *[1] * rank, outputs)
        for shape, parts in sorted(alike.items(), key=lambda item: np.prod(item[0])):
            x = np.concatenate([x for x, _ in parts], -1)
            found = (
                x.reshape(shape[0], -1, x.shape[-1])
                @ own[:, [i for _, span in parts for i in span]]
            )
            total = total + found.reshape(-1, *shape[1:], outputs)
        return total


@dataclass
class Smoother:
    """Fits one response. A refit, as on a resample, keeps the terms and penalties of the first.

    `links` are the inputs whose effect is the point, and so is not shrunk.
    """

    inputs: tuple[Column, ...]
    links: tuple[Column, ...]
    link: Link
    folds: Folds
    boost: bool = True
    _tuned: _Ridge | None = field(default=None, repr=False)
    _trees: int | None = None

    @property
    def picked(self) -> list[str]:
        """The kinds of term that explain something, beyond straight lines."""
        if self._tuned is None:
            return []
        kinds = {Family.SQUARE: "curves", Family.CURVE: "curves", Family.MODIFIER: "products"}
        return [
            kinds.get(term.family, "products" if len(term.pieces) > 1 else "steps")
            for term, used in zip(self._tuned.terms, self._tuned.freedom > 0.5)
            if used and term.family > Family.MAIN
        ] + ["boosted trees"] * bool(self._trees)

    def fit(self, records: Records, response: Tensor) -> SmoothFit:
        y, weight = response.numpy(), records.weight.numpy()
        held = self.folds.held_out(records.weight).numpy()
        unit = (held**2).sum() / held.sum() if len(y) else 1.0  # makes the weights count people
        weight, held = weight / unit, held / unit
        values = {c.name: records.columns[c.name].numpy() for c in self.inputs}
        member = self.folds.of(records.position).numpy()
        if len(y) < 2:
            flat = np.full(
                (member.shape[1] * self.folds.count, 1, y.shape[1]),
                y.sum(0) * (self.link is Link.IDENTITY),
            )
            return SmoothFit(self.inputs, (), flat, self.folds)
        if self._tuned is None:
            self._tuned = self._tune(values, y, weight)
        tuned = self._tuned
        x = tuned.x if len(tuned.x) == len(y) else _design(tuned.terms, values, len(y))
        ridge = _Ridge(self.link, y, weight, tuned.terms, tuned.penalty, beta=tuned.beta, x=x)
        tuned.x = tuned.y = tuned.weight = np.empty((0, 0))
        coefficients = ridge.without_folds(member, self.folds.count, held)
        boosted = None
        if self.boost and self._trees != 0 and self.inputs:
            unseen = np.empty_like(y)
            for k in range(self.folds.count):
                unseen[member[:, 0] == k] = x[member[:, 0] == k] @ coefficients[k]
            residual, variance = ridge.working(unseen)
            if self.link is Link.LOGIT:
                variance = variance.clip(0.02)
                residual, weight = residual / variance, weight * variance[:, 0]
            if self._trees is None:
                self._trees = trees.worthwhile(values, residual, weight)
            if self._trees:
                boosted = trees.Boosted.fit(
                    values, residual, weight, member[:, 0], self.folds.count, self._trees
                )
        return SmoothFit(self.inputs, tuple(tuned.terms), coefficients, self.folds, boosted)

    def _tune(self, values: Values, y: np.ndarray, weight: np.ndarray) -> _Ridge:
        if len(y) > _TUNING_ROWS:
            some = np.random.default_rng(0).permutation(len(y))[:_TUNING_ROWS]
            values, y, weight = {name: v[some] for name, v in values.items()}, y[some], weight[some]
        pool, ridge = Pool.of(self.inputs, self.links, values), _Ridge(self.link, y, weight)
        ridge.extend(pool.mains, values)
        if self.link is Link.LOGIT:
            ridge.beta[0] = special.logit((weight @ y + 0.5) / (weight.sum() + 1))
        ridge.tune(2)
        if not pool.mains:
            return ridge
        # A rare outcome has only as much to teach as it has cases.
        rows = (
            len(y)
            if self.link is Link.IDENTITY
            else min(len(y), 5 * int(min(y.sum(), len(y) - y.sum())))
        )
        scores = ridge.scores()
        jumps = library.steps(pool, values, *scores, self.link is Link.LOGIT)
        curves = library.strongest_curves(pool, values, *scores, int(np.clip(rows // 60, 3, 12)))
        room = np.cumsum(list(map(library.width, pool.modifiers))) <= np.clip(rows // 10, 8, 60)
        modifiers = [term for term, fits in zip(pool.modifiers, room) if fits]
        ridge.extend(
            [*curves, *(Term((jump,), Family.FOUND) for jump in jumps), *modifiers], values
        )
        ridge.tune(3 if self.link is Link.LOGIT else 6)
        search = library.Search(pool, jumps, values, ridge.terms)
        for _ in range(_ROUNDS):
            if len(ridge.beta) > rows / 3 or not (found := search.more(*ridge.scores())):
                break
            ridge.extend(found, values)
            ridge.tune(2 if self.link is Link.LOGIT else 3)
        return ridge
