"""One district's kernel, as a polynomial in the nested model's parameters, and its likelihood.

With O the vertices that are not at their last level, Evans and Richardson give
q(x) = Σ_{O ⊆ C} (−1)^|C ∖ O| Σ_{y: y_O = x_O} Π_{H in the partition of C} θ_H(y_H | x_tail).
The only inequalities are q ≥ 0, which a logarithmic barrier keeps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyroverma.graph import nested
from pyroverma.graph.mixed import MixedGraph

_BARRIERS = (1.0, 0.05, 2e-3, 1e-4, 4e-6, 1e-7)  # in rows for each cell, the last as good as none
_MOST_STEPS = 60
_DENSE = 1 << 17  # entries of a Jacobian, beyond which a sparse one is faster


@dataclass(frozen=True)
class Polynomial:
    """Term t adds `sign[t]` times the parameters `factors[:, t]` to `cell[t]`.

    The last parameter is the constant 1. The cells are those of the family, in the graph's order.
    """

    cell: np.ndarray
    sign: np.ndarray
    factors: np.ndarray
    uniform: np.ndarray  # the parameters of the uniform kernel
    cells: int

    @staticmethod
    @lru_cache(maxsize=16)
    def of(
        graph: MixedGraph, district: frozenset[str], levels: tuple[tuple[str, int], ...]
    ) -> Polynomial:
        """`levels` are those of the district's family, in order."""
        size, tails = dict(levels), nested.tails(graph)
        members = [v for v in size if v in district]
        start, uniform = {}, list[float]()
        for head in (h for h in tails if h <= district):
            start[head] = len(uniform)
            count = math.prod(size[v] - (v in head) for v in head | tails[head])
            uniform += [1 / math.prod(size[v] for v in head)] * count
        grid = dict(zip(size, np.indices(tuple(size.values())).reshape(len(size), -1)))
        terms = []
        for inside in product((False, True), repeat=len(members)):
            chosen = [v for v, used in zip(members, inside) if used]
            at_last = [grid[v] == size[v] - 1 for v in members if v not in chosen]
            cell = np.flatnonzero(
                np.logical_and.reduce([np.ones_like(grid[members[0]], bool), *at_last])
            )
            sign, y = np.ones(len(cell)), dict[str, np.ndarray]()
            for v in chosen:  # at its last level, a vertex is summed over all its others
                last = grid[v][cell] == size[v] - 1
                times = np.where(last, size[v] - 1, 1)
                old = np.repeat(np.arange(len(cell)), times)
                step = np.arange(len(old)) - np.repeat(times.cumsum() - times, times)
                cell, sign = cell[old], np.where(last, -sign, sign)[old]
                y = {u: values[old] for u, values in y.items()} | {
                    v: np.where(last[old], step, grid[v][cell])
                }
            factors = []
            for head in nested.partition(graph, frozenset(chosen)):
                index = np.zeros(len(cell), int)
                for v in (v for v in size if v in head or v in tails[head]):
                    index = index * (size[v] - (v in head)) + (y[v] if v in head else grid[v][cell])
                factors.append(start[head] + index)
            terms.append((cell, sign, factors))
        depth, one = max(len(f) for _, _, f in terms), len(uniform)
        padded = [np.array([*f, *[np.full(len(c), one)] * (depth - len(f))]) for c, _, f in terms]
        cells, signs = (np.concatenate([term[i] for term in terms]) for i in (0, 1))
        return Polynomial(
            cells,
            signs,
            np.concatenate(padded, 1),
            np.array([*uniform, 1.0]),
            math.prod(size.values()),
        )

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, self.sign * theta[self.factors].prod(0), self.cells)

    def _without(self, values: np.ndarray, *skipped: int) -> np.ndarray:
        return math.prod((v for i, v in enumerate(values) if i not in skipped), start=self.sign)

    def jacobian(self, theta: np.ndarray) -> np.ndarray | sparse.csr_array:
        """(cell, parameter), with the constant's column last."""
        values, width = theta[self.factors], len(theta)
        slopes = np.concatenate([self._without(values, i) for i in range(len(values))])
        if self.cells * width <= _DENSE:
            place = (self.cell * width + self.factors).ravel()
            return np.bincount(place, slopes, self.cells * width).reshape(-1, width)
        rows = np.tile(self.cell, len(values))
        return sparse.csr_array((slopes, (rows, self.factors.ravel())), (self.cells, width))

    def curvature(self, theta: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The Hessian of Σ weight · q."""
        values, width, own = theta[self.factors], len(theta), weight[self.cell]
        half = np.zeros(width * width)
        for i, j in combinations(range(len(values)), 2):
            place = self.factors[i] * width + self.factors[j]
            half += np.bincount(place, own * self._without(values, i, j), len(half))
        return half.reshape(width, width) + half.reshape(width, width).T


def maximise(kernel: Polynomial, counts: np.ndarray) -> tuple[np.ndarray, bool]:
    """The parameters that maximise Σ counts · log q, and whether Newton's method converged."""
    theta, least = kernel.uniform, counts.min()
    unit = min(1.0, counts.sum() / len(counts))
    for barrier in (unit * b for b in _BARRIERS):
        final = barrier <= least or barrier == unit * _BARRIERS[-1]
        theta, converged = _newton(
            kernel, np.maximum(counts, barrier), theta, 1e-9 * unit if final else barrier
        )
        if final:
            break
    return theta, converged


def _newton(
    kernel: Polynomial, weight: np.ndarray, theta: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    q, tolerance = kernel(theta), max(tolerance, 1e-15 * weight.sum())
    for _ in range(_MOST_STEPS):
        jacobian, pull = kernel.jacobian(theta), weight / q
        slope = (jacobian.T @ pull)[:-1]
        outer = jacobian.T @ (jacobian * (pull / q)[:, None])
        outer = (outer.toarray() if sparse.issparse(outer) else outer)[:-1, :-1]
        outer[np.diag_indices_from(outer)] *= 1 + 1e-13
        curvature = kernel.curvature(theta, pull)[:-1, :-1]
        for share in (1.0, 0.8, 0.0):  # the likelihood need not be concave; the outer product is
            _, step, failed = lapack.dposv(outer - share * curvature, slope)
            if not failed:
                break
        else:
            step = np.linalg.lstsq(outer, slope, rcond=None)[0]
        if (decrement := step @ slope) < tolerance:
            return theta, True
        step = np.append(step, 0.0)
        shrinking = (-(jacobian @ step) / q).max()
        size = min(1.0, 0.97 / shrinking) if shrinking > 0 else 1.0
        while not (
            (trial := kernel(theta + size * step)).min() > 0 and weight @ np.log(trial / q) > 0
        ):
            size /= 2
            if size < 1e-9:  # only rounding is left, if the promise was small
                return theta, bool(decrement < 1e6 * tolerance)
        theta, q = theta + size * step, trial
    return theta, False


def dimension(kernel: Polynomial, visible: np.ndarray, zero: np.ndarray) -> int:
    """In how many directions the `visible` cells can move while the `zero` ones stay so."""
    weight = np.random.default_rng(0).uniform(1, 2, kernel.cells) * ~zero
    jacobian = kernel.jacobian(maximise(kernel, 100 * weight)[0])[:, :-1]

    def rank(rows: np.ndarray) -> int:
        gram = jacobian[rows].T @ jacobian[rows]
        return int(
            (np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram) > 1e-9).sum()
        )

    return rank(visible | zero) - rank(zero)
