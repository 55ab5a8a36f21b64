"""What a site's distribution depends on, and values at which to try it."""

import random
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Transform, biject_to, constraints

from pyroverma.modelling.running import draw, is_delta, seeded

_HIDDEN = object()
_INERT = (type(None), str, constraints.Constraint, torch.dtype, torch.device)
_OURS = ("torch.distributions.", "pyro.distributions.")


def _held(item: Any) -> Iterator[Any]:
    if isinstance(item, Distribution | Transform):
        yield type(item)
        if not type(item).__module__.startswith(_OURS):
            yield _HIDDEN  # a class of the user's may read anything
        for key, held in list(vars(item).items()):
            if key not in ("_inv", "_cached_x_y") or (
                key == "_inv" and isinstance(held, Transform) and "Inverse" in type(item).__name__
            ):
                yield from _held(held)
    elif isinstance(item, list | tuple):
        for held in item:
            yield from _held(held)
    elif isinstance(item, Tensor | float | int):
        yield item
    elif not isinstance(item, _INERT):
        yield _HIDDEN


def signature(name: str, fn: Any) -> list[Any]:
    """Values that change whenever the site's law does.

    Most distributions hold all their inputs as tensors. One that also holds a function, a network
    or an object of another kind is drawn from with fixed noise, and scored at that draw.
    """
    found = list(_held(fn))
    if not any(item is _HIDDEN for item in found):
        return found
    found = [item for item in found if item is not _HIDDEN]
    for seed in (0, 1):
        with seeded(seed):
            found.append(value := torch.as_tensor(draw(name, fn)))
            with suppress(Exception):  # many can be drawn from and not scored
                found.append(fn.log_prob(value.clone()))
    return found


def same(before: list[Any], after: list[Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return torch.equal(a, b) or torch.equal(a.nan_to_num(), b.nan_to_num())
        return type(a) is type(b) and bool(a == b)

    return len(before) == len(after) and all(map(equal, before, after))


def finite_support(fn: Any) -> Tensor | None:
    try:
        return fn.enumerate_support() if getattr(fn, "has_enumerate_support", False) else None
    except NotImplementedError:  # it differs from row to row
        return None


def certain(fn: Any) -> Tensor:
    """Where a 0/1 site can take only one of its values."""
    if not isinstance(fn, Bernoulli):
        return torch.tensor(False)
    return (fn.probs == 0) | (fn.probs == 1)


def wild(name: str, fn: Any) -> Tensor:
    """A value in the support, which may be very improbable."""
    value = torch.as_tensor(draw(name, fn))
    if is_delta(fn):
        return value
    if (support := finite_support(fn)) is not None:
        return support[random.randrange(len(support))].clone()
    try:
        if fn.support.is_discrete:
            far = value * random.choice([0, 1, 3]) + random.choice([0, 1, 5, 30])
            return far if fn.support.check(far).all() else value
        onto = biject_to(fn.support)
        here, there = onto.inv(value), onto.inv(fn.sample())
        far = onto(here + random.choice([1, 3, 10, 30]) * (there - here))
        return far if far.isfinite().all() else value
    except Exception:  # not every support can be mapped onto
        return value
