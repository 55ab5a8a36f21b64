"""A model's law by enumeration and quadrature, read from the model itself.

The model runs once, with every site set to the nodes of its rule.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyroverma.ask import rules
from pyroverma.errors import DataError, ModelError
from pyroverma.functionals.contraction import Factor, contract
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.policies import chances, columns_of
from pyroverma.modelling.running import Visit, as_drawn, is_delta
from pyroverma.populations import gauss
from pyroverma.populations.gauss import NotExact

Rule = Mapping[str, int]
SIZES = (4, 6, 10, 16, 26, 40, 64, 100)
MOST_POINTS = {"broadcast": 30_000_000, "flat": 4_000_000, "loop": 20_000}
TOLERANCE = 1e-5
_MOST_ROWS = 2_000_000


@dataclass(frozen=True)
class Points:
    """Weighted values of the observed sites: each is (design, point).

    `mass` is what the weights summed to before they were scaled to one.
    """

    values: dict[str, Tensor]
    weight: Tensor
    mass: Tensor

    def mean(self, name: str, power: int = 1) -> Tensor:
        return (self.values[name] ** power * self.weight).sum(1)


@dataclass(frozen=True)
class Integrator:
    """`mode` says how the nodes are laid out for the model.

    "broadcast" gives each site an axis of its own, "flat" lists every combination along one
    axis, and "loop" runs the model once for each.
    """

    model: CausalModel
    shared: Mapping[str, Tensor]
    mode: str
    single: bool = False  # whether the model insists on float32
    shrink: bool = True  # whether its data plate can be cut to one row
    most: float = math.inf  # points, where the layout could take more

    MOST_SITES: ClassVar[int] = 30

    @staticmethod
    def of(model: CausalModel, seed: int, most: float = math.inf) -> "Integrator":
        """The fastest layout that gives the same answer as the plainest."""
        for name, site in model._sites.units.items():
            if site.width > 1:
                raise NotExact(f"{name} is a vector")
            if site.optional:
                raise NotExact(f"the model can skip {name}")
            if not isinstance(model._first[name].fn, torch.distributions.Distribution):
                raise NotExact(f"{name} is drawn by a plain function")
        if model._unexplained:
            raise NotExact(
                f"{model._unexplained[0]} depends on something that varies by row and is no site"
            )
        mode = "flat" if model.vectorised else "loop"
        base = Integrator(model, model._shared(seed), mode, most=most)
        small = dict.fromkeys(base.start(), 2)
        for shrink, single in product((True, False), (False, True)):
            base = replace(base, single=single, shrink=shrink)
            try:
                expected = base.points(small)
                break
            except ModelError as error:
                failure = error
        else:
            raise NotExact(f"the model does not run on quadrature nodes ({failure})")
        fast = replace(base, mode="broadcast")
        return fast if model.vectorised and agree(lambda: fast.points(small), expected) else base

    def start(self) -> dict[str, int]:
        """The coarsest rule, for the sites that have infinitely many values."""
        first = self.model._first
        return {
            name: SIZES[0]
            for name in self.model._sites.units
            if gauss.finite_size(first[name].fn) is None
        }

    def points(
        self,
        rule: Rule,
        do: Mapping[str, Any] | None = None,
        designs: Mapping[str, Any] | None = None,
        among: Mapping[str, Any] | None = None,
    ) -> Points:
        """`designs` gives keyword arguments of the model a value for each design."""
        model = self.model
        policy, among = model._policy(do or {}), among or {}
        forced = {name: value.flatten()[0] for name, value in policy.held.items()}
        if policy.early or among.keys() & policy.rules.keys():
            raise NotExact("a rule reads a later site, or sets the treatment in among=")
        counts = {
            name: 1
            if name in forced and name not in among
            else gauss.node_count(model._first[name].fn, rule.get(name, 1))
            for name in model._sites.units
        }
        run = partial(self._run, rule, counts, forced, policy.rules, among)
        total, most = math.prod(counts.values()), min(MOST_POINTS[self.mode], self.most)
        if (
            total * (1 if self.shrink else model._sites.rows) > most
            or len(counts) > self.MOST_SITES
        ):
            raise NotExact(f"it would take {total:,} points")
        if self.mode == "broadcast":
            axes = tuple(counts)
            index = {
                n: torch.arange(c).view([c if a == n else 1 for a in axes])
                for n, c in counts.items()
            }
        else:
            axes, index = (
                ("point",),
                dict(zip(counts, torch.from_numpy(np.indices(tuple(counts.values()))).flatten(1))),
            )
        with model._running(0), pyro.validation_enabled(False):
            if self.mode == "loop":
                runs = [run({n: i[k] for n, i in index.items()}, {}, 0) for k in range(total)]
                values, weights = (
                    {n: torch.stack([r[part][n] for r in runs], 1) for n in counts}
                    for part in (0, 1)
                )
            else:
                values, weights = run(index, designs or {}, len(axes))
        observed = {n: v for n, v in values.items() if not model._sites.units[n].latent}
        return _marginal(observed, list(weights.values()), axes)

    def _run(
        self,
        rule: Rule,
        counts: Mapping[str, int],
        forced: Mapping[str, Tensor],
        ruled: Mapping[str, Any],
        among: Mapping[str, Any],
        index: Mapping[str, Tensor],
        designs: Mapping[str, Any],
        rank: int,
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Each site's values and weights, as (design, *axes)."""
        sites = self.model._sites
        own = max(len(site.shape) for site in sites.units.values())  # the model's own row axes
        values: dict[str, Tensor] = {}
        weights = {}

        def first_row(tensor: Tensor) -> Tensor:
            tensor = tensor[(None,) * (1 + rank + own - tensor.dim())]
            if tensor.dim() != 1 + rank + own:
                raise ValueError("the sites' shapes do not broadcast")
            return tensor.flatten(rank + 1)[..., 0].double() if own else tensor.double()

        def choose(name: str, fn: Any) -> Tensor:
            if name not in sites.units:
                return fn.v if is_delta(fn) else self.shared[name]
            node = index[name][(..., *[None] * own)]
            count = gauss.node_count(fn, rule.get(name, 1))
            unforeseen = count > counts[name] or not (name in rule or gauss.finite_size(fn))
            if unforeseen and name not in forced:
                raise NotExact(f"the values that {name} can take depend on its parents")
            # In some branches a site has fewer nodes than in others, as a point mass has.
            value, weight = gauss.node(name, fn, rule.get(name, 1), node.clamp(max=count - 1))
            weight = weight * (node < count) if count < counts[name] else weight
            if name in among:
                weight = weight * (value == among[name])
            if name in forced:
                value = forced[name].expand(node.shape)
                weight = weight if name in among else torch.ones(())
            elif name in ruled:
                seen = values | {name: first_row(value)}
                shifts = name in ruled[name].reads or not sites.units[name].discrete
                found = self._ruled(name, fn, ruled[name], seen, shifts)[(..., *[None] * own)]
                value, weight = (found.to(value.dtype), weight) if shifts else (value, found)
            values[name], weights[name] = first_row(value), first_row(weight)
            if self.mode == "loop":
                value = value.broadcast_to(
                    torch.broadcast_shapes(value.shape, sites.units[name].shape)
                )
            return value.float() if self.single and value.is_floating_point() else value

        def hand(name: str, visit: Visit) -> Tensor:
            if visit.mask is not None and name in values:
                values[name] = torch.where(first_row(visit.mask) > 0, values[name], torch.nan)
            return as_drawn(name, visit)

        batch: dict[str, Any] = {
            k: torch.tensor(v, dtype=torch.float64).view(-1, *[1] * (rank + own))
            for k, v in designs.items()
        }
        self.model._program.run(choose, hand, one_row=sites.plate if self.shrink else None, **batch)
        return values, weights

    def _ruled(
        self, name: str, fn: Any, rule: Any, values: Mapping[str, Tensor], shifts: bool
    ) -> Tensor:
        """Where a rule `shifts` each node of its treatment, or else the chance that it gives it."""
        units = self.model._sites.units
        value, *read = torch.broadcast_tensors(*(values[v] for v in (name, *rule.reads)))
        columns = {
            v: columns_of(v, units[v], x.reshape(-1, 1))[v] for v, x in zip(rule.reads, read)
        }
        table = pd.DataFrame(columns, range(value.numel()))
        try:
            if shifts:
                return torch.tensor(rules.values(rule, table, "")).view(value.shape)
            found = chances(name, rule, table, units[name], fn)
        except DataError:  # which a sample raises again, unless no one ever has those values
            raise NotExact(f"the rule for {name} does not give each node a value") from None
        return sum(
            (
                torch.from_numpy(p).view(value.shape) * (value == level)
                for level, p in found.items()
            ),
            0 * value,
        )


def _marginal(
    observed: Mapping[str, Tensor], weights: list[Tensor], axes: tuple[str, ...]
) -> Points:
    """Sum the weights over the axes on which no observed value varies."""
    shape = torch.broadcast_shapes(*(v.shape for v in observed.values()))
    factors = []
    for weight in weights:
        own = [i for i in range(len(axes)) if weight.shape[1 + i] > 1]
        values = weight.reshape(len(weight), 1, 1, *(weight.shape[1 + i] for i in own))
        factors.append(Factor(tuple(axes[i] for i in own), values))
    present = {a for factor in factors for a in factor.axes}
    hidden = [a for a, size in zip(axes, shape[1:]) if size == 1 and a in present]
    weight = contract(factors, hidden).over(axes)[:, 0, 0]
    shape = torch.broadcast_shapes(shape, weight.shape)
    if shape[1:].numel() > _MOST_ROWS:
        raise NotExact(f"it would take {shape[1:].numel():,} rows")
    weight = weight.expand(shape).flatten(1)
    return Points(
        {n: v.expand(shape).flatten(1) for n, v in observed.items()},
        weight / weight.sum(1, keepdim=True),
        weight.sum(1),
    )


def agree(found: Callable[[], Points], expected: Points, design: int = 0) -> bool:
    """Whether a faster route runs, and gives the same low moments and cross-moments."""
    try:
        points = found()
    except (ModelError, RuntimeError):
        return False

    def moments(p: Points, which: int) -> Tensor:
        x = torch.stack([torch.ones_like(p.weight[which]), *(v[which] for v in p.values.values())])
        x = x.nan_to_num()
        return (x * p.weight[which]) @ x.T

    return torch.allclose(
        moments(points, min(design, len(points.weight) - 1)),
        moments(expected, 0),
        rtol=1e-6,
        atol=1e-7,
    )


def finer(size: int, steps: int = 1) -> int:
    return SIZES[min(SIZES.index(size) + steps, len(SIZES) - 1)]


def converge(
    figures: Callable[[Rule], Tensor], rule: Rule, tolerance: float
) -> tuple[dict[str, int], float]:
    """Refine each site's rule until the figures, which are on a relative scale, stop moving.

    Returns the rule and the largest change that a finer one still makes. A site is compared
    with the next rule and with one of 40 nodes, as coarse rules can agree on missing a tail.
    """
    rule, current, error = dict(rule), figures(rule), 0.0
    for _ in range(2):
        before, error = dict(rule), 0.0
        for name in rule:
            while True:
                if rule[name] == SIZES[-1]:
                    raise NotExact(
                        f"the integral over {name} had not converged at {SIZES[-1]} nodes", name
                    )
                following = figures(rule | {name: finer(rule[name])})
                change = distance(following, current)
                if change <= tolerance and finer(rule[name]) < 40:
                    change = max(change, distance(figures(rule | {name: 40}), current))
                if change <= tolerance:
                    error = max(error, change)
                    break
                rule[name], current = finer(rule[name]), following
        if rule == before:
            break
    return rule, error


def distance(a: Tensor, b: Tensor) -> float:
    return float((a - b).abs().nan_to_num(math.inf).max()) if a.shape == b.shape else math.inf
