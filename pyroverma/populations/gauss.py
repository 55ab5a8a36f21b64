"""A quadrature rule suited to each kind of distribution."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

from pyroverma.errors import PyrovermaError
from pyroverma.modelling.running import is_delta, unmask

_COUNTS_PER_NODE = 4


class NotExact(PyrovermaError):
    """Exact integration cannot serve, for the reason given. `site` is one that did not converge."""

    def __init__(self, reason: str, site: str | None = None) -> None:
        super().__init__(reason)
        self.site = site


def finite_size(fn: Any) -> int | None:
    """The number of values of a site that has finitely many."""
    if is_delta(fn):
        return 1
    try:
        finite = getattr(fn, "has_enumerate_support", False)
        return len(fn.enumerate_support(expand=False)) if finite else None
    except NotImplementedError:  # the number differs from row to row
        return None


def node_count(fn: Any, size: int) -> int:
    return finite_size(fn) or size * (_COUNTS_PER_NODE if fn.support.is_discrete else 1)


@lru_cache(maxsize=512)
def _roots(family: str, size: int, *shape: float) -> tuple[Tensor, Tensor]:
    nodes, weights = getattr(special, f"roots_{family}")(size, *shape)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


def _by_shape(family: str, size: int, index: Tensor, *shapes: Tensor) -> tuple[Tensor, Tensor]:
    """A rule whose nodes depend on parameters, which may differ from branch to branch."""
    compact = [
        s[tuple(slice(0, 1) if step == 0 else slice(None) for step in s.stride())] for s in shapes
    ]
    stacked = torch.stack(torch.broadcast_tensors(*compact), -1).double()
    distinct, which = np.unique(
        stacked.reshape(-1, len(shapes)).numpy(), axis=0, return_inverse=True
    )
    if len(distinct) > 5000:
        raise NotExact("a shape parameter takes too many values")
    nodes, weights = map(
        torch.stack, zip(*(_roots(family, size, *row) for row in distinct.tolist()))
    )
    rule = torch.from_numpy(which).view(stacked.shape[:-1])
    return nodes[rule, index], weights[rule, index]


def node(name: str, fn: Any, size: int, index: Tensor) -> tuple[Tensor, Tensor]:
    """The value and weight of node `index`, in a rule of `size`."""
    fn = unmask(fn)
    if is_delta(fn):
        return fn.v, torch.ones((), dtype=torch.float64)
    if isinstance(fn, dist.Bernoulli):
        return index.double(), torch.where(index == 1, fn.probs.double(), 1 - fn.probs.double())
    if fn.support.is_discrete:
        value = index if isinstance(fn, dist.Categorical) else index.double()
        return value, fn.log_prob(value).double().exp().nan_to_num(0.0)
    if isinstance(fn, dist.Gamma | dist.Exponential):
        shape = getattr(fn, "concentration", torch.ones(()))
        nodes, weights = _by_shape("genlaguerre", size, index, shape - 1)
        return nodes / fn.rate, weights
    if isinstance(fn, dist.Beta):
        nodes, weights = _by_shape(
            "jacobi", size, index, fn.concentration0 - 1, fn.concentration1 - 1
        )
        return (nodes + 1) / 2, weights
    if isinstance(fn, dist.Uniform):
        nodes, weights = _roots("legendre", size)
        return fn.low + (fn.high - fn.low) * (nodes[index] + 1) / 2, weights[index]
    if isinstance(fn, dist.Laplace):  # an exponential on each side
        nodes, weights = _roots("laguerre", size // 2)
        return fn.loc + fn.scale * torch.cat([nodes, -nodes])[index], weights.repeat(2)[index] / 2
    if isinstance(
        fn, dist.HalfNormal
    ):  # a Legendre rule on [0, 9] standard deviations, past the fold
        nodes, weights = _roots("legendre", size)
        nodes = 4.5 * (nodes + 1)
        weights = weights * (-nodes.square() / 2).exp()
        return fn.scale * nodes[index], weights[index] / weights.sum()
    if isinstance(fn, dist.TransformedDistribution) and not isinstance(fn.base_dist, dist.Uniform):
        value, weight = node(name, fn.base_dist, size, index)
        for transform in fn.transforms:
            value = transform(value)
        return value, weight
    nodes, weights = _roots("hermitenorm", size)
    if isinstance(fn, dist.Normal):
        return fn.loc + fn.scale * nodes[index], weights[index]
    try:
        return fn.icdf(torch.special.ndtr(nodes[index]).clamp(1e-15, 1 - 1e-15)), weights[index]
    except (NotImplementedError, AttributeError):
        raise NotExact(
            f"{name} is a {type(fn).__name__}, for which there is no Gauss rule"
        ) from None
