"""One way to run a study: a model at fixed parameters, and what the study itself assigns."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to

from pyroverma.admg import ADMG
from pyroverma.ask.options import Options
from pyroverma.ask.policies import Arm, Rule, reference
from pyroverma.ask.question import ask
from pyroverma.ask.unrolling import unrolled
from pyroverma.errors import ModelError, OptionError, listing, suggest
from pyroverma.graph.mixed import MixedGraph
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.follow_up import FollowUp, loss_of
from pyroverma.modelling.loading import with_params
from pyroverma.modelling.policies import sites_named
from pyroverma.modelling.running import draw
from pyroverma.modelling.visits import series, stem
from pyroverma.populations.curves import Curves, Ends, over_time

_PRIOR_NUMBERS = 1_000_000  # drawn to find a prior's median


@dataclass(frozen=True)
class Scenario:
    """`assigned` sets some sites by a level or a rule, and `model` has the graph that results."""

    model: CausalModel
    assigned: Mapping[str, Any]

    @staticmethod
    def of(model: CausalModel, design: Any) -> Scenario:
        """A design's keys are sites, random parameters, or arguments of the model."""
        if not isinstance(design, Mapping) or not all(isinstance(key, str) for key in design):
            raise OptionError(f"A design maps sites or arguments to their values, not {design!r}.")
        own = {key for key in design if key in model._first or reference(key).lag is not None}
        arguments = {key: value for key, value in design.items() if key not in own}
        _require_arguments(model, arguments)
        model = with_params(model, arguments) if arguments else model
        if tied := model._unexplained:
            raise ModelError(
                f"A plan draws independent people, and {listing(tied)} varies with a group's "
                "effect, or with something else that is no site. Draw that as each person's site."
            )
        given = {key: _setting(model, key, design[key]) for key in design if key in own}
        assigned = unrolled(Arm("", given), tuple(given), MixedGraph(model._first)).policy
        held, changed = model._policy(assigned).held, copy.copy(model)
        changed.posterior = {name: value[None] for name, value in _medians(model, held).items()}
        assigned = {name: one for name, one in assigned.items() if name in model._sites.units}
        if assigned:
            changed.dag = dag = model.dag.copy()
            for name, setting in assigned.items():
                reads = set(getattr(setting, "reads", ()))
                kept = set(dag.pred[name]) if name in reads else reads
                causes = (v for v in dag.pred[name] if stem(v) not in model._sites.endings)
                dag.remove_edges_from([(v, name) for v in causes if v not in kept])
                dag.add_edges_from((v, name) for v in reads - {name})
            for stale in ("admg", "template"):
                vars(changed).pop(stale, None)
        return Scenario(changed, assigned)

    def outcome(self, written: str, visit: int | None) -> str:
        """The site that `written` names at a visit, by default the last."""
        variable, lag = reference(written)
        units = self.model._sites.units
        if lag is None and (written in units or variable not in series(units)):
            if visit is not None:
                raise OptionError(
                    f"visit= picks one visit of an outcome such as Y[t], not {written}."
                )
            return written
        sites_named([f"{variable}[t]"], units)  # for its errors
        own = series(units)[variable]
        if visit is not None and visit not in own:
            raise OptionError(f"{written} has the visits {min(own)} to {max(own)}, not {visit!r}.")
        return own[max(own) if visit is None else visit]

    def truth(
        self, treatments: tuple[str, ...], outcome: str, ends: Ends, options: Options, size: int
    ) -> Curves:
        """What a policy does not set is left as the study has it."""
        sites, lost = self.model._sites, ends.lost or loss_of(self.model._sites) or ""
        observed = ADMG(name for name, site in sites.units.items() if not site.latent)
        question = ask(observed, treatments, outcome, options)
        study = {
            name: setting
            for name, setting in self.assigned.items()
            if name not in question.options.censoring and stem(name) != reference(lost).variable
        }
        if stray := [name for name in study if name == outcome or sites.units[name].latent]:
            raise OptionError(f"A design cannot set {stray[0]}, which is hidden or the outcome.")
        for name in study:
            own = (arm.policy.get(name) for arm in question.arms)
            if name in (options.among or ()) or any(name in getattr(s, "reads", ()) for s in own):
                raise OptionError(
                    f"The question reads the natural value of {name}, which a design replaces. "
                    "Vary it by an argument of the model instead."
                )
        policies = {i: {**study, **arm.policy} for i, arm in enumerate(question.arms)}
        options = replace(options, levels=(1, 0), scale="difference", policies=policies)
        every = tuple(dict.fromkeys([*question.treatments, *study]))
        size = self.model._sampler.affordable(size)
        return Curves.of(self.model, every, [outcome], ends, options, size, integrate=True)

    def follow_up(self, treatments: tuple[str, ...], truth: Curves, ends: Ends) -> FollowUp | None:
        """None if the study's data are a plain table."""
        model, target = self.model, truth.target
        if target.follow_up or not (ends.lost or over_time(model, treatments, target.outcomes)):
            return target.follow_up
        return FollowUp.of(model._sites, model.dag, None, None, ends.lost)

    def draw(self, n: int, seed: int, follow_up: FollowUp | None) -> Any:
        if follow_up is None:
            return self.model.sample(n, seed, self.assigned)
        return follow_up.cohort(self.model._rows(n, seed, self.model._policy(self.assigned)))


def _require_arguments(model: CausalModel, arguments: Mapping[str, Any]) -> None:
    taken = inspect.signature(model.fn).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in taken.values()):
        known = [*taken, *(v if stem(v) == v else f"{stem(v)}[t]" for v in model._first)]
        for key in arguments.keys() - taken.keys():
            raise OptionError(
                f"A design sets {key!r}, which is no site or argument of the model. "
                + suggest(key, known)
            )


def _setting(model: CausalModel, key: str, given: Any) -> Any:
    """For a discrete site, a fraction is the chance of 1, and else it is 0."""
    site = model._sites.units.get(sites_named([key], model._first)[0])
    if site and site.discrete and isinstance(given, Real) and 0 < float(given) < 1:
        return Rule((), lambda _: {1: float(given), 0: 1 - float(given)})
    return given


def _medians(model: CausalModel, held: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Of each random parameter that is not `held`: in the posterior, or else in its prior."""

    def choose(name: str, fn: Any) -> Tensor:
        if name not in model._sites.shared:
            return draw(name, fn)
        if name in held:
            return held[name]
        count = max(101, _PRIOR_NUMBERS // model._first[name].value.numel())
        draws = model.posterior[name] if name in model.posterior else fn.sample((count,))
        if fn.support.is_discrete:
            values, counts = draws.unique(dim=0, return_counts=True)
            return values[counts.argmax()]
        transform = biject_to(fn.support)
        return torch.as_tensor(transform(transform.inv(draws).median(0).values))

    with model._running(seed=0):
        trace = model._program.run(choose)
    return {name: trace[name].value for name in model._sites.shared}
