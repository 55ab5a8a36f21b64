"""Designs with continuous vertices, for the Monte Carlo checks."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

HIDDEN: Any = {"latent": True}


def _normal(name: str, mean: Tensor | float = 0.0, sd: Tensor | float = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(mean, sd), infer=HIDDEN if name[0] == "U" else {})


def _binary(name: str, logit: Tensor | float) -> Tensor:
    return pyro.sample(name, dist.Bernoulli(logits=logit))


def five_covariates() -> None:
    x1, x2, x3, x4, x5 = (_normal(f"X{i}") for i in range(1, 6))
    u, bend = _normal("U"), torch.cos(1.5 * x1)
    z = _binary("Z", 0.4 * x2 - 0.3 * x3.abs())
    a = _binary("A", -0.6 + 0.7 * z + bend + 0.3 * x2 * x3 + 0.6 * u)
    m = _binary("M", -0.9 + a + 0.4 * z + 1.2 * bend + 0.4 * torch.tanh(x4))
    _normal("Y", m * (1 + 0.3 * x5) + 2 * bend + 0.5 * x2 * x3 + 0.4 * x4**2 + 0.7 * u)


def _front_door_start() -> tuple[Tensor, ...]:
    x, u = _normal("X"), _normal("U")
    z = _binary("Z", 0.4 * x)
    return x, u, z, _binary("A", -0.4 + 0.8 * z + 0.3 * x + 0.7 * u)


def one_covariate() -> None:
    x, u, z, a = _front_door_start()
    m = _binary("M", -0.6 + a + 0.4 * z + 0.4 * x)
    _normal("Y", m * (1 + 0.4 * x) + torch.sin(x) + 0.8 * u, torch.exp(0.3 * x * (2 * m - 1)))


def skewed_mediator() -> None:
    x, u, z, a = _front_door_start()
    m = pyro.sample("M", dist.Gamma(3.0, 3 / torch.exp(0.35 * a + 0.15 * z + 0.15 * x)))
    _normal("Y", 2 * m.sqrt() + torch.sin(x) + 0.7 * u)


def two_mediators() -> None:
    x, u, z, a = _front_door_start()
    m1 = _normal("M1", 0.5 * a + 0.2 * z + 0.3 * x)
    m2 = _normal("M2", 0.3 * a + 0.4 * m1 + 0.2 * z - 0.2 * x, 1 + 0.1 * a)
    _normal("Y", torch.tanh(m1) + 0.5 * m2 + 0.2 * m1 * m2 + 0.5 * x + 0.7 * u)


def continuous_index() -> None:
    x, u = _normal("X"), _normal("U")
    z = _normal("Z", 0.5 * x)
    a = _binary("A", 0.6 * z + 0.3 * x + 0.7 * u)
    m = _binary("M", -0.5 + 1.1 * a + 0.5 * torch.tanh(z) + 0.3 * x)
    _normal("Y", m + torch.sin(x) + 0.8 * u)


def napkin_continuous_index() -> None:
    u1, u2 = _normal("U1"), _normal("U2")
    w = _binary("W", u1 + u2)
    z = _normal("Z", 0.7 * w, 1 + 0.2 * w)
    a = _binary("A", -0.3 + 0.8 * z + u2)
    _normal("Y", a + u1 + 0.3 * a * u1)


def napkin_block() -> None:
    x, u1, u2 = _normal("X"), _normal("U1"), _normal("U2")
    centre = torch.stack([u1 + 0.3 * x, u2, 0.5 * (u1 + u2)], -1)
    w = pyro.sample("W", dist.Normal(centre, 1.0).to_event(1))
    z = _binary("Z", 0.3 * w[..., 0] + 0.3 * w[..., 1] + 0.4 * torch.tanh(w[..., 2]) + 0.3 * x)
    a = _binary("A", -0.5 + 1.2 * z + 0.7 * u2 + 0.3 * x)
    _normal("Y", a + u1 + torch.sin(x))


DESIGNS: dict[str, tuple[Callable[[], None], list[str]]] = {
    "five covariates": (five_covariates, [f"X{i}" for i in range(1, 6)]),
    "skewed mediator": (skewed_mediator, ["X"]),
    "two mediators": (two_mediators, ["X"]),
    "continuous Z": (continuous_index, ["X"]),
    "Napkin, continuous Z": (napkin_continuous_index, []),
    "Napkin, three-column W": (napkin_block, ["X"]),
}
