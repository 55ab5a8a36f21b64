"""The default learner: penalised splines and pairwise products, then trees if they help.

Each group of terms has its own ridge penalty, set by maximising the marginal likelihood
(MacKay's updates), so nothing needs tuning. The fit is a sum of small terms, which makes
it cheap to evaluate on the large grids that continuous vertices need.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Literal

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from torch import Tensor

from pyroverma.data.schema import Column
from pyroverma.nuisance.conditionals import Grid
from pyroverma.nuisance.designs import grid_shape, main_effect

Family = Literal["gaussian", "binomial", "gamma"]
_BUMPS = torch.linspace(-2.4, 2.4, 9, dtype=torch.float64)
_MOST_PRODUCTS, _MOST_CELLS = 300, 64


@dataclass(frozen=True)
class Terms:
    """Main effects, curves, products of pairs, and the cells of the discrete `parents`."""

    inputs: tuple[Column, ...]
    pairs: tuple[tuple[Column, Column], ...] = ()
    crossed: tuple[Column, ...] = ()

    @staticmethod
    def interacting(inputs: tuple[Column, ...], parents: tuple[Column, ...]) -> "Terms":
        pairs, room = [], _MOST_PRODUCTS
        for a, b in sorted(combinations(inputs, 2), key=lambda p: -sum(c in parents for c in p)):
            width = max(a.size - 1, 1) * max(b.size - 1, 1)
            if width <= room:
                pairs.append((a, b))
                room -= width
        crossed = tuple(c for c in parents if c.discrete)
        few = len(crossed) > 2 and math.prod(c.size for c in crossed) <= _MOST_CELLS
        return Terms(inputs, tuple(pairs), crossed if few else ())

    def groups(self, grid: Grid) -> Iterator[Tensor]:
        """Each group of terms, on a last axis."""
        tame = {}
        for column in self.inputs:
            values = grid[column.name]
            tame[column.name] = main = main_effect(column, values)
            if column.discrete:
                tame[column.name] = main - main.new_tensor(column.shares[1:])
                yield tame[column.name]
                continue
            tame[column.name] = main.clamp(column.quantiles[0], column.quantiles[-1])
            yield main
            yield tame[column.name].square() - 1
            score = _normal_score(column, values).unsqueeze(-1)
            yield torch.cat([score, (-((score - _BUMPS) / 0.7).square() / 2).exp()], -1)
        for a, b in self.pairs:
            yield (tame[a.name].unsqueeze(-1) * tame[b.name].unsqueeze(-2)).flatten(-2)
        if self.crossed:
            cell = torch.zeros((), dtype=torch.long)
            for column in self.crossed:
                cell = cell * column.size + grid[column.name]
            yield torch.nn.functional.one_hot(
                cell, math.prod(c.size for c in self.crossed)
            ).double()


def _normal_score(column: Column, values: Tensor) -> Tensor:
    knots = [0, 1, 4, 10, 20, 30, 36, 39, 40]
    scores = [-3.3, -1.96, -1.28, -0.67, 0, 0.67, 1.28, 1.96, 3.3]
    return torch.from_numpy(np.interp(values.numpy(), np.take(column.quantiles, knots), scores))


@dataclass(frozen=True)
class SmoothFit:
    terms: Terms
    coefficients: tuple[Tensor, ...]
    trees: Any = None

    def __call__(self, grid: Grid) -> Tensor:
        """The linear predictor, with a last axis of length one."""
        by_shape: dict[torch.Size, Tensor] = {}
        for group, beta in zip(self.terms.groups(grid), self.coefficients[1:]):
            term = group @ beta
            by_shape[term.shape] = by_shape.get(term.shape, 0) + term
        shape = grid_shape(self.terms.inputs, grid)
        total = sum(sorted(by_shape.values(), key=torch.numel), self.coefficients[0]).expand(shape)
        if self.trees is not None:
            total = total + torch.from_numpy(self.trees.predict(_plain(self.terms, grid))).view(
                shape
            )
        return total.unsqueeze(-1)


def _plain(terms: Terms, grid: Grid) -> np.ndarray:
    columns = torch.broadcast_tensors(*(grid[c.name].double() for c in terms.inputs))
    return torch.stack(columns, -1).flatten(0, -2).numpy()


@dataclass
class Smoother:
    """Fits one response. It starts each fit from the last, as folds and resamples are alike."""

    terms: Terms
    family: Family
    seed: int
    boost: bool
    _beta: Tensor | None = field(default=None, repr=False)
    _penalty: Tensor | None = field(default=None, repr=False)
    _trees: int | None = None

    def fit(self, grid: Grid, y: Tensor, weight: Tensor) -> SmoothFit:
        groups = [torch.ones_like(y).unsqueeze(-1), *self.terms.groups(grid)]
        sizes = [g.shape[-1] for g in groups]
        x = torch.cat(groups, -1)
        del groups
        member = torch.repeat_interleave(torch.arange(len(sizes)), torch.tensor(sizes))
        first = self._beta is None or self._penalty is None
        beta = x.new_zeros(x.shape[1]) if self._beta is None else self._beta
        penalty = x.new_full((len(sizes),), 10.0) if self._penalty is None else self._penalty
        if first and self.family == "gamma":
            beta[0] = ((weight * y).sum() / weight.sum()).clamp_min(1e-12).log()
        gram = None
        for _ in range(10 if first else 4):
            linear = x @ beta
            residual, information = self._working(linear, y, weight)
            if gram is None or self.family == "binomial":
                gram = (x.T * information) @ x
            target = x.T @ (information * (linear + residual))
            dispersion = 1.0
            if self.family != "binomial":
                dispersion = max(float((weight * residual.square()).sum() / weight.sum()), 1e-10)
            for _ in range(2):
                beta, penalty = _evidence_step(
                    gram / dispersion, target / dispersion, penalty, member
                )
        self._beta, self._penalty = beta, penalty
        trees = self._boosted(grid, *self._working(x @ beta, y, weight)) if self.boost else None
        return SmoothFit(self.terms, tuple(beta.split(sizes)), trees)

    def _working(self, linear: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The residual and weight of one step of Fisher scoring."""
        if self.family == "gaussian":
            return y - linear, weight
        if self.family == "gamma":
            return (y / linear.clamp(-20, 20).exp() - 1).clamp_max(30), weight
        p = linear.sigmoid()
        variance = (p * (1 - p)).clamp_min(1e-3)
        return (y - p) / variance, weight * variance

    def _boosted(self, grid: Grid, residual: Tensor, weight: Tensor) -> Any:
        """Trees on what the smooth fit leaves, if on a first trial they help on unseen rows."""
        if self._trees == 0 or len(residual) < 400 or len(self.terms.inputs) < 2:
            return None
        x, r, w = _plain(self.terms, grid), residual.numpy(), weight.numpy()
        w = w / w.mean()

        def trees(count: int, rows: Any) -> Any:
            return HistGradientBoostingRegressor(
                max_iter=count,
                max_depth=4,
                max_bins=63,
                early_stopping=False,
                random_state=self.seed,
            ).fit(x[rows], r[rows], sample_weight=None if np.ptp(w) == 0 else w[rows])

        if self._trees is None:
            order = np.random.default_rng(self.seed).permutation(len(r))[:20_000]
            test, train = order[: len(order) // 3], order[len(order) // 3 :]
            self._trees = 0
            for count in (15, 150):
                stages = trees(count, train).staged_predict(x[test])
                gains = np.array([w[test] * (r[test] ** 2 - (r[test] - p) ** 2) for p in stages])
                best = int(gains.mean(1).argmax())
                if gains[best].mean() <= 2 * gains[best].std() / len(test) ** 0.5:
                    break
                self._trees = best + 1
        return trees(self._trees, slice(None)) if self._trees else None


def _evidence_step(
    gram: Tensor, target: Tensor, penalty: Tensor, member: Tensor
) -> tuple[Tensor, Tensor]:
    ridge = penalty[member]
    ridge[0] = 1e-2  # the intercept
    inverse = torch.linalg.inv(gram + torch.diag(ridge))
    beta = inverse @ target
    freedom = member.bincount(1 - ridge * inverse.diagonal(), len(penalty))
    size = member.bincount(beta.square(), len(penalty))
    # The small constants keep a group that has been switched off able to return.
    return beta, ((freedom.clamp_min(0) + 1e-3) / (size + 1e-8)).clamp(1e-2, 1e6)
