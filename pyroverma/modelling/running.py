"""Running a Pyro model with chosen values, and without a mark on global state."""

import random
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Delta, MaskedDistribution, Unit
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyroverma.errors import ModelError

# Pyro's handler stack and the random generators belong to the whole process.
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Visit:
    """One site in one run. `observed` is what `obs=` or a handler supplied, if anything.

    `by_handler` says that it was `condition` or `replay`.
    """

    fn: Any
    value: Tensor
    observed: Tensor | None
    plates: tuple[Any, ...]
    latent: bool
    by_handler: bool = False


Choose = Callable[[str, Any], Tensor]
Trace = dict[str, Visit]


def unmask(fn: Any) -> Any:
    return unmask(fn.base_dist) if isinstance(fn, MaskedDistribution) else fn


def is_delta(fn: Any) -> bool:
    return isinstance(fn, Delta)


def draw(name: str, fn: Any) -> Tensor:
    return fn.sample() if hasattr(fn, "sample") else fn()


def holding(values: Mapping[str, Tensor], otherwise: Choose = draw) -> Choose:
    return lambda name, fn: values[name] if name in values else otherwise(name, fn)


def _applied(fn: Any, *args: Any, **kwargs: Any) -> Any:
    """A site with the further arguments of `pyro.sample`."""
    if not isinstance(fn, torch.distributions.Distribution):
        return partial(fn, *args, **kwargs)
    return fn.expand(torch.Size(args[0] if args else kwargs["sample_shape"]) + fn.batch_shape)


class _Chooser(Messenger):
    """Sets every site's value, observed sites included, and records the run."""

    def __init__(
        self,
        choose: Choose,
        one_row: str | None,
        handed: Callable[..., None],
        kept: Collection[str],
    ) -> None:
        super().__init__()
        self.choose, self.one_row, self.handed, self.kept = choose, one_row, handed, kept
        self.trace: Trace = {}

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], unmask(msg["fn"])
        if site_is_subsample(msg):
            if name == self.one_row:
                msg["value"] = torch.zeros(1, dtype=torch.long)
            return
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
        if name in self.trace:
            raise ModelError(f"The model samples {name!r} twice. Give each site its own name.")
        deterministic = msg["infer"].get("_deterministic")
        observed = None if deterministic else msg["value"]
        if deterministic or (name in self.kept and observed is not None):
            fn = Delta(torch.as_tensor(msg["value"]))  # without the shape that a plate forces on it
        elif msg["args"] or msg["kwargs"]:
            fn = _applied(fn, *msg["args"], **msg["kwargs"])
        conditions = (h.data for h in _PYRO_STACK if isinstance(h, ConditionMessenger))
        by_handler = observed is not None and (
            not msg["is_observed"] or any(name in data for data in conditions)
        )
        value = torch.as_tensor(self.choose(name, fn))
        plates = tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)
        self.trace[name] = Visit(
            fn, value, observed, plates, bool(msg["infer"].get("latent")), by_handler
        )
        msg["value"] = value.clone()  # the model may change it in place
        msg["stop"] = True
        self.handed(name, fn, msg["value"])


class Program:
    """A model with its arguments, and the parameters that it would have added to the store.

    The sites in `kept` keep the value that the user gave them.
    """

    def __init__(
        self, fn: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> None:
        self.fn, self.args, self.kwargs = fn, args, dict(kwargs)
        self.kept: frozenset[str] = frozenset()
        self._own: dict[str, dict[str, Any]] = {"params": {}, "constraints": {}}

    def run(
        self,
        choose: Choose = draw,
        *,
        one_row: str | None = None,
        handed: Callable[..., None] = lambda *_: None,
        **overrides: Any,
    ) -> Trace:
        """Run once. `one_row` names a plate to shrink; `handed` sees what the model receives."""
        with _Chooser(choose, one_row, handed, self.kept) as chooser:
            self.fn(*self.args, **{**self.kwargs, **overrides})
        return chooser.trace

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


def require_same_sites(expected: Mapping[str, Any], trace: Trace) -> None:
    if changed := expected.keys() ^ trace.keys():
        raise ModelError(
            f"The model's sites change between runs: {', '.join(sorted(changed))} can be absent. "
            "A causal graph needs every site in every run. Sample it always, and let the "
            "condition choose its distribution."
        )
