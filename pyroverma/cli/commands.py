"""The commands. Those that read a table are in `analysing`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import pyroverma as pv
from pyroverma.cli import analysing, inputs, plan_command
from pyroverma.cli.flags import (
    MODEL,
    Among,
    Graph,
    Latent,
    Model,
    Name,
    Names,
    Param,
    Policies,
    Roles,
    Scheduler,
    Visits,
)
from pyroverma.errors import OptionError

_MOST_LISTED = 12  # visits, past which a graph's constraints only repeat, and take long to find
app = typer.Typer(
    help="Causal effects under hidden variables, made more precise by Verma constraints.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        print(f"pyroverma {pv.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True)] = False,
) -> None:
    pass


@app.command()
def demo(
    model: Annotated[str | None, Option(help=MODEL + " By default, two examples.")] = None,
    treatment: str = "A",
    outcome: str = "Y",
    n: Annotated[int, Option("-n", help="Rows to draw.")] = 4000,
    seed: int = 0,
) -> None:
    """Draw data from a model, and set the estimators beside the truth."""
    loaded = inputs.model(model or "napkin")
    _describe(loaded, treatment, outcome)
    exact = pv.oracle(loaded, treatment, outcome, seed=seed)
    print(f"\nThe truth, from intervening on the model: {exact.truth:.4f}")
    print(f"Asymptotic gain of verma over the optimal indexed estimator: {exact.gain:.1f}%\n")
    print(pv.compare(loaded, loaded.sample(n, seed), treatment, outcome))
    if model is None:
        _demo_over_time(max(n, 2000), seed)


def _demo_over_time(n: int, seed: int) -> None:
    model, last = pv.load_model("registry", visits=24), 24
    cohort = model.cohort(n, seed, event="death[t]", lost="lost[t]")
    high = pv.Rule("bp[t]", lambda d: d["bp[t]"] > 0.5, "given if bp is above 0.5")
    policies = {"never": 0, "if bp is high": {"drug[t]": high}, "always": 1}
    print(f"\nOver time the constraints are worth far more.\n{cohort}\nGraph: {model.template}\n")
    found = pv.estimate(model, cohort, "drug[t]", policies=policies, seed=seed)
    exact = pv.oracle(
        model, "drug[t]", event="death[t]", policies=policies, population=100_000, seed=seed
    )
    print(f"{'Risk of death':<28}truth  estimate    95% interval  following")
    for visit in (last // 2, last):
        for name, e in found.at(visit).items():
            truth, (low, top) = exact.at(visit)[name].truth, e.ci()
            numbers = f"{truth:.3f}  {e.estimate:8.3f}  {low:.3f} to {top:.3f}"
            following = e.visits().following.iloc[-1]
            print(f"{f'{name}, by visit {visit}':<28}{numbers}  {following:9,}")
    print(
        "\nAlmost no one follows a policy to the end. But the last visit screens off the earlier "
        "ones,\nso everyone counts at each visit at which they do as it says."
    )


def _describe(source: Any, treatment: str | None, outcome: str | None) -> None:
    admg = getattr(source, "admg", source)
    lines = [f"Graph: {admg}"]
    if hidden := getattr(source, "latent", ()):
        lines.append(f"Hidden: {', '.join(hidden)}")
    lines.append(
        "Districts: " + ", ".join("{" + ", ".join(admg.ordered(d)) + "}" for d in admg.districts())
    )
    constraints = [
        f"\n  {c}  ({'Verma' if c.is_verma else 'ordinary'})" for c in admg.constraints()
    ]
    lines.append("Constraints:" + ("".join(constraints) or " none"))
    if treatment and outcome:
        treatments = inputs.one_or_more(treatment, admg.vertices) or ()
        lines.append(f"Identified by:\n  {admg.identify(treatments, outcome)}")
    print("\n".join(lines))


def _describe_template(template: Any, plot: Path | None) -> None:
    if plot:
        from pyroverma.drawing.figures import save
        from pyroverma.drawing.templates import draw_template

        save(draw_template(template), plot)
    print(f"Graph: {template}\nFor its constraints, give --visits of at most {_MOST_LISTED}.")


@app.command()
def graph(
    model: Model = None,
    graph: Graph = None,
    treatment: Roles = None,
    outcome: Name = None,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    dagitty: Annotated[bool, Option("--dagitty", help="Print the graph as dagitty text.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the graph to a .png, .svg or .pdf.")] = None,
) -> None:
    """Show a graph, its constraints and, for an effect, the identifying formula."""
    from pyroverma.admg import as_template

    if (treatment is None) != (outcome is None):
        raise OptionError("Give both --treatment and --outcome, or neither.")
    if graph and not (model or param or latent or treatment or dagitty):
        template = as_template(inputs.graph_file(graph) or graph)
        if any(t.repeats for t in template.terms) and visits not in range(_MOST_LISTED + 1):
            return _describe_template(template, plot)
    source = inputs.source(model, graph, inputs.settings("--param", param), latent, visits)
    admg = getattr(source, "admg", source)
    if plot:
        from pyroverma.drawing.figures import save

        save(admg.plot(), plot)
    if dagitty:
        print(admg.to_dagitty(), end="")
    else:
        _describe(source, treatment, outcome)


@app.command()
def sample(
    model: Annotated[str, Option(help=MODEL)],
    n: Annotated[int, Option("-n", help="Rows to draw.")] = 1000,
    seed: int = 0,
    output: Annotated[Path | None, Option("-o", "--output", help="A .csv or .tsv file.")] = None,
    do: Annotated[
        list[str] | None, Option(help="SITE=VALUE to intervene. May be repeated.")
    ] = None,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    event: Annotated[str | None, Option(help="For a cohort: its sites, as in death[t].")] = None,
    competing: Annotated[str | None, Option(help="For a cohort: a competing event.")] = None,
    lost: Annotated[str | None, Option(help="For a cohort: the sites of loss.")] = None,
) -> None:
    """Draw rows from a model, as CSV. With --event, a row for each person and visit at risk."""
    from pyroverma import writing

    if output and output.suffix.lower() not in (".csv", ".tsv", ".txt", ""):
        raise OptionError(f"Samples are written as .csv or .tsv, not {output.suffix}.")
    if output:
        writing.require_writable(output, "A sample", ())
    forced = {site: inputs.literal(value) for site, value in inputs.settings("--do", do).items()}
    loaded = inputs.source(model, None, inputs.settings("--param", param), latent, visits)
    if event:
        cohort = loaded.cohort(n, seed, forced, event=event, competing=competing, lost=lost)
        frame = cohort.to_frame()
    elif competing or lost:
        raise OptionError("--competing and --lost are for a cohort. Give its --event too.")
    else:
        frame = loaded.sample(n, seed, forced)
    if output:
        writing.write_csv(frame, output)
    else:
        sys.stdout.write(writing.csv_text(frame))


for command in (analysing.estimate, analysing.run, analysing.check, analysing.fit, analysing.widen):
    app.command()(command)
app.command()(plan_command.plan)


@app.command()
def study(
    kind: Annotated[str, Argument(help="finite-sample, grid, basis or all.")],
    model: Annotated[list[str], Option(help=MODEL + " May be repeated.")],
    output: Annotated[Path, Option("-o", "--output", help="The folder for results.")] = Path(
        "results"
    ),
    treatment: str = "A",
    outcome: str = "Y",
    levels: str = "1,0",
    policies: Policies = None,
    among: Among = None,
    covariates: Names = None,
    grid: Annotated[list[str] | None, Option(help="NAME=VALUE,VALUE. May be repeated.")] = None,
    sizes: Annotated[str | None, Option(help="Sample sizes, with commas.")] = None,
    replications: int = 1250,
    nuisances: Annotated[str | None, Option(help="Of saturated, working, oracle, ml.")] = None,
    seed: int = 0,
    param: Param = None,
    latent: Latent = None,
    scheduler: Scheduler = None,
) -> None:
    """Run simulation studies. Run it again to resume one that was interrupted."""
    from pyroverma.studies.api import KINDS

    def values(text: str) -> list[Any]:
        return [inputs.literal(item) for item in inputs.items(text)]

    varied = {name: values(text) for name, text in inputs.settings("--grid", grid).items()} or None
    options: dict[str, Any] = {"sizes": values(sizes)} if sizes else {}
    options |= {
        "levels": tuple(values(levels)),
        "covariates": inputs.items(covariates),
        "seed": seed,
    }
    options |= {"replications": replications, "nuisances": inputs.items(nuisances) or None}
    if policies:
        from pyroverma.read.policy_file import read_policies

        options["policies"] = read_policies(policies)
    options["among"] = {
        a: inputs.literal(level)
        for a, level in inputs.settings("--among", [among] if among else []).items()
    }
    with inputs.client(scheduler) as client:
        for loaded in [
            inputs.model(name, inputs.settings("--param", param), latent) for name in model
        ]:
            for one in KINDS if kind == "all" else [kind]:
                own = None if kind == "all" and one == "finite-sample" else varied
                table = pv.study(
                    one,
                    loaded,
                    inputs.one_or_more(treatment, loaded.admg.vertices) or (),
                    outcome,
                    grid=own,
                    out=output,
                    client=client,
                    **options,
                )
                failed = (
                    f"; {table.failed.sum():,} fits failed, see its `failed` column"
                    if "failed" in table
                    else ""
                )
                print(
                    f"Wrote {output / f'{table.model.iloc[0]}-{one}.csv'} and its figures{failed}."
                )
