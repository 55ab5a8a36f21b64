"""The command that plans a study."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import pyroverma as pv
from pyroverma.cli import inputs
from pyroverma.cli.flags import MODEL, Latent, Name, Names, Param, Policies, Roles, Visits
from pyroverma.errors import OptionError, suggest

Sites = Annotated[str | None, Option(help="Sites that are 1 when it happens, such as death[t].")]
Column = Annotated[str | None, Option(help="For a pilot with a row for each visit.")]


def plan(
    model: Annotated[str, Option(help=MODEL)],
    treatment: Roles = None,
    outcome: Name = None,
    event: Sites = None,
    competing: Sites = None,
    lost: Sites = None,
    at: Annotated[int | None, Option(help="The visit of the risk. By default, the last.")] = None,
    policies: Policies = None,
    levels: Annotated[str | None, Option(help="One or two levels, or policies' names.")] = None,
    scale: Annotated[str, Option(help="difference, ratio or odds_ratio.")] = "difference",
    effect: Annotated[str, Option(help="total, or direct for no competing event.")] = "total",
    covariates: Names = None,
    designs: Annotated[Path | None, Option(help="Designs, written as a file of policies.")] = None,
    pilot: Annotated[Path | None, Option(help="A table to fit the model to first.")] = None,
    id: Column = None,
    visit: Column = None,
    sizes: Annotated[str | None, Option(help="Numbers of people, with commas.")] = None,
    power: float = 0.8,
    detect: Annotated[float | None, Option(help="The effect. By default, the model's.")] = None,
    width: Annotated[float | None, Option(help="Aim at an interval this wide instead.")] = None,
    level: float = 0.95,
    simulated: Annotated[int, Option(help="People in each simulated study.")] = 20_000,
    replications: int = 5,
    seed: int = 0,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    output: Annotated[Path | None, Option("-o", "--output", help="A .csv or .tsv file.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the plan to a .png, .svg or .pdf.")] = None,
) -> None:
    """Find the standard error, the power and the number of people that a study needs."""
    from pyroverma.ask.policies import reference
    from pyroverma.drawing.figures import save
    from pyroverma.read.policy_file import read_policies
    from pyroverma.writing import require_writable

    if output:
        require_writable(output, "A plan", (".csv", ".tsv"))
    if plot:
        require_writable(plot, "A figure", (".png", ".svg", ".pdf"))
    if (id is None) != (visit is None) or (id and not pilot):
        raise OptionError("--id and --visit go together, and describe a --pilot.")
    named = read_policies(policies) if policies else {}
    treatments = inputs.items(treatment) or list({a: 0 for own in named.values() for a in own})
    options = _arms(named, inputs.items(levels))
    options |= {"sizes": list(map(inputs.literal, inputs.items(sizes)))} if sizes else {}
    options |= {"designs": read_policies(designs)} if designs else {}
    ends: dict[str, Any] = {"event": event, "competing": competing, "lost": lost}
    loaded = inputs.source(model, None, inputs.settings("--param", param), latent, visits)
    if pilot and id:
        columns: Any = {role: name and reference(name).variable for role, name in ends.items()}
        loaded = loaded.fit(pv.Cohort(pilot, id, visit, **columns), seed)
    elif pilot:
        loaded = loaded.fit(pilot, seed)
    options |= ends | {"event": event and inputs.literal(event)}
    found = pv.plan_study(
        loaded,
        treatments,
        outcome,
        visit=at,
        power=power,
        detect=detect,
        width=width,
        level=level,
        simulated=simulated,
        replications=replications,
        scale=scale,
        effect=effect,
        covariates=inputs.items(covariates),
        seed=seed,
        **options,
    )
    print(found)
    if output:
        found.to_csv(output)
    if plot:
        save(found.plot(), plot)


def _arms(policies: dict[str, Any], levels: list[str]) -> dict[str, Any]:
    if not policies:
        return {"levels": tuple(map(inputs.literal, levels))} if levels else {}
    for name in (name for name in levels if name not in policies):
        raise OptionError(f"No policy is called {name!r}. {suggest(name, policies)}")
    return {"policies": {name: policies[name] for name in reversed(levels)} or policies}
