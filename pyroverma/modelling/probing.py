"""What a site's distribution depends on: what it holds, or else how it behaves."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyroverma.modelling.running import draw, seeded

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
