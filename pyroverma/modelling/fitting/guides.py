"""Fitting a guide of the user's own to the parameters, by Pyro's variational inference."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuide, init_to_value
from pyro.optim import PyroOptim
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyroverma.errors import ModelError, listing
from pyroverma.modelling.fitting.ascent import Objective
from pyroverma.modelling.fitting.stacking import Stack

_ROUND = 150  # steps, over which the loss is averaged
_RATES = (0.05, 0.01, 0.002)  # each is kept until the loss stops falling


class Guided:
    """A guide for the random parameters. Those from `pyro.param` stay as they are in `at`."""

    def __init__(self, guide: Any, stack: Stack, objective: Objective) -> None:
        self.stack, self.objective, self.at = stack, objective, stack.parameters.start
        self.name = getattr(guide, "__name__", type(guide).__name__)
        if not callable(guide) or (isinstance(guide, type) and not issubclass(guide, AutoGuide)):
            raise ModelError(f"guide= takes a Pyro guide or an autoguide's class, not {self.name}.")
        if not stack.parameters.random:
            raise ModelError(
                f"The guide {self.name} has nothing to draw: no parameter has a prior."
            )
        self.guide = guide
        if not isinstance(guide, type):
            self.guide = partial(guide, *stack.program.args, **stack.program.kwargs)
            self._require_the_parameters()

    def _drawn(self) -> dict[str, Tensor]:
        trace: Any = prune_subsample_sites(poutine.trace(self.guide).get_trace())
        return {
            name: site["value"]
            for name, site in trace.nodes.items()
            if site["type"] == "sample"
            and not (site["is_observed"] or site["infer"].get("is_auxiliary"))
        }

    def _require_the_parameters(self) -> None:
        drawn, wanted = self._drawn(), self.stack.parameters.random
        if extra := [name for name in drawn if name not in wanted]:
            raise ModelError(
                f"The guide {self.name} draws {listing(extra)}. It must draw only the parameters, "
                f"{listing(wanted)}, as fit integrates each row's hidden sites itself. An "
                "autoguide's class does that: guide=AutoNormal."
            )
        if left := [name for name in wanted if name not in drawn]:
            raise ModelError(f"The guide {self.name} does not draw {listing(left)}.")

    def _vector(self, values: Mapping[str, Tensor]) -> Tensor:
        parameters = self.stack.parameters
        held = parameters.split(self.at)
        return parameters.joined(
            lambda name, p: p.transform.inv(values[name]) if name in values else held[name]
        )

    def _model(self) -> None:
        """The parameters, weighted by their posterior density."""
        values = {}
        for name in self.stack.parameters.random:
            visit = self.stack.first[name]
            flat = ImproperUniform(visit.fn.support, (), visit.value.shape)
            values[name] = pyro.sample(name, flat)
        vector = self._vector(values)
        with poutine.block():
            value, slope = self.objective(vector)
        density = value + (vector - vector.detach()) @ slope
        pyro.factor("the table", density - self.stack.parameters.log_jacobian(vector))

    def train(self, at: Tensor, left: Callable[[], int]) -> bool:
        """Whether the loss had stopped falling before the steps ran out."""
        self.at = at
        if isinstance(self.guide, type):
            start = {"init_loc_fn": init_to_value(values=self.stack.parameters.values(at))}
            takes = "init_loc_fn" in inspect.signature(self.guide).parameters
            self.guide = self.guide(self._model, **(start if takes else {}))
        rates, before = list(_RATES), np.inf
        svi = SVI(self._model, self.guide, _adam(rates[0]), Trace_ELBO())
        while left() > 2:
            with torch.enable_grad():
                losses = np.array([svi.step() for _ in range(min(_ROUND, left() - 1))])
            if not np.isfinite(losses).all():
                raise ModelError(f"With the guide {self.name}, the loss is not finite.")
            noise = np.diff(losses).std() / len(losses) ** 0.5
            settled, before = before - losses.mean() < max(2 * noise, 0.5), losses.mean()
            if settled:
                del rates[0]
                if not rates:
                    return True
                svi.optim = _adam(rates[0])
        return False

    def draws(self, count: int) -> Tensor:
        """(draw, coordinate), unconstrained."""
        return torch.stack([self._vector(self._drawn()) for _ in range(count)])


def _adam(rate: float) -> PyroOptim:
    return PyroOptim(torch.optim.Adam, {"lr": rate, "betas": (0.9, 0.99)})
