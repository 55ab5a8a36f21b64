"""Running a program on many copies of a table, and reading its densities row by row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent

from pyroverma.modelling.fitting.parameters import Parameters
from pyroverma.modelling.running import Program, Trace, Visit, as_drawn, draw, is_delta
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.visits import stem

IMPOSSIBLE = -1e4  # a log probability, but finite so that gradients are
_MOST_CELLS = 4_000_000  # in one run, whose autograd graph then takes a few hundred megabytes

# From a site's name and distribution to its values, as (*states, copy, row, width).
Fill = Callable[[str, Any], Tensor]


def elementary(fn: Any) -> Any:
    """Without `to_event`, so that each number has a density of its own."""
    return elementary(fn.base_dist) if isinstance(fn, Independent) else fn


def breaks(sites: Sites) -> bool:
    """Whether the program skips what would follow the end of a person's follow-up."""
    return any(site.optional for site in sites.units.values())


@dataclass(frozen=True)
class Scored:
    """A site in one run. Both are (*states, copy, row, cell), where a cell is one event."""

    log_prob: Tensor
    mask: Tensor | None


@dataclass(frozen=True)
class Stack:
    """A program that is run often enough, in one stacked run, to hold `n` rows."""

    program: Program
    sites: Sites
    first: Trace
    parameters: Parameters
    vectorised: bool
    n: int

    @cached_property
    def random(self) -> list[str]:
        """The sites of a row that have a density, in the program's order."""
        units = self.sites.units
        return [name for name in self.first if name in units and not units[name].deterministic]

    @property
    def runs(self) -> int:
        return -(-self.n // self.sites.rows)

    @property
    def rows(self) -> int:
        """With the empty rows that fill the last run."""
        return self.runs * self.sites.rows

    def batches(self, copies: int) -> Iterator[slice]:
        cells = self.rows * sum(self.sites.units[name].width for name in self.random)
        step = max(1, _MOST_CELLS // cells) if self.vectorised else 1
        return (slice(k, min(k + step, copies)) for k in range(0, copies, step))

    @cached_property
    def _rank(self) -> int:
        return max(len(self.first[name].fn.batch_shape) for name in self.random)

    def _lead(self, name: str, copies: int) -> tuple[int, ...]:
        """What stands between the states and a site's own shape."""
        if self.vectorised:
            return (copies * self.runs,)
        return (1,) * (self._rank - len(self.first[name].fn.batch_shape))

    def to_site(self, name: str, table: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        """Rows, laid out as the program holds that site, or as `shape` with the same row axis."""
        site, (*states, copies, _, _) = self.sites.units[name], table.shape
        shape = site.shape if shape is None else shape
        if site.axis is not None:
            others = shape[: site.axis] + shape[site.axis + 1 :]
            table = table.reshape(*states, -1, self.sites.rows, *others)
            table = table.movedim(len(states) + 1, len(states) + 1 + site.axis)
        lead = self._lead(name, copies) if states or self.vectorised else ()
        return table.reshape((*states, *lead, *shape))

    def to_rows(self, name: str, value: Tensor, copies: int, events: int = 0) -> Tensor:
        """The reverse, for a tensor that lacks the site's last `events` dimensions."""
        site = self.sites.units[name]
        shape = site.shape[: len(site.shape) - events]
        own = (*self._lead(name, copies), *shape)
        states = value.shape[: max(0, value.dim() - len(own))]
        value = value.broadcast_to((*states, *own)).reshape(*states, -1, *shape)
        if site.axis is not None:
            value = value.movedim(len(states) + 1 + site.axis, len(states) + 1)
        return value.reshape(*states, copies, self.rows, -1)

    def run(self, values: Mapping[str, Tensor], fill: Fill) -> Trace:
        """With the parameters at `values`."""

        def choose(name: str, fn: Any) -> Tensor:
            site = self.sites.units.get(name)
            if site is None or site.deterministic:
                return values[name] if name in self.parameters.random else draw(name, fn)
            return self.to_site(name, fill(name, fn).to(site.dtype))

        with self.parameters.holding(values):
            return self.program.run(choose, self._going_on if breaks(self.sites) else as_drawn)

    def _going_on(self, name: str, visit: Visit) -> Tensor:
        """The program never hears of an ending. The cells after one are empty, and do not count."""
        ending = self.sites.endings.get(stem(name))
        return as_drawn(name, visit) if ending is None else visit.value.new_full((), ending.going)

    def drawn(self, name: str, fn: Any, copies: int) -> Tensor:
        shape = (*self._lead(name, copies), *self.sites.units[name].shape)
        return self.to_rows(
            name, fn.expand(shape[: len(shape) - len(fn.event_shape)]).sample(), copies
        )

    def scored(self, name: str, trace: Trace, copies: int) -> Scored:
        visit = trace[name]
        fn, mask = elementary(visit.fn), visit.mask
        events = len(fn.event_shape)
        if mask is not None:
            mask = torch.as_tensor(mask)
            mask = mask.reshape((*mask.shape, *[1] * (len(visit.fn.event_shape) - events)))
            mask = self.to_rows(name, mask, copies, events)
        log_prob = IMPOSSIBLE * (fn.v != visit.value) if is_delta(fn) else fn.log_prob(visit.value)
        return Scored(self.to_rows(name, log_prob, copies, events), mask)
