"""`pv.plan_study`."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import pandas as pd
import torch

from pyroverma.admg import GraphSource
from pyroverma.ask.options import Options
from pyroverma.ask.policies import reference
from pyroverma.errors import (
    ModelError,
    OptionError,
    listing,
    warn,
)
from pyroverma.graph.mixed import Names, names
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.visits import stem
from pyroverma.populations.curves import Ends
from pyroverma.progress import track
from pyroverma.studies.scenarios import Scenario
from pyroverma.studies.study_plan import Aim, StudyPlan
from pyroverma.studies.trials import Intended, Trial

AS_MODELLED = "as modelled"
SIZES = (1000, 2000, 5000, 10_000, 20_000)
MOST_SIMULATED = 1_000_000
# A plan is for one estimate from independent people, with the constraints and without.
_NOT_PLANNED = {"by", "cluster", "counts", "doubt", "index", "method", "strata", "weights"}


@torch.inference_mode(False)
def plan_study(
    model: CausalModel,
    treatment: Names,
    outcome: str | None = None,
    *,
    event: Any = None,
    competing: str | None = None,
    lost: str | None = None,
    visit: int | None = None,
    designs: Mapping[str, Mapping[str, Any]] | None = None,
    sizes: Sequence[int] = SIZES,
    power: float = 0.8,
    detect: float | None = None,
    width: float | None = None,
    level: float = 0.95,
    graph: GraphSource | None = None,
    simulated: int = 20_000,
    replications: int = 5,
    **options: Any,
) -> StudyPlan:
    """The standard error, the power and the number needed, with the constraints and without.

    >>> import pyroverma as pv
    >>> plan = pv.plan_study(pv.load_model("napkin"), "A", "Y", width=0.2, simulated=5000)
    >>> 2500 < int(plan.sample_size().needed.iloc[0]) < 3100
    True

    :param model: a model, or one that was fitted to a pilot. Its random parameters are held at
        their medians.
    :param event: as in `oracle`, with `competing` and `lost`. The risk is that by `visit`, which
        by default is the last.
    :param designs: by name, ways to run the study. Each sets sites as a policy does, or arguments
        or random parameters of the model. `{"test[t]": 0.5}` tests half at random.
    :param sizes: the numbers of people to tabulate.
    :param detect: the effect that `power` is against. By default it is the model's own.
    :param width: find the number needed for an interval this wide, and not for `power`.
    :param graph: the one that the analysis will assume. By default it is the model's.
    :param simulated: the people in each of the `replications` that are analysed for a design.
        Their mean variance is scaled to other sizes.
    :param options: of `estimate`. With `policies=`, each is also set against the first.
    """
    if not isinstance(model, CausalModel):
        raise ModelError("A plan needs a CausalModel: a graph alone has no effect and no variance.")
    timed = isinstance(event, str) and (outcome is None or event.endswith("]") or event == outcome)
    outcome = event if timed and outcome is None else outcome
    if not isinstance(outcome, str):
        raise OptionError("Name one outcome, or the event whose risk is wanted: event='death[t]'.")
    if timed and reference(event).variable not in (reference(outcome).variable, stem(outcome)):
        raise OptionError(f"The plan is for the risk of {event}. Leave out the outcome {outcome}.")
    scale = Options.of({"scale": options.get("scale", "difference")}).scale
    if options.get("policies"):
        options.pop("scale", None)
    analysis = Intended(
        names(treatment),
        outcome,
        visit,
        Ends(event if timed else None, competing, lost),
        _checked(options | {"event": None if timed else event}),
        scale,
        graph,
    )
    aim = Aim(power, width, detect, level, scale)
    sizes = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    _require_counts(sizes, simulated, replications)
    designs = {AS_MODELLED: {}} if designs is None else designs
    if not isinstance(designs, Mapping) or not designs:
        raise OptionError("designs must map each design's name to what it sets.")
    scenarios = {name: Scenario.of(model, design) for name, design in designs.items()}
    trials = {
        name: Trial.of(scenario, analysis, simulated, replications)
        for name, scenario in track(scenarios.items(), "Simulating designs")
    }
    if all(refusals := [trial.refusal for trial in trials.values()]):
        raise next(filter(None, refusals))
    rows = pd.concat({name: trial.rows for name, trial in trials.items()}, names=["design"])
    basis = f"Each design was simulated {replications} times with {simulated:,} people."
    notes = [basis, *_assumed(model)]
    for name, trial in trials.items():
        where = f"{name}: " * (len(trials) > 1)
        notes += [where + note for note in (*trial.remarks, *trial.faults)]
        for fault in trial.faults:
            warn(where + fault)
    title = f"A study of {listing(dict.fromkeys(trial.outcome for trial in trials.values()))}"
    return StudyPlan(tuple(sorted(set(map(int, sizes)))), tuple(notes), title, aim, rows)


def _checked(given: Mapping[str, Any]) -> Options:
    options = Options.of(given)
    if options.pairwise:
        raise OptionError("A plan takes one level or two, or policies=.")
    if refused := sorted(_NOT_PLANNED & options.changed().keys()):
        raise OptionError(f"A plan takes no {refused[0]}=. See docs/studies.md for what it covers.")
    return options


def _require_counts(sizes: Sequence[Any], simulated: Any, replications: Any) -> None:
    if not sizes or not all(isinstance(n, Integral) and int(n) >= 10 for n in sizes):
        raise OptionError(f"sizes must be numbers of people, each 10 or more, not {sizes!r}.")
    if not (isinstance(simulated, Integral) and 100 <= int(simulated) <= MOST_SIMULATED):
        raise OptionError(f"simulated must be 100 to {MOST_SIMULATED:,} people, not {simulated!r}.")
    if not (isinstance(replications, Integral) and int(replications) >= 2):
        raise OptionError(f"replications must be an integer of at least 2, not {replications!r}.")


def _assumed(model: CausalModel) -> list[str]:
    fitted = [name for name in model._sites.shared if name in model.posterior]
    guessed = [name for name in model._sites.shared if name not in model.posterior]
    return [
        f"These are held at their {law} medians, as if known: {listing(held)}."
        for law, held in (("posterior", fitted), ("prior", guessed))
        if held
    ]
