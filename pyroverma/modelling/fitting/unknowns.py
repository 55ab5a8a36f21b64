"""Which of a table's unknown values must be integrated out, and which can be left out.

A hidden site or an empty cell matters only if something that counts depends on it. The cells after
a death do not, and nor does the result of a test that was not done. This is found by trial, row by
row: the unknown is drawn afresh, and the later densities either move or stay.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import DataError, listing, warn
from pyroverma.modelling.fitting.stacking import Scored, Stack, elementary

_COPIES = 16
_WIDER = 4.0  # than the model's own draws: those of a trial should cross any threshold


@dataclass(frozen=True)
class Column:
    """A site's values in the table, as (row, width).

    Where nothing was `seen`, `values` holds a stand-in that the model can draw. `free` marks those
    to integrate out, and `draws` (copy, row, width) are from the model as it starts.
    """

    values: Tensor
    seen: Tensor
    free: Tensor
    draws: Tensor
    event: int  # how many numbers share one density

    def cells(self, flags: Tensor) -> Tensor:
        return flags.view(len(flags), -1, self.event).any(-1)

    @property
    def counted(self) -> Tensor:
        return self.cells(self.seen | self.free)


def survey(stack: Stack, observed: Mapping[str, Tensor], at: Tensor) -> dict[str, Column]:
    """Each random site's column, with the parameters at `at`."""
    values = stack.parameters.values(at)
    columns = _first_draws(stack, observed, values)
    draws = {name: column.draws for name, column in columns.items()}
    before = _scores(stack, values, draws)
    later = torch.zeros(stack.rows, dtype=torch.bool)
    stepped = []
    for place, name in reversed(list(enumerate(stack.random))):
        column, site = columns[name], stack.sites.units[name]
        # A number that shares its density with one that was seen matters to that one.
        free = ~column.seen & column.cells(column.seen).repeat_interleave(column.event, -1)
        if (doubtful := ~column.seen & later[:, None]).any():
            trial = _redrawn(column, site.discrete, elementary(stack.first[name].fn))
            counting = {other: columns[other] for other in stack.random[place + 1 :]}
            moved, jumps = _moved(stack, values, draws, before, name, trial, counting)
            free |= doubtful & (site.latent | moved[:, None])
            stepped += [f"{other} reads {name}" for other in jumps if not site.discrete]
        columns[name] = replace(column, free=free)
        later |= columns[name].counted.any(-1)
    if stepped:
        warn(
            f"{listing(stepped[::-1])} only through a comparison, or outside torch. The fit cannot "
            "see what that says of a hidden or empty value, so it may be biased. Use a smooth "
            "function there, such as torch.sigmoid."
        )
    return columns


def _first_draws(
    stack: Stack, observed: Mapping[str, Tensor], values: Mapping[str, Tensor]
) -> dict[str, Column]:
    """Run the model forwards, with the table's values where it has any."""
    given = {}
    for name in stack.random:
        given[name] = torch.full((stack.rows, stack.sites.units[name].width), torch.nan).double()
        given[name][: stack.n] = observed.get(name, torch.nan)
    possible = {name: _possible(stack, name, table) for name, table in given.items()}
    draws: dict[str, list[Tensor]] = {name: [] for name in given}
    shown = {name: torch.zeros_like(table, dtype=torch.bool) for name, table in given.items()}
    for batch in stack.batches(_COPIES):
        copies = batch.stop - batch.start

        def fill(name: str, fn: Any, copies: int = copies) -> Tensor:
            drawn = stack.drawn(name, fn, copies).double().nan_to_num(1.0, 1.0, 1.0)
            draws[name].append(given[name].where(possible[name], drawn))
            return draws[name][-1]

        trace = stack.run(values, fill)
        for name, flags in shown.items():
            mask = stack.scored(name, trace, copies).mask
            event = _event(stack, name)
            flags |= True if mask is None else mask.any(0).repeat_interleave(event, -1)
    _account_for_masked(given, possible, shown)
    each = {name: torch.cat(parts) for name, parts in draws.items()}
    return {
        name: Column(d[0], possible[name], torch.zeros_like(shown[name]), d, _event(stack, name))
        for name, d in each.items()
    }


def _event(stack: Stack, name: str) -> int:
    return elementary(stack.first[name].fn).event_shape.numel()


def _possible(stack: Stack, name: str, table: Tensor) -> Tensor:
    """The cells that hold a value which the model can draw."""
    fn, filled = elementary(stack.first[name].fn), ~table.isnan()
    # Bounds that are tensors may move with the parameters, or from row to row.
    if any(isinstance(bound, Tensor) for bound in vars(fn.support).values()):
        return filled
    inside = fn.support.check(table.view(len(table), -1, *fn.event_shape))
    whole = filled.view(*inside.shape, -1).all(-1)
    return filled & (inside | ~whole).repeat_interleave(_event(stack, name), -1)


def _account_for_masked(
    given: Mapping[str, Tensor], possible: Mapping[str, Tensor], shown: Mapping[str, Tensor]
) -> None:
    """Padding under a mask may be anything. Elsewhere a value must be possible."""
    unread = []
    for name, table in given.items():
        if (wrong := ~table.isnan() & ~possible[name] & shown[name]).any():
            raise DataError(f"{name} holds {table[wrong][0]:g}, which the model cannot draw.")
        if len((masked := table[~table.isnan() & ~shown[name]]).unique()) > 1:
            unread.append(f"{len(masked):,} of {name}")
    if unread:
        warn(f"The fit does not use the values that the model masks: {listing(unread)}.")


def _redrawn(column: Column, discrete: bool, fn: Any) -> Tensor:
    """Other values for a column's unknowns: the model's own, wider, and other rows' values."""
    trial = column.draws.roll(1, 0).roll(1, 1)
    if column.event == 1 and not discrete and fn.support is torch.distributions.constraints.real:
        trial[::4] += _WIDER * (trial[::4] - trial[1::4])
    if len(donors := column.values[column.seen.all(-1)]):
        trial[1::2] = donors[torch.randint(len(donors), trial[1::2].shape[:2])]
    return column.draws.where(column.seen, trial)


def _scores(
    stack: Stack, values: Mapping[str, Tensor], draws: Mapping[str, Tensor]
) -> dict[str, Scored]:
    parts: dict[str, list[Scored]] = {name: [] for name in stack.random}
    for batch in stack.batches(_COPIES):
        trace = stack.run(values, lambda name, _, batch=batch: draws[name][batch])  # type: ignore[misc]
        for name, found in parts.items():
            found.append(stack.scored(name, trace, batch.stop - batch.start))
    return {name: _joined(found) for name, found in parts.items()}


def _joined(parts: list[Scored]) -> Scored:
    masks = [part.mask for part in parts if part.mask is not None]
    return Scored(torch.cat([p.log_prob for p in parts]), torch.cat(masks) if masks else None)


def _moved(
    stack: Stack,
    values: Mapping[str, Tensor],
    draws: Mapping[str, Tensor],
    before: Mapping[str, Scored],
    name: str,
    trial: Tensor,
    counting: Mapping[str, Column],
) -> tuple[Tensor, list[str]]:
    """The rows in which a counted density moves, and the sites whose move has no gradient."""
    with torch.enable_grad():
        after = _scores(stack, values, {**draws, name: trial.requires_grad_()})
    rows, jumps = torch.zeros(stack.rows, dtype=torch.bool), []
    for other, column in counting.items():
        old, new = before[other], after[other]
        moved = ~torch.isclose(old.log_prob, new.log_prob.detach(), 0.0, 0.0, equal_nan=True)
        if old.mask is not None and new.mask is not None:
            moved = (moved & (old.mask | column.cells(column.free))) | (old.mask != new.mask)
        moved = (moved.any(0) & column.counted).any(-1)
        rows |= moved
        jumps += [other] * (bool(moved.any()) and not new.log_prob.requires_grad)
    return rows, jumps
