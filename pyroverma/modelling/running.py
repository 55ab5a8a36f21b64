"""Running a Pyro model with chosen values, and without a mark on global state."""

import random
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Delta, MaskedDistribution, Unit
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyroverma.errors import ModelError, PyrovermaError
from pyroverma.modelling import unfolding

# Pyro's handler stack and the random generators belong to the whole process.
_LOCK = threading.RLock()
_UNSET = torch.empty(0)
MOST_SITES = 20_000


@dataclass(frozen=True)
class Visit:
    """One site in one run. `observed` is what `obs=` or a handler supplied, if anything.

    `by_handler` says that it was `condition` or `replay`. `masks` are all that are around the site,
    and `mask` joins those by which the model leaves it without a value. A `sliced` site is one
    visit of a site in a plate over visits.
    """

    fn: Any
    value: Tensor
    observed: Tensor | None
    plates: tuple[Any, ...]
    latent: bool
    by_handler: bool = False
    masks: tuple[Tensor, ...] = ()
    mask: Tensor | None = None
    sliced: bool = False


Choose = Callable[[str, Any], Tensor]
Hand = Callable[[str, Visit], Tensor]  # gives the tensor that the model receives for a site
Trace = dict[str, Visit]


def unmask(fn: Any) -> Any:
    return unmask(fn.base_dist) if isinstance(fn, MaskedDistribution) else fn


def is_delta(fn: Any) -> bool:
    return isinstance(fn, Delta)


def draw(name: str, fn: Any) -> Tensor:
    return fn.sample() if hasattr(fn, "sample") else fn()


def as_drawn(name: str, visit: Visit) -> Tensor:
    return visit.value.clone()  # the model may change it in place


def with_own_noise(name: str, fn: Any) -> Tensor:
    """A draw whose noise does not depend on how much the sites before it used."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(zlib.crc32(name.encode()))
    try:
        if isinstance(fn, torch.distributions.Distribution):
            return draw(name, fn)
        with seeded(zlib.crc32(name.encode())):
            return draw(name, fn)
    finally:
        torch.set_rng_state(state)


def holding(values: Mapping[str, Tensor], otherwise: Choose = draw) -> Choose:
    return lambda name, fn: values[name] if name in values else otherwise(name, fn)


def _applied(fn: Any, *args: Any, **kwargs: Any) -> Any:
    """A site with the further arguments of `pyro.sample`."""
    if not isinstance(fn, torch.distributions.Distribution):
        return partial(fn, *args, **kwargs)
    return fn.expand(torch.Size(args[0] if args else kwargs["sample_shape"]) + fn.batch_shape)


def _masks(msg: Any) -> tuple[Tensor, ...]:
    found = [handler.mask for handler in _PYRO_STACK if isinstance(handler, MaskMessenger)]
    fn = None if msg["infer"].get("_deterministic") else msg["fn"]
    while isinstance(fn, MaskedDistribution):
        found.append(fn._mask)
        fn = fn.base_dist
    return tuple(map(torch.as_tensor, found))


class _Chooser(Messenger):
    """Sets every site's value, observed sites included, and records the run."""

    def __init__(self, program: "Program", choose: Choose, hand: Hand, one_row: str | None) -> None:
        super().__init__()
        self.program, self.choose, self.hand, self.one_row = program, choose, hand, one_row
        self.trace: Trace = {}
        self.parts: dict[str, Tensor] = {}  # the sites that obs_mask= has yet to make of one

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            if name == self.one_row:
                msg["value"] = torch.zeros(1, dtype=torch.long)
            return
        if name in self.parts:
            msg["value"] = self.parts.pop(name)
        elif whole := unfolding.partly_observed(name):
            msg["value"] = self._sample(whole, msg)
            self.parts = dict.fromkeys([f"{whole}_unobserved", whole], msg["value"])
        else:
            msg["value"] = self._sample(name, msg)
        msg["stop"] = True

    def _sample(self, name: str, msg: Any) -> Tensor:
        fn = unmask(msg["fn"])
        _require_causal(name, fn)
        deterministic = msg["infer"].get("_deterministic")
        observed = None if deterministic else msg["value"]
        if deterministic or (name in self.program.kept and observed is not None):
            fn = Delta(torch.as_tensor(msg["value"]))  # without the shape that a plate forces on it
        elif msg["args"] or msg["kwargs"]:
            fn = _applied(fn, *msg["args"], **msg["kwargs"])
        conditions = (h.data for h in _PYRO_STACK if isinstance(h, ConditionMessenger))
        by_handler = observed is not None and (
            not msg["is_observed"] or any(name in data for data in conditions)
        )
        plates = tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)
        latent = bool(msg["infer"].get("latent"))
        site = Visit(fn, _UNSET, observed, plates, latent, by_handler, _masks(msg))
        time = next((p for p in plates if p.name == self.program.over_visits.get(name)), None)
        return self._set(name, site) if time is None else self._each_visit(name, site, time)

    def _each_visit(self, name: str, whole: Visit, time: Any) -> Tensor:
        plates, values = tuple(p for p in whole.plates if p is not time), []
        axis = time.dim - len(whole.fn.event_shape)
        for step in range(time.size):
            part = partial(unfolding.at_visit, size=time.size, step=step)
            fn, masks = part(whole.fn, time.dim), tuple(part(m, time.dim) for m in whole.masks)
            observed = part(whole.observed, axis)
            site = replace(whole, fn=fn, observed=observed, plates=plates, masks=masks, sliced=True)
            values.append(self._set(f"{name}{step + 1}", site))
        shape = torch.broadcast_shapes((1,) * -axis, *(value.shape for value in values))
        return torch.cat([value.expand(shape) for value in values], axis)

    def _set(self, name: str, site: Visit) -> Tensor:
        if name in self.trace:
            raise ModelError(f"The model samples {name!r} twice. Give each site its own name.")
        if len(self.trace) >= MOST_SITES:
            raise ModelError(
                f"The model has reached {name!r} and over {MOST_SITES:,} sites, which is the "
                "limit. A loop over visits needs a last visit, and rows belong in a pyro.plate."
            )
        own = [site.masks[i] for i in self.program.masks.get(name, ()) if i < len(site.masks)]
        mask = reduce(torch.logical_and, own) if own else None
        value = torch.as_tensor(self.choose(name, site.fn))
        self.trace[name] = replace(site, value=value, mask=mask)
        return self.hand(name, self.trace[name])


def _require_causal(name: str, fn: Any) -> None:
    if any(isinstance(handler, DoMessenger) for handler in _PYRO_STACK):
        raise ModelError(
            "The model is wrapped in poutine.do, which keeps a site's natural value while its "
            "children see another, so its draws follow no one graph. Pass the model itself, "
            "and intervene with model.sample(n, do={...})."
        )
    if isinstance(fn, Unit):
        raise ModelError(
            f"pyro.factor({name!r}) reweights the joint law, which no causal graph describes. "
            "Write the model with pyro.sample alone."
        )


class Program:
    """A model with its arguments, and the parameters that it would have added to the store.

    Reading it fills in the rest. The sites in `kept` keep the value that the user gave them. Those
    in `over_visits` become a site for each place in the plate named. `masks` says which of the
    masks around a site leave it without a value.
    """

    def __init__(
        self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> None:
        self.fn, self.args, self.kwargs = fn, args, dict(kwargs)
        self.kept: frozenset[str] = frozenset()
        self.over_visits: Mapping[str, str] = {}
        self.masks: Mapping[str, tuple[int, ...]] = {}
        self._own: dict[str, dict[str, Any]] = {"params": {}, "constraints": {}}

    def run(
        self,
        choose: Choose = draw,
        hand: Hand = as_drawn,
        /,
        *,
        one_row: str | None = None,
        **overrides: Any,
    ) -> Trace:
        """Run once. `one_row` names a plate to shrink."""
        with _Chooser(self, choose, hand, one_row) as chooser:
            self.fn(*self.args, **{**self.kwargs, **overrides})
        return chooser.trace

    def attempt(self, choose: Choose, hand: Hand = as_drawn) -> Trace | None:
        """Run on values that the model would never draw, and so need not accept."""
        try:
            return self.run(choose, hand)
        except PyrovermaError:
            raise
        except Exception:
            return None

    @contextmanager
    def isolated(self, seed: int | None) -> Iterator[None]:
        """Leave the parameter store as it was, and with a seed the random state too."""
        with _LOCK, seeded(seed), torch.inference_mode(False), torch.no_grad():
            store = pyro.get_param_store()
            theirs: Any = store.get_state()
            merged: Any = {part: {**self._own[part], **theirs[part]} for part in self._own}
            with store.scope(merged):
                yield
                after: Any = store.get_state()
                for part, own in self._own.items():
                    own.update({k: v for k, v in after[part].items() if k not in theirs[part]})


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    if seed is None:
        yield
        return
    python, numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(seed))
        random.seed(int(seed))
        np.random.seed(int(seed) % 2**32)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
