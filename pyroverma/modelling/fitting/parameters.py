"""A model's parameters, as one unconstrained vector."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyroverma.errors import ModelError, listing, warn
from pyroverma.modelling.running import Program, Trace, draw
from pyroverma.modelling.sites import Sites

_PRIOR_DRAWS = 101


class _Holding(Messenger):
    """Gives `pyro.param`s values, whatever the store holds, and notes those that no one has set."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values
        self.free: dict[str, Tensor] = {}

    def _pyro_param(self, msg: Any) -> None:
        msg.setdefault("free", msg["value"] is None)  # so that a fitted model can be fitted again
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]

    def _pyro_post_param(self, msg: Any) -> None:
        if msg["free"]:
            self.free[msg["name"]] = msg["value"].detach()


def with_values(fn: Callable[..., Any], values: Mapping[str, Tensor]) -> Callable[..., Any]:
    """The model with some of its `pyro.param`s at given values."""

    @functools.wraps(fn, updated=())
    def fitted(*args: Any, **kwargs: Any) -> Any:
        with _Holding(values):
            return fn(*args, **kwargs)

    return fitted if values else fn


@dataclass(frozen=True)
class _Parameter:
    """`start` and `scale` are unconstrained: a typical value, and a guess at how far it is off."""

    transform: Any
    start: Tensor
    scale: Tensor


def _from_prior(name: str, fn: Any) -> _Parameter:
    if fn.support.is_discrete:
        raise ModelError(
            f"fit cannot sum over {name}, which is discrete and shared by all rows. Fix it with "
            "pyro.condition."
        )
    transform = biject_to(fn.support)
    draws = transform.inv(fn.sample((_PRIOR_DRAWS,))).nan_to_num(0.0, 0.0, 0.0)
    middle = draws.median(0).values
    spread = 1.5 * (draws - middle).abs().median(0).values
    return _Parameter(transform, middle, spread.where(spread > 0, 1.0))


def _from_store(values: Mapping[str, Tensor]) -> dict[str, _Parameter]:
    state: Any = pyro.get_param_store().get_state()
    # Training a module's parameter would write to a tensor of the user's.
    plain = [n for n in values if type(state["params"].get(n)) is Tensor]
    if frozen := [name for name in values if name not in plain]:
        warn(f"The weights of networks were left as they are: {listing(frozen)}.")
    found = {}
    for name in plain:
        transform = biject_to(state["constraints"][name])
        start = transform.inv(values[name])
        scale = start.abs().clamp_min(1.0)
        # Equal or zero values, as parameters often start, are a saddle of a model with latents.
        found[name] = _Parameter(transform, start + 0.01 * torch.randn_like(start), scale)
    return found


def _moves(support: Any) -> bool:
    parts = vars(support).values()
    return any(
        part.requires_grad if isinstance(part, Tensor) else hasattr(part, "check") and _moves(part)
        for part in parts
    )


@dataclass(frozen=True)
class Parameters:
    """`random` have priors, and the rest of `each` come from `pyro.param`."""

    each: dict[str, _Parameter]
    random: tuple[str, ...]

    @staticmethod
    def of(program: Program, sites: Sites) -> "Parameters":
        each: dict[str, _Parameter] = {}

        def choose(name: str, fn: Any) -> Tensor:
            if name not in sites.shared:
                return draw(name, fn).detach()
            if _moves(fn.support):
                raise ModelError(
                    f"The range of {name} depends on another parameter. Draw it on a fixed range, "
                    "and multiply."
                )
            with torch.no_grad():
                each[name] = _from_prior(name, fn)
            return each[name].transform(each[name].start).detach().requires_grad_()

        with _Holding({}) as seen, torch.enable_grad():
            program.run(sites.going_on(choose))
        random = tuple(each)
        each |= _from_store(seen.free)
        if not each:
            raise ModelError(
                "The model has no parameter to fit. Draw them with pyro.sample before a "
                "`with pyro.plate(...)` that holds the rows, or declare them with pyro.param."
            )
        return Parameters(each, random)

    def joined(self, part: Callable[[str, _Parameter], Tensor]) -> Tensor:
        return torch.cat([part(name, p).double().flatten() for name, p in self.each.items()])

    @property
    def start(self) -> Tensor:
        return self.joined(lambda _, p: p.start)

    @property
    def scale(self) -> Tensor:
        return self.joined(lambda _, p: p.scale)

    def among(self, names: Collection[str]) -> Tensor:
        """Which coordinates belong to these parameters."""
        return self.joined(lambda name, p: torch.full_like(p.start, name in names)).bool()

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The unconstrained parts of `vector`, which may have leading dimensions."""
        parts = vector.split([p.start.numel() for p in self.each.values()], -1)
        return {
            name: part.to(p.start.dtype).reshape((*vector.shape[:-1], *p.start.shape))
            for (name, p), part in zip(self.each.items(), parts)
        }

    def values(self, vector: Tensor) -> dict[str, Tensor]:
        return {name: self.each[name].transform(u) for name, u in self.split(vector).items()}

    def holding(self, values: Mapping[str, Tensor]) -> Messenger:
        return _Holding({name: v for name, v in values.items() if name not in self.random})

    def log_jacobian(self, vector: Tensor) -> Tensor:
        parts, total = self.split(vector), vector.new_zeros(())
        for name in self.random:
            transform = self.each[name].transform
            total = (
                total + transform.log_abs_det_jacobian(parts[name], transform(parts[name])).sum()
            )
        return total

    def log_prior(self, vector: Tensor, trace: Trace) -> Tensor:
        """The density of the unconstrained vector, from a run at its values."""
        terms = (trace[name].fn.log_prob(trace[name].value).double().sum() for name in self.random)
        return sum(terms, self.log_jacobian(vector))
