"""Observed data that reach a later site without passing through their own."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyroverma.errors import ModelError
from pyroverma.modelling import running
from pyroverma.modelling.running import Program, Trace, Visit
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.taint import Taint, tensors_in

_DRAWN = "\0drawn"
_SELECTING = {"__getitem__", "select", "unbind", "index_select", "narrow", "split", "chunk"}
_FEWEST_EQUAL, _FEWEST_RELATED = 4, 12  # rows: fewer could agree by chance


def _columns(tensor: Tensor, rows: int) -> Tensor | None:
    """(row, column), if the tensor has an axis of that length."""
    if rows not in tensor.shape or tensor.is_complex() or tensor.layout != torch.strided:
        return None
    return tensor.movedim(tensor.shape.index(rows), 0).reshape(rows, -1).double().nan_to_num()


def _standard(columns: Tensor) -> Tensor:
    centred = columns - columns.mean(0)
    return centred / centred.norm(dim=0).clamp_min(1e-300)


class _Copies(Taint):
    """Marks each tensor that is, or repeats, the data given to a site, and all that follows.

    Copies are known by their values, since they may have been made anywhere, and no tensor of the
    user's may be changed to see what moves.
    """

    def __init__(self, observed: Mapping[str, Tensor], rows: int) -> None:
        super().__init__()
        self.observed, self.rows = observed, rows
        self.data = {n: c for n, v in observed.items() if (c := _columns(v, rows)) is not None}

    def _repeats(self, tensor: Tensor) -> set[str]:
        found = {name for name, given in self.observed.items() if given is tensor}
        own = _columns(tensor, self.rows) if self.rows >= _FEWEST_EQUAL else None
        if own is None or not own.numel():
            return found
        for name, data in self.data.items():
            alike = (_standard(own).T @ _standard(data)).abs() > 1 - 1e-9
            if self.rows < _FEWEST_RELATED:
                alike &= (own[:, :, None] == data[:, None]).all(0)
            found |= {name} if alike.any() else set()
        return found

    def sources(self, values: Any) -> set[str]:
        with torch._C.DisableTorchFunction():
            for tensor in tensors_in(values):
                if tensor not in self.marks:
                    self.marks[tensor] = self._repeats(tensor)
            return set().union(*(self.marks[t] for t in tensors_in(values)))

    def hand(self, name: str, visit: Visit) -> Tensor:
        value = super().hand(name, visit)
        self.marks[value] = {_DRAWN}
        return value

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        for tensor in tensors_in(result if self.watching else ()):
            marks = self.marks.get(tensor, set())
            if _DRAWN in marks:
                continue
            if (
                getattr(func, "__name__", "") in _SELECTING
                and args[0].dim() > 1
                and args[0].numel() > self.rows
                and self._repeats(args[0])
            ):
                marks = set()  # one column of a table need not be the one that was observed
            elif self.rows > 1 and tensor.numel() < self.rows:
                marks = set()  # a summary, such as the mean, is a constant
            self.marks[tensor] = marks | self._repeats(tensor)
        return result


def reject_bypasses(program: Program, first: Trace, sites: Sites) -> None:
    observed = {
        name: given
        for name in sites.units
        if isinstance(given := first[name].observed, Tensor) and 0 not in given.stride()
    }
    if not observed:
        return
    sizes = [len(v) for v in observed.values() if v.dim()]
    copies = _Copies(observed, sites.rows if sites.rows > 1 else max(sizes, default=1))
    with copies:
        program.run(copies.unwatched(sites.going_on(running.draw)), copies.hand)
    for name in observed:
        if readers := [v for v in sites.units if v != name and name in copies.parents.get(v, ())]:
            raise ModelError(
                f"{', '.join(readers)} reads the tensor given to {name} as obs=, or a copy of it, "
                "and not the site's value, so an intervention would miss it. Use what "
                f'pyro.sample("{name}", ...) returns.'
            )
