"""Which sites vary from row to row, and where the rows lie in their values."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import ModelError, suggest
from pyroverma.modelling.running import Trace, Visit, is_delta

MOST_SITES = 200


@dataclass(frozen=True)
class Site:
    """A site that takes a new value in each row. `axis` is the row axis of `shape`, if any."""

    shape: tuple[int, ...]
    axis: int | None
    dtype: torch.dtype
    discrete: bool
    deterministic: bool
    latent: bool

    @property
    def width(self) -> int:
        """How many numbers the site holds in one row."""
        size = torch.Size(self.shape).numel()
        return size if self.axis is None else size // self.shape[self.axis]

    def rows(self, value: Tensor, runs: int) -> Tensor:
        """The values of several stacked runs, as (row, width)."""
        value = value.broadcast_to((runs, *self.shape))
        if self.axis is not None:
            value = value.movedim(self.axis + 1, 1)
        return value.reshape(-1, self.width)


@dataclass(frozen=True)
class Sites:
    """`units` become vertices. `shared` are the random parameters outside the data plate."""

    units: dict[str, Site]
    shared: tuple[str, ...]
    plate: str | None
    rows: int


def classify(trace: Trace, latent: Collection[str]) -> Sites:
    if len(trace) > MOST_SITES:
        raise ModelError(
            f"The model has {len(trace):,} sites, and the limit is {MOST_SITES}. If it loops over "
            "rows, write one row, or use `with pyro.plate(...)`."
        )
    for name in latent:
        if name not in trace:
            raise ModelError(f"The latent {name!r} is no site of the model. {suggest(name, trace)}")
    random = [visit for visit in trace.values() if not is_delta(visit.fn)]
    if not random:
        raise ModelError("The model has no random site. It must call pyro.sample.")
    plate = _data_plate(trace, random[-1])
    leading = {visit.value.shape[:1] for visit in random}
    unplated_rows = plate is None and len(random) > 1 and len(leading) == 1 and () not in leading
    rows = len(random[0].value) if unplated_rows else 1
    if plate is not None:  # which need not state its size
        rows = random[-1].fn.batch_shape[plate.dim]
    units, shared = {}, []
    for name, visit in trace.items():
        if plate is not None and plate.name not in [p.name for p in visit.plates]:
            shared += [] if is_delta(visit.fn) else [name]
            continue
        shape, axis = tuple(visit.value.shape), None
        if is_delta(visit.fn) and (plate or unplated_rows):
            shape = shape if rows in shape else (rows, *shape)
            axis = shape.index(rows)
        elif plate:
            axis = len(visit.fn.batch_shape) + plate.dim
        elif unplated_rows:
            axis = 0
        hidden = visit.latent or name in latent
        units[name] = Site(
            shape, axis, visit.value.dtype, _discrete(visit), is_delta(visit.fn), hidden
        )
    return Sites(units, tuple(shared), plate.name if plate else None, rows)


def _data_plate(trace: Trace, last: Visit) -> Any:
    """The largest plate around the last random site, unless it holds that site alone."""

    def held(plate: Any) -> int:
        return sum(plate.name in [p.name for p in visit.plates] for visit in trace.values())

    best = max(reversed(last.plates), key=held, default=None)
    return best if best is not None and held(best) > 1 else None


def _discrete(visit: Visit) -> bool:
    if not visit.value.is_floating_point():
        return True
    try:
        return bool(visit.fn.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False
