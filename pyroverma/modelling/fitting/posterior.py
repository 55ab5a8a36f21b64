"""From a model and data to draws of its parameters: climb to the mode, then fit a normal law."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import networkx as nx
import pyro
import torch
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

from pyroverma import progress
from pyroverma.errors import DataError, ModelError, OptionError, listing, warn
from pyroverma.modelling.fitting.ascent import Peak, summit
from pyroverma.modelling.fitting.gaussian import Gaussian, balanced_noise, settle
from pyroverma.modelling.fitting.guides import Guided
from pyroverma.modelling.fitting.likelihood import Likelihood
from pyroverma.modelling.fitting.observations import observations
from pyroverma.modelling.fitting.parameters import Parameters
from pyroverma.modelling.fitting.stacking import Stack
from pyroverma.modelling.fitting.unknowns import survey
from pyroverma.modelling.running import Trace, draw
from pyroverma.modelling.sampling import Sampler

DRAWS = 1000
MOST_JOINT = 300  # numbers with a full covariance, each round of which takes twice as many steps
_LEAST_POINTS = 16
_TOLERANCE = 0.1  # of the bound, before a last Newton step that takes most of what is left


@dataclass(frozen=True)
class Reading:
    """What is known of a program. `tied` says that it reads arguments which vary by row."""

    sampler: Sampler
    first: Trace
    dag: nx.DiGraph
    tied: bool


@dataclass(frozen=True)
class Fitted:
    draws: dict[str, Tensor]  # of the random parameters
    values: dict[str, Tensor]  # of those from `pyro.param`


class _Budget:
    """The objective, with a count of the steps that are left."""

    def __init__(self, likelihood: Likelihood, steps: int, ticks: Iterator[int]) -> None:
        self.likelihood, self.steps, self.ticks = likelihood, steps, ticks

    def __call__(self, at: Tensor) -> tuple[float, Tensor]:
        self.steps -= 1
        next(self.ticks, None)
        return self.likelihood(at)

    def left(self) -> int:
        return self.steps


def fit(reading: Reading, data: Any, steps: int, guide: Any) -> Fitted:
    """Call it inside `program.isolated`."""
    if not isinstance(steps, Integral) or steps < 1:
        raise OptionError(f"steps must be a positive integer, not {steps!r}.")
    observed, sites = observations(data, reading.sampler.sites, reading.dag)
    n, stacks = len(next(iter(observed.values()))), reading.sampler.one_way
    _require_runnable(reading, n, stacks)
    program, ticks = (
        reading.sampler.program,
        progress.track(iter(range(steps)), "Fitting the model"),
    )
    with pyro.validation_enabled(False), closing(ticks), _own_store():
        parameters = Parameters.of(program, sites)
        stack = Stack(program, sites, reading.first, parameters, stacks, n)
        starts = _starts(parameters)
        likelihood = Likelihood(stack, survey(stack, observed, starts[0]), starts[0])
        budget = _Budget(likelihood, steps, ticks)
        vectors, trouble = _infer(stack, budget, starts, guide)
        impossible = likelihood.impossible(vectors.mean(0)).tolist()
    if impossible:
        warn(
            f"The fitted model cannot give {len(impossible):,} of the {n:,} rows, counted from 0: "
            f"{listing(impossible)}. Correct them, or the model."
        )
    if trouble:
        more = " Pass a larger steps=." if budget.left() < steps / 2 else ""
        warn(f"The fit had not converged after {steps - budget.left():,} steps{trouble}.{more}")
    values = parameters.values(vectors)
    return Fitted(
        {name: values[name] for name in parameters.random},
        {name: v[0].clone() for name, v in values.items() if name not in parameters.random},
    )


def _require_runnable(reading: Reading, n: int, stacks: bool) -> None:
    sites = reading.sampler.sites
    if not stacks and (optional := [name for name, site in sites.units.items() if site.optional]):
        raise ModelError(
            f"fit runs all rows at once, and the model can skip {listing(optional)}. Use "
            "poutine.mask or torch.where in place of each `if` that does not end follow-up."
        )
    if n != sites.rows and (reading.tied or (n > sites.rows and not stacks)):
        raise DataError(
            f"The table has {n:,} rows, and this model runs only on its own {sites.rows:,}. "
            "Give it arguments that make a data plate of the table's size."
        )


@contextmanager
def _own_store() -> Iterator[None]:
    """A copy of the parameter store, in which a guide can be trained."""
    store = pyro.get_param_store()
    state: Any = store.get_state()
    for name, value in state["params"].items():
        if type(value) is Tensor:
            state["params"][name] = value.detach().clone().requires_grad_()
    with store.scope(state):
        yield


def _starts(parameters: Parameters) -> list[Tensor]:
    """A vague prior's typical value can overflow the model, so a small one is tried first."""
    start, scale = parameters.start, parameters.scale
    vague = (start.abs() < scale) & (scale > 1) & parameters.among(parameters.random)
    return [start.where(~vague, start / scale), start]


def _infer(stack: Stack, budget: _Budget, starts: list[Tensor], guide: Any) -> tuple[Tensor, str]:
    """Unconstrained draws (draw, coordinate), and what was amiss, if anything."""
    parameters = stack.parameters
    random = parameters.among(parameters.random)
    if guide is None and random.sum() > MOST_JOINT:
        guide = AutoNormal
    guided = None if guide is None else Guided(guide, stack, budget)
    # At the joint mode a hierarchy collapses, so its upper levels wait for the normal law.
    upper = _upper_levels(stack, starts[0])
    guess = torch.diag(parameters.scale**2 / stack.n)
    peak, covariance = summit(
        budget, _first_peak(budget, starts), guess * ~upper, ~random & ~upper, budget.left
    )
    if unbounded := _unbounded(budget.likelihood, peak, covariance):
        warn(
            f"The data give {listing(unbounded)} no finite best value, as when a group has no "
            "events, so the fit stopped at an arbitrary one. Draw it from a prior instead."
        )
    if guided is not None:
        settled = guided.train(peak.at, budget.left)
        draws = guided.draws(DRAWS)
        if settled and not upper.any() and _far_below(budget, draws, peak):
            return draws, f": the guide {guided.name} stopped far from the best fit"
        return draws, "" if settled else f" of the guide {guided.name}"
    if not random.any():
        return peak.at[None], "" if budget.left() > 0 else " of climbing"
    return _normal(budget, peak.at, covariance + guess * upper, random, upper & ~random)


def _first_peak(budget: _Budget, starts: list[Tensor]) -> Peak:
    for at in starts:
        value, slope = budget(at)
        if value > -torch.inf and slope.isfinite().all():
            return Peak(at, value, slope)
    raise ModelError(
        "At typical values of its parameters, the model gives the data no finite density. Some "
        "value may be out of its range, or on a scale far from its priors."
    )


def _upper_levels(stack: Stack, at: Tensor) -> Tensor:
    """The coordinates that another parameter's prior reads."""
    parameters = stack.parameters
    with torch.enable_grad():
        vector = at.clone().requires_grad_()
        values = parameters.values(vector)
        with parameters.holding(values):
            trace = stack.program.run(
                lambda name, fn: values[name] if name in parameters.random else draw(name, fn)
            )
        priors = [trace[n].fn.log_prob(values[n].detach()).sum() for n in parameters.random]
        if not (moving := [prior for prior in priors if prior.requires_grad]):
            return torch.zeros_like(at, dtype=torch.bool)
        return torch.autograd.grad(moving, vector)[0] != 0


def _unbounded(likelihood: Likelihood, peak: Peak, covariance: Tensor) -> list[str]:
    """The `pyro.param`s that lose nothing by going three standard errors further."""
    parameters, spread = likelihood.stack.parameters, covariance.diag().sqrt()
    flat = (spread > parameters.scale) & ~parameters.among(parameters.random)
    onward = 3 * spread * (peak.at - parameters.start).sign()
    for j in flat.nonzero():
        at = peak.at.index_add(0, j, onward[j])
        flat[j] = likelihood(at)[0] > peak.value - _TOLERANCE
    return [name for name, part in parameters.split(flat).items() if part.any()]


def _far_below(budget: _Budget, draws: Tensor, peak: Peak) -> bool:
    """A posterior's draws lie about half a unit of log density below the peak in each dimension."""
    deficit = peak.value - torch.tensor([budget.likelihood(at)[0] for at in draws[:9]]).median()
    return not deficit < draws.shape[1] + 3


def _normal(
    budget: _Budget, at: Tensor, covariance: Tensor, random: Tensor, waiting: Tensor
) -> tuple[Tensor, str]:
    """Fit the `random` coordinates' law, in turn with the point values that were left `waiting`."""
    noise = balanced_noise(1, int(random.sum()), _LEAST_POINTS)
    own = covariance[random][:, random]
    root, failed = torch.linalg.cholesky_ex(own)
    law = Gaussian(at[random][None], (own.diag().abs().sqrt().diag() if failed else root)[None])

    def placed(points: Tensor, rest: Tensor) -> Tensor:
        return rest.expand(len(points), -1).masked_scatter(random, points[:, 0])

    def densities(vectors: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = zip(*map(budget, vectors))
        return torch.tensor(values, dtype=torch.float64), torch.stack(slopes)

    def density(points: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = densities(placed(points, at))
        return values[:, None], slopes[:, None, random]

    def averaged(rest: Tensor) -> tuple[float, Tensor]:
        values, slopes = densities(placed(law.at(noise), rest))
        return float(values.mean()), slopes.mean(0)

    converged, stuck = False, False
    while not (converged or stuck) and (rounds := budget.left() // len(noise)) > 0:
        found = settle(density, law, noise, _TOLERANCE, rounds)
        law, converged, stuck = found.law, found.converged, not found.converged
        if converged and waiting.any():
            start, guess = Peak(at, *averaged(at)), covariance.diag().diag() * waiting
            peak, _ = summit(averaged, start, guess, waiting, budget.left)
            at, converged = peak.at, peak.value - start.value < _TOLERANCE / 10
    draws = placed(law.at(torch.randn(DRAWS, *law.mean.shape, dtype=torch.float64)), at)
    if converged:
        return draws, ""
    if budget.left() < len(noise):
        return draws, ", which is all that it had"
    names = _widest(budget.likelihood.stack.parameters, draws)
    return draws, f": the posterior is far from normal. The data say least of {names}"


def _widest(parameters: Parameters, draws: Tensor) -> str:
    shares = parameters.split(draws.std(0) / parameters.scale)
    return listing(sorted(parameters.random, key=lambda name: -float(shares[name].max()))[:3])
