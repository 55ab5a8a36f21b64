"""Which sites vary from row to row, and where the rows lie in their values."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import ModelError, listing, suggest
from pyroverma.graph.template import MOST_VISITS
from pyroverma.modelling.exploring import Ending, Survey, keeping
from pyroverma.modelling.running import Choose, Trace, Visit, is_delta
from pyroverma.modelling.unfolding import names_rows
from pyroverma.modelling.visits import series, stem

MOST_VARIABLES = 200
_LONGEST_VECTOR = 20  # a larger plate with one site holds rows, and not one row's measurements


@dataclass(frozen=True)
class Site:
    """A site that takes a new value in each row. `axis` is the row axis of `shape`, if any.

    It has no value where its `masks` hide it, or if it is `optional` in a run that skips it. A mask
    does not cover the last `events` dimensions.
    """

    shape: tuple[int, ...]
    axis: int | None
    dtype: torch.dtype
    discrete: bool
    deterministic: bool
    latent: bool
    events: int = 0
    masks: tuple[int, ...] = ()
    optional: bool = False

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

    def stacked(self, rows: Tensor, lead: tuple[int, ...]) -> Tensor:
        """The inverse of `rows`, for a site that holds one number."""
        return rows.view((*lead, *self.shape))

    def spread(self, batch: Tensor, runs: int) -> Tensor:
        """A mask or a density as (row, width)."""
        return self.rows(batch[(..., *[None] * self.events)], runs)

    def score(self, visit: Visit, runs: int) -> Tensor:
        """Numbers, as (row, width), that tell one law of the site from another."""
        if is_delta(visit.fn):
            return self.rows(visit.fn.v, runs).double()
        return self.spread(visit.fn.log_prob(visit.value), runs).double()


@dataclass(frozen=True)
class Sites:
    """`units` become vertices. `shared` are the random parameters outside the data plate."""

    units: dict[str, Site]
    shared: tuple[str, ...]
    plate: str | None
    rows: int
    endings: Mapping[str, Ending] = field(default_factory=dict)

    @property
    def gappy(self) -> list[str]:
        """The sites that can be without a value."""
        return [name for name, site in self.units.items() if site.masks or site.optional]

    def require(self, name: str) -> str:
        if name not in self.units:
            raise ModelError(f"{name!r} is no site of the model. {suggest(name, self.units)}")
        return name

    def going(self, name: str | None) -> int:
        """The level of a 0/1 site, or variable, at which follow-up goes on."""
        ending = self.endings.get(stem(name or ""))
        return ending.going if ending else 0

    def going_on(self, choose: Choose) -> Choose:
        """Chooses so that nothing ends follow-up."""
        return keeping({variable: end.going for variable, end in self.endings.items()}, choose)

    def require_known(self, trace: Trace, kept: Collection[str]) -> None:
        """Refuse a run whose sites the graph does not describe."""
        new = (
            name
            for name, visit in trace.items()
            if name not in self.units and name not in self.shared and name not in kept
            if self.plate is None or not is_delta(visit.fn) or visit.plates
        )
        gone = (n for n, site in self.units.items() if n not in trace and not site.optional)
        _refuse_absent([*new, *gone])


def _refuse_absent(sites: Iterable[str]) -> None:
    if changed := sorted(sites):
        raise ModelError(
            f"The model's sites change between runs: {listing(changed)} can be absent. Sample "
            "it always. Let the condition choose its distribution, or put it in poutine.mask "
            "where it has no value."
        )


def require_small(trace: Trace) -> None:
    timed = series(trace)
    longest = max(map(len, timed.values()), default=0)
    count = len(trace) - sum(len(own) - 1 for own in timed.values())
    if count > MOST_VARIABLES or longest > MOST_VISITS:
        raise ModelError(
            f"The model has {len(trace):,} sites, and the limit is {MOST_VARIABLES} variables at "
            f"{MOST_VISITS:,} visits. If it loops over rows, write one row, or use "
            "`with pyro.plate(...)`."
        )


def classify(
    survey: Survey, latent: Collection[str], parameters: Collection[str], sizes: Collection[int]
) -> Sites:
    """`parameters` are known to be no vertices, and `sizes` are those of the model's arguments."""
    trace = survey.first
    require_small(trace)
    hidden = _named(latent, trace)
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
    rank = max(len(_batch_shape(visit)) if visit.sliced else 0 for visit in trace.values())
    units, shared, masks = {}, [], survey.masks()
    for name, visit in trace.items():
        if name in parameters or (
            plate is not None and plate.name not in [p.name for p in visit.plates]
        ):
            shared += [] if is_delta(visit.fn) else [name]
            continue
        each = [run[name] for run in survey.runs if name in run]
        units[name] = replace(
            _laid_out(visit, plate, rows if plate or unplated_rows else None, rank),
            discrete=all(map(_discrete, [v for v in each if not is_delta(v.fn)] or each)),
            latent=visit.latent or name in hidden,
            masks=masks.get(name, ()),
            optional=len(each) < len(survey.runs),
        )
    if any(site.optional for site in units.values()):
        units = _with_optional(units, survey.endings)
    return Sites(units, tuple(shared), plate.name if plate else None, rows, survey.endings)


def _named(latent: Collection[str], trace: Trace) -> set[str]:
    """The sites that `latent=` names. "H[t]" is H at every visit."""
    known = {f"{v}[t]": list(own.values()) for v, own in series(trace).items()}
    known |= {name: [name] for name in trace}
    for name in latent:
        if name not in known:
            raise ModelError(f"The latent {name!r} is no site of the model. {suggest(name, known)}")
    return {site for name in latent for site in known[name]}


def _laid_out(visit: Visit, plate: Any, rows: int | None, rank: int) -> Site:
    """Shapes are padded to `rank` batch dimensions, so that runs stack beside a plate of visits."""
    shape, axis, delta = tuple(visit.value.shape), None, is_delta(visit.fn)
    events = len(shape) - len(_batch_shape(visit))
    if delta and rows is not None:
        shape = shape if rows in shape else (rows, *shape)
        axis = shape.index(rows)
        events = max(0, len(shape) - axis + (plate.dim if plate else -1))
    elif delta:
        events = 0 if visit.sliced else len(shape)
    elif rows is not None:
        axis = len(_batch_shape(visit)) + plate.dim if plate else 0
    pad = max(0, rank - len(shape) + events)
    axis = None if axis is None else axis + pad
    return Site((1,) * pad + shape, axis, visit.value.dtype, False, delta, False, events)


def _with_optional(units: dict[str, Site], endings: Collection[str]) -> dict[str, Site]:
    """Only a model over visits may skip sites. What one visit skips, any may."""
    skipped = [name for name, site in units.items() if site.optional]
    if all(len(own) == 1 for own in series(units).values()):
        _refuse_absent(skipped)
    stems, ended, found = set(map(stem, skipped)), False, {}
    for name, site in units.items():
        found[name] = replace(site, optional=ended or stem(name) in stems)
        ended |= stem(name) in endings
    return found


def _batch_shape(visit: Visit) -> tuple[int, ...]:
    return getattr(visit.fn, "batch_shape", visit.value.shape)


def _data_plate(trace: Trace, last: Visit, sizes: Collection[int]) -> Any:
    """The fullest plate around the last random site, unless it is plainly that site's vector."""

    def held(plate: Any) -> int:
        return sum(plate.name in [p.name for p in visit.plates] for visit in trace.values())

    best = max(reversed(last.plates), key=held, default=None)
    if best is None:
        return None
    given = last.observed is not None or best.size in sizes or best.size > _LONGEST_VECTOR
    return best if held(best) > 1 or names_rows(best) or given else None


def _discrete(visit: Visit) -> bool:
    if not visit.value.is_floating_point():
        return True
    try:
        return bool(visit.fn.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False
