"""Which sites vary from row to row, and where the rows lie in their values."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import ModelError, suggest
from pyroverma.modelling.running import Trace, Visit, is_delta

MOST_SITES = 200
_LONGEST_VECTOR = 20  # a larger plate with one site holds rows, and not one row's measurements
_ROW_NAMES = (
    "data",
    "obs",
    "row",
    "n",
    "sample",
    "subject",
    "unit",
    "people",
    "person",
    "individual",
    "patient",
    "batch",
)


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


def classify(
    trace: Trace, latent: Collection[str], parameters: Collection[str], sizes: Collection[int]
) -> Sites:
    """`parameters` are known to be no vertices, and `sizes` are those of the model's arguments."""
    if len(trace) > MOST_SITES:
        raise ModelError(
            f"The model has {len(trace):,} sites, and the limit is {MOST_SITES}. If it loops over "
            "rows, write one row, or use `with pyro.plate(...)`."
        )
    for name in latent:
        if name not in trace:
            raise ModelError(f"The latent {name!r} is no site of the model. {suggest(name, trace)}")
    random = [
        visit for name, visit in trace.items() if not is_delta(visit.fn) and name not in parameters
    ]
    if not random:
        raise ModelError("The model has no random site. It must call pyro.sample.")
    plate = _data_plate(trace, random[-1], sizes)
    leading = {visit.value.shape[:1] for visit in random}
    unplated_rows = plate is None and len(random) > 1 and len(leading) == 1 and () not in leading
    rows = len(random[0].value) if unplated_rows else 1
    if plate is not None:  # which need not state its size
        rows = _batch_shape(random[-1])[plate.dim]
    units, shared = {}, []
    for name, visit in trace.items():
        if name in parameters or (
            plate is not None and plate.name not in [p.name for p in visit.plates]
        ):
            shared += [] if is_delta(visit.fn) else [name]
            continue
        shape, axis = tuple(visit.value.shape), None
        if is_delta(visit.fn) and (plate or unplated_rows):
            shape = shape if rows in shape else (rows, *shape)
            axis = shape.index(rows)
        elif plate:
            axis = len(_batch_shape(visit)) + plate.dim
        elif unplated_rows:
            axis = 0
        hidden = visit.latent or name in latent
        units[name] = Site(
            shape, axis, visit.value.dtype, _discrete(visit), is_delta(visit.fn), hidden
        )
    return Sites(units, tuple(shared), plate.name if plate else None, rows)


def _batch_shape(visit: Visit) -> tuple[int, ...]:
    return getattr(visit.fn, "batch_shape", visit.value.shape)


def _data_plate(trace: Trace, last: Visit, sizes: Collection[int]) -> Any:
    """The fullest plate around the last random site, unless it is plainly that site's vector."""

    def held(plate: Any) -> int:
        return sum(plate.name in [p.name for p in visit.plates] for visit in trace.values())

    best = max(reversed(last.plates), key=held, default=None)
    if best is None:
        return None
    named = best.name.lower().removesuffix("s") in _ROW_NAMES or best.name.lower().startswith(
        ("data", "obs")
    )
    given = last.observed is not None or best.size in sizes or best.size > _LONGEST_VECTOR
    return best if held(best) > 1 or named or given else None


def _discrete(visit: Visit) -> bool:
    if not visit.value.is_floating_point():
        return True
    try:
        return bool(visit.fn.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False
