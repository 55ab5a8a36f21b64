"""Pyro's shorthands as plain sites: a plate over visits, and `obs_mask`."""

import copy
import re
import sys
from typing import Any

import torch
from pyro import primitives
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import Distribution, Transform

_ROWS = re.compile(
    r"(data|obs).*|(row|n|sample|subject|unit|people|person|individual|patient|batch)s?", re.I
)
_TIME = re.compile(
    r"(.*[_ ])?(visit|time|timestep|wave|period|occasion|step|follow.?up|exam|interval|"
    r"day|week|month|quarter|year)s?([_ ].*)?|t",
    re.I,
)


def names_rows(plate: Any) -> bool:
    return bool(_ROWS.fullmatch(plate.name))


def over_visits(plates: tuple[Any, ...], alone: bool) -> Any:
    """The plate over visits among those around a person's site, the outermost first.

    A plate of days may itself hold the rows, so it needs people around it. `alone` says that the
    model has no other plate.
    """
    for plate in (p for p in plates if _TIME.fullmatch(p.name)):
        within = plate is not plates[0] or any(map(names_rows, plates[1:]))
        if within or (alone and "visit" in plate.name.lower()):
            return plate
    return None


def at_visit(item: Any, dim: int, size: int, step: int) -> Any:
    """One of the `size` slices along a batch dimension, which is kept, of a distribution or tensor.

    Whatever does not vary along it comes back as it is.
    """
    if isinstance(item, Tensor):
        varies = item.dim() >= -dim and item.shape[dim] == size
        return item.narrow(dim, step, 1) if varies else item
    if isinstance(item, list):
        return [at_visit(part, dim, size, step) for part in item]
    if isinstance(item, Transform):
        return _copied(item, lambda part: at_visit(part, dim, size, step), skip="_inv")
    if not isinstance(item, Distribution):
        return item
    batch = list(item.batch_shape)
    if len(batch) < -dim or batch[dim] != size:
        return item
    rank, batch[dim] = len(batch), 1

    def sliced(part: Any) -> Any:
        # Parameters are expanded to the batch shape, and lead with it. Transforms broadcast.
        shape = getattr(part, "batch_shape", getattr(part, "shape", None))
        if isinstance(item, ExpandedDistribution):
            return at_visit(part, dim, size, step)
        if isinstance(shape, tuple) and shape[:rank] == item.batch_shape:
            return at_visit(part, dim - (len(shape) - rank), size, step)
        return at_visit(part, dim - len(item.event_shape), size, step)

    found = _copied(item, sliced)
    found._batch_shape = torch.Size(batch)
    return found


def _copied(item: Any, change: Any, skip: str = "") -> Any:
    found = copy.copy(item)
    vars(found).update({key: change(part) for key, part in vars(item).items() if key != skip})
    return found


def partly_observed(name: str) -> str | None:
    """The site that `obs_mask=` is now splitting, if `name` is the first of its parts."""
    frame: Any = sys._getframe() if name.endswith("_observed") else None
    while frame is not None and frame.f_code is not primitives.sample.__code__:
        frame = frame.f_back
    if frame is not None and frame.f_back.f_code is primitives._masked_observe.__code__:
        return name.removesuffix("_observed")
    return None
