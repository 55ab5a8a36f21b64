"""The truth at every visit of a model over time, for all policies at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from pyroverma.admg import ADMG
from pyroverma.ask.options import Options
from pyroverma.ask.policies import reference
from pyroverma.ask.question import Question, ask
from pyroverma.errors import DataError, ModelError, OptionError, listing, warn
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.follow_up import FollowUp, loss_of
from pyroverma.modelling.policies import sites_named
from pyroverma.modelling.visits import series, stem
from pyroverma.populations.gauss import NotExact
from pyroverma.populations.integration import TOLERANCE, Integrator, Rule, converge
from pyroverma.populations.targets import Target
from pyroverma.populations.truth import Effect, Means

# Past these, a simulation is the quicker way.
_MOST_POINTS, _MOST_POINTS_IN_A_LOOP = 1_000_000, 1000


@dataclass(frozen=True)
class Ends:
    """The sites that end follow-up, as the user named them."""

    event: str | None = None
    competing: str | None = None
    lost: str | None = None


def over_time(model: CausalModel, treatments: Sequence[str], outcomes: Sequence[str]) -> bool:
    """Whether the question is one for a cohort, and not for a table."""
    if model._sites.endings or any(reference(name).lag is not None for name in outcomes):
        return True
    if len(outcomes) > 1 and [len(own) for own in series(outcomes).values()] == [len(outcomes)]:
        return True
    repeats = any(reference(name).lag is not None for name in treatments)
    return repeats and len(model._sites.units) > Integrator.MOST_SITES


@dataclass(frozen=True)
class Curves:
    """`visits` has each outcome's, if it belongs to one."""

    question: Question
    target: Target
    visits: tuple[int | None, ...]
    means: Means
    exact: bool
    method: str

    @staticmethod
    def of(
        model: CausalModel,
        treatments: Sequence[str],
        outcomes: Sequence[str],
        ends: Ends,
        options: Options,
        size: int,
        integrate: bool,
    ) -> Curves:
        sites = model._sites
        observed = [name for name, site in sites.units.items() if not site.latent]
        places = {name: (v, t) for v, own in series(observed).items() for t, name in own.items()}
        outcomes = sites_named(outcomes, observed)
        variables = {places[name][0] if name in places else None for name in outcomes}
        censored = (stem(name) for name in sites_named(options.censoring, observed))
        lost = (
            ends.lost or loss_of(sites) or next((v for v in censored if v in sites.endings), None)
        )
        lost = None if lost in variables or f"{lost}[t]" == ends.competing else lost
        follow_up, gone = None, [lost]
        if ends.event or ends.competing or not variables.isdisjoint(sites.endings):
            event = ends.event or f"{places.get(outcomes[0], outcomes)[0]}[t]"
            follow_up = FollowUp.of(sites, model.dag, event, ends.competing, lost)
            if variables != {follow_up.event}:
                raise OptionError(
                    f"A risk curve takes the sites of one event, {event}, as its outcome, and not "
                    f"{listing(outcomes, 4)}."
                )
            gone = [follow_up.lost, *[follow_up.competing] * (options.effect == "direct")]
        held = [f"{reference(v).variable}[t]" for v in gone if v and v not in variables]
        options = replace(options, censoring=(*options.censoring, *held))
        target = Target(sites, outcomes, options.event, follow_up)
        # The truth needs no edges, and stands whether or not the data could identify it.
        question = ask(ADMG(observed), treatments, outcomes[-1], options)
        for name in (name for name in question.treatments if name not in treatments):
            if follow_up and name not in follow_up.visits.of:
                warn(
                    f"{places[name][0]}[t] includes {name}, which a cohort has as a baseline value "
                    f"and not as a treatment, since there is no {follow_up.event}{places[name][1]}."
                )
        visits = tuple(places[name][1] if name in places else None for name in outcomes)
        effect = Effect.of(model, question, target)
        without = f"; with {' and '.join(held)} prevented" if held else ""
        if integrate and (means := _integrated(effect)):
            return Curves(question, target, visits, means, True, f"exact{without}")
        method = f"simulated, {size:,} people{without}"
        return Curves(question, target, visits, effect.sampled(size), False, method)


def _integrated(effect: Effect) -> Means | None:
    model = effect.model

    @cache
    def means(*rule: tuple[str, int]) -> Means:
        return effect.integrated(integrator, dict(rule))

    def figures(rule: Rule) -> Tensor:
        return torch.from_numpy(means(*rule.items()).values / unit)

    try:
        most = _MOST_POINTS if model.vectorised else _MOST_POINTS_IN_A_LOOP
        integrator = Integrator.of(model, effect.seed, most)
        unit = abs(means(*integrator.start().items()).values).max() or 1.0
        rule, _ = converge(figures, integrator.start(), TOLERANCE)
        effect.confirm(integrator, rule)
    except (NotExact, DataError, ModelError):  # a true fault is raised again by the simulation
        return None
    return means(*rule.items())
