"""A regression with a ridge penalty for each term, set by the marginal likelihood.

The updates are MacKay's, so nothing needs a search. scikit-learn's linear models have no penalty
by term, and a search over theirs for each fold costs many times this whole fit.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.linalg import lapack

from pyroverma.errors import warn
from pyroverma.fit.clustering import Clustering
from pyroverma.fit.terms import Family, Term

_MOST_STEPS = 50
_LINK_PENALTY, _START_PENALTY = 0.25, 10.0
# The marginal likelihood keeps a term whose χ² is over 1. A chance term in a probability becomes a
# wild weight, so there a line needs 2, as by Akaike's criterion, and any other term 4.
_LINE_EVIDENCE, _OTHER_EVIDENCE = 2.0, 4.0
BLOCK = 4096  # rows of a design matrix that are built or weighted at once


def _gram(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    total, root = np.zeros((len(x),) * 2), np.sqrt(weight)
    for start in range(0, len(weight), BLOCK):
        part = x[:, start : start + BLOCK] * root[start : start + BLOCK]
        total += part @ part.T
    return total


def _root(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """R, with R'R the inverse of the penalised Gram matrix."""
    matrix = gram.copy()
    matrix.flat[:: len(gram) + 1] += ridge + 1e-11 * gram.diagonal()
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        size, vectors = np.linalg.eigh(matrix)
        return (vectors / np.sqrt(size.clip(1e-12 * size[-1]))).T
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _leading(x: np.ndarray) -> np.ndarray:
    """The two principal components of (output, row) values, from the smaller Gram matrix."""
    if len(x) <= x.shape[1]:
        return np.linalg.eigh(x @ x.T)[1][:, -2:].T @ x
    size, vectors = np.linalg.eigh(x.T @ x)
    return (vectors[:, -2:] * np.sqrt(size[-2:].clip(0))).T


class Ridge:
    """Of (output, row) responses, whose outputs share their penalties. `x` is (function, row)."""

    def __init__(
        self, logit: bool, y: np.ndarray, weight: np.ndarray, clustering: Clustering
    ) -> None:
        self.logit, self.terms = logit, list[Term]()
        self.member, self.family = np.empty(0, np.int64), np.empty(0, np.int64)
        self.freedom: np.ndarray = np.empty(0)  # for each term, as are the next two
        self.penalty = self.shares = np.empty(0)
        self.beta = np.zeros((1, len(y)))  # (function, output)
        if logit:
            self.beta += special.logit((weight @ y[0] + 0.5) / (weight.sum() + 1))
        self.use(np.ones((1, len(weight))), y, weight, clustering)

    def use(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray, clustering: Clustering) -> None:
        """Move to these rows."""
        self.x, self.y, self.weight, self.clustering = x, y, weight, clustering
        self.spread = y.var(1)
        self.gram = np.empty((0, 0)) if self.logit else _gram(x, weight)

    def extend(self, terms: Sequence[Term], x: np.ndarray) -> None:
        widths = np.array([term.width for term in terms], np.int64)
        family = np.array([term.family for term in terms], np.int64)
        self.member = np.append(
            self.member, len(self.terms) + np.repeat(range(len(terms)), widths)
        ).astype(np.int64)
        self.terms, self.family = [*self.terms, *terms], np.append(self.family, family)
        start = np.where(family == Family.LINK, _LINK_PENALTY, _START_PENALTY)
        self.penalty = np.append(self.penalty, start)
        shares = [
            self.clustering.share(x[end - k : end]) for end, k in zip(widths.cumsum(), widths)
        ]
        self.shares = np.append(self.shares, shares)
        self.beta = np.concatenate([self.beta, np.zeros((len(x), len(self.y)))])
        self.x, old = np.concatenate([self.x, x]), len(self.x)
        if not self.logit:
            gram = np.empty((len(self.x),) * 2)
            gram[:old, :old], gram[old:] = self.gram, (x * self.weight) @ self.x.T
            gram[:old, old:] = gram[old:, :old].T
            self.gram = gram

    @property
    def ridge(self) -> np.ndarray:
        """Raising a penalty by the design effect is lowering the rows' weight by as much."""
        penalty = self.penalty * self.clustering.effect(self.shares)
        return np.append(0.05 if self.logit else 1e-8, penalty[self.member])

    def working(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the variance that the model gives them."""
        linear = self.beta.T @ self.x
        if self.logit:
            p = special.expit(linear)
            return self.y - p, p * (1 - p) + 1e-9
        residual = self.y - linear
        spread = residual**2 @ self.weight / self.weight.sum() + 1e-6 * self.spread + 1e-20
        return residual, np.broadcast_to(spread[:, None], residual.shape)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """For a search: the weighted residuals of the leading outputs, and their variances."""
        residual, variance = self.working()
        if len(residual) > 2:
            residual = _leading(residual / np.sqrt(variance))
            variance = residual.var(1, keepdims=True) + 1e-3
        # Half from the model and half from the row, so that one wild row cannot pass for a term.
        return self.weight * residual, self.weight * (variance + residual**2) / 2

    def _newton(self) -> tuple[np.ndarray, float]:
        """One damped step for the logit. Gives the `_root` that it used, and the decrement."""
        ridge, beta, y, weight = self.ridge, self.beta[:, 0], self.y[0], self.weight

        def loss(at: np.ndarray, beta: np.ndarray) -> float:
            softplus = np.maximum(at, 0) + np.log1p(np.exp(-np.abs(at)))
            return float(weight @ (softplus - y * at) + ridge @ beta**2 / 2)

        linear = beta @ self.x
        p = special.expit(linear)
        self.gram = _gram(self.x, weight * (p * (1 - p) + 1e-9))
        root, slope = _root(self.gram, ridge), self.x @ (weight * (y - p)) - ridge * beta
        step = root.T @ (root @ slope)
        before, change, size = loss(linear, beta), step @ self.x, 1.0
        while size > 1e-4 and loss(linear + size * change, beta + size * step) > before + 1e-9:
            size /= 2
        self.beta = (beta + size * step)[:, None]
        return root, float(step @ slope)

    def tune(self, passes: int) -> None:
        """Alternate between the coefficients and the penalties."""
        if not self.logit:
            self._tune_linear(passes)
            return
        for _ in range(passes):
            root = self._newton()[0]
            target = self.gram @ self.beta[:, 0] + self.ridge * self.beta[:, 0]
            self._update(root, self.beta[:, 0] ** 2)
            root = _root(self.gram, self.ridge)
            self._update(root, (root.T @ (root @ target)) ** 2)

    def _tune_linear(self, passes: int) -> None:
        weighted, varies = self.weight * self.y, self.spread > 1e-18
        target, total = self.x @ weighted.T, (weighted * self.y).sum(1)
        for left in range(passes, -1, -1):
            root = _root(self.gram, self.ridge)
            self.beta = root.T @ (root @ target)
            if left:
                unexplained = (total - (self.beta * target).sum(0)).clip(0)
                noise = unexplained / self.weight.sum() + 1e-6 * self.spread + 1e-20
                self._update(root, (self.beta**2 / noise) @ varies / max(varies.sum(), 1))

    def _update(self, root: np.ndarray, squares: np.ndarray) -> None:
        if not self.terms:
            return
        shrunk = self.ridge * np.einsum("ij,ij->j", root, root)
        self.freedom = freedom = np.bincount(self.member, np.maximum(1 - shrunk[1:], 0))
        size = np.bincount(self.member, squares[1:])
        # Each term is drawn toward the typical one of its family, by part of a degree of freedom.
        typical = _medians((size + 1e-9) / (freedom + 1e-4), self.family)
        share = 0.25 * np.minimum(freedom, 1) + 1e-3
        found = ((freedom + share) / (size + share * typical)).clip(1e-4, 1e3 * self.weight.sum())
        held = np.minimum(found, _LINK_PENALTY)
        if self.logit:
            found *= np.where(self.family == Family.MAIN, _LINE_EVIDENCE, _OTHER_EVIDENCE)
        self.penalty = np.where(self.family == Family.LINK, held, found)

    def converge(self) -> None:
        """Fit the coefficients at the present penalties."""
        if not self.logit:
            self._tune_linear(0)
        elif not any(self._newton()[1] < 0.5 for _ in range(_MOST_STEPS)):
            warn(
                "A classifier had not converged, so the estimate may be wrong. Try nuisance='glm'."
            )


def _medians(values: np.ndarray, code: np.ndarray) -> np.ndarray:
    """For each value, the median of those with its code."""
    ordered, size = values[np.lexsort([values, code])], np.bincount(code)
    start, size = (size.cumsum() - size)[code], size[code]
    return (ordered[start + (size - 1) // 2] + ordered[start + size // 2]) / 2
