"""Edges found by following values through torch operations.

Pyro's `ProvenanceTensor` does not serve: it loses a value that is written in place, as in
`x[0] = a`, and gives no sign when one leaves torch through `item`, `numpy` or an `if`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from pyroverma.modelling.probing import signature
from pyroverma.modelling.running import Choose, Program, Visit

_FIRST_IS_SHAPE = {
    f"{kind}_like" for kind in ("zeros", "ones", "empty", "full", "rand", "randn", "randint")
} | {f"new_{kind}" for kind in ("zeros", "ones", "empty", "full", "tensor")}
_REST_IS_SHAPE = {"expand_as", "type_as", "view_as", "reshape_as", "to"}
_ESCAPES = (
    {"item", "tolist", "numpy"}
    | {f"__{kind}__" for kind in ("bool", "float", "int", "index", "array", "contains")}
    | {"equal", "allclose", "is_nonzero"}
)


class Taint(TorchFunctionMode):
    """Marks each tensor with the sites that it was computed from.

    A value that leaves torch cannot be followed; its sites are put in `escaped`.
    `numbers` are the constants that marked values met, at which a branch may turn. `masked_by`
    has the sites behind each mask, by the site that it is around and its place there.
    """

    def __init__(self) -> None:
        super().__init__()
        self.watching = True
        self.marks: Any = WeakTensorKeyDictionary()
        self.parents: dict[str, set[str]] = {}
        self.masked_by: dict[tuple[str, int], set[str]] = {}
        self.escaped: set[str] = set()
        self.numbers: set[float] = set()

    def sources(self, values: Any) -> set[str]:
        tensors = list(tensors_in(values))
        tensors += [t._base for t in tensors if t._base is not None]
        return set().union(*(self.marks.get(t, ()) for t in tensors))

    def unwatched(self, choose: Choose) -> Choose:
        """Our own look at a site's distribution is no part of the model."""

        def paused(name: str, fn: Any) -> Tensor:
            self.watching = False
            try:
                return choose(name, fn)
            finally:
                self.watching = True

        return paused

    def hand(self, name: str, visit: Visit) -> Tensor:
        """Record a site's parents. What follows depends on the site, and not on them."""
        self.parents.setdefault(name, set()).update(self.sources(signature(name, visit.fn)))
        for place, mask in enumerate(visit.masks):
            self.masked_by.setdefault((name, place), set()).update(self.sources(mask))
        value = visit.value.clone()
        self.marks[value] = {name}
        return value

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self.watching:
            return result
        name = getattr(func, "__name__", "")
        if name == "broadcast_tensors":
            for before, after in zip(args, result):
                self._mark(after, self.sources(before))
            return result
        read = args[1:] if name in _FIRST_IS_SHAPE else args[:1] if name in _REST_IS_SHAPE else args
        sources = self.sources((read, kwargs))
        if sources:
            self.numbers.update(a for a in args if isinstance(a, int | float))
            if name in _ESCAPES:
                self.escaped |= sources
                self.numbers.update(_constants_of_callers())
            in_place = name == "__setitem__" or (bool(args) and result is args[0])
            if in_place:
                self._mark((args[0], getattr(args[0], "_base", None)), sources)
            self._mark(result, sources)
        return result

    def _mark(self, values: Any, sources: set[str]) -> None:
        for tensor in tensors_in(values):
            self.marks[tensor] = sources.union(self.marks.get(tensor, ()))


def tensors_in(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, tuple | list | dict):
        for part in values.values() if isinstance(values, dict) else values:
            yield from tensors_in(part)


def _constants_of_callers() -> Iterator[float]:
    """The numbers written in, or held by, the model's functions that are now running."""
    frame = sys._getframe(1).f_back
    while frame is not None and frame.f_code is not Program.run.__code__:
        if not frame.f_globals.get("__name__", "").startswith(("torch.", "pyro.")):
            named = [frame.f_globals.get(name) for name in frame.f_code.co_names]
            for item in (*frame.f_code.co_consts, *frame.f_locals.values(), *named):
                if isinstance(item, int | float):
                    yield item
        frame = frame.f_back
