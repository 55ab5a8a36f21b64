"""The commands and their flags."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import pyroverma as pv
from pyroverma.cli import inputs
from pyroverma.errors import OptionError

app = typer.Typer(
    help="Causal effects under hidden variables, made more precise by Verma constraints.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_MODEL = "A bundled model, or file.py:function."
Data = Annotated[Path, Argument(help="A table, or a folder of Parquet files.")]
Model = Annotated[str | None, Option(help=_MODEL)]
Graph = Annotated[str | None, Option(help="Graph text, or a file of it, of dagitty or of DOT.")]
Param = Annotated[list[str] | None, Option(help="NAME=VALUE for the model. May be repeated.")]
Latent = Annotated[str | None, Option(help="Hidden sites or vertices, with commas.")]
Names = Annotated[str | None, Option(help="Names, with commas.")]
Name = Annotated[str | None, Option(help="A name.")]
Missing = Annotated[str, Option(help="raise or drop.")]
Nuisance = Annotated[str, Option(help="auto, saturated, glm or ml.")]
Basis = Annotated[str, Option(help="auto, splines, or the highest power of the outcome.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
Reading = Annotated[str | None, Option(help="Needed only for an ambiguous file.")]
Header = Annotated[int | None, Option(help="The line that holds the column names.")]
FoldCase = Annotated[bool | None, Option(help="Whether labels that differ in case are the same.")]
Block = Annotated[list[str] | None, Option(help="VERTEX=COLUMN,COLUMN. May be repeated.")]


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
    model: Annotated[str, Option(help=_MODEL)] = "napkin",
    treatment: str = "A",
    outcome: str = "Y",
    n: Annotated[int, Option("-n", help="Rows to draw.")] = 4000,
    seed: int = 0,
) -> None:
    """Draw data from a model, and set the estimators beside the truth."""
    loaded = inputs.model(model, None, None)
    _describe(loaded, treatment, outcome)
    exact = pv.oracle(loaded, treatment, outcome, seed=seed)
    print(f"\nThe truth, from intervening on the model: {exact.truth:.4f}")
    print(f"Asymptotic gain of verma over the optimal indexed estimator: {exact.gain:.1f}%\n")
    print(pv.compare(loaded, loaded.sample(n, seed), treatment, outcome))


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
        lines.append(f"Identified by:\n  {admg.identify(treatment, outcome)}")
    print("\n".join(lines))


@app.command()
def graph(
    model: Model = None,
    graph: Graph = None,
    treatment: Name = None,
    outcome: Name = None,
    param: Param = None,
    latent: Latent = None,
    dagitty: Annotated[bool, Option("--dagitty", help="Print the graph as dagitty text.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the graph to a .png, .svg or .pdf.")] = None,
) -> None:
    """Show a graph, its constraints and, for an effect, the identifying formula."""
    if (treatment is None) != (outcome is None):
        raise OptionError("Give both --treatment and --outcome, or neither.")
    source = inputs.source(model, graph, param, latent)
    admg = getattr(source, "admg", source)
    if plot:
        from pyroverma.plots.figures import save

        save(admg.plot(), plot)
    if dagitty:
        print(admg.to_dagitty(), end="")
    else:
        _describe(source, treatment, outcome)


@app.command()
def sample(
    model: Annotated[str, Option(help=_MODEL)],
    n: Annotated[int, Option("-n", help="Rows to draw.")] = 1000,
    seed: int = 0,
    output: Annotated[Path | None, Option("-o", "--output", help="A .csv or .tsv file.")] = None,
    do: Annotated[
        list[str] | None, Option(help="SITE=VALUE to intervene. May be repeated.")
    ] = None,
    param: Param = None,
    latent: Latent = None,
) -> None:
    """Draw rows from a model, as CSV."""
    from pyroverma.data import writing

    if output and output.suffix.lower() not in (".csv", ".tsv", ".txt", ""):
        raise OptionError(f"Samples are written as .csv or .tsv, not {output.suffix}.")
    forced = {site: inputs.literal(value) for site, value in inputs.settings("--do", do).items()}
    frame = inputs.model(model, param, latent).sample(n, seed, forced)
    if output:
        writing.write_csv(frame, output)
    else:
        sys.stdout.write(writing.csv_text(frame))


def _shared(flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The source, the table and the options, from the flags that `estimate` and `check` share."""
    source = inputs.source(*(flags[name] for name in ("model", "graph", "param", "latent")))
    reading = {
        name: flags[name]
        for name in ("encoding", "separator", "decimal", "header", "sheet", "fold_case")
    }
    options = {name: inputs.items(flags[name]) for name in ("covariates", "discrete", "continuous")}
    options |= {name: flags[name] for name in ("counts", "cluster", "missing", "nuisance", "seed")}
    blocks = {
        v: inputs.items(text) for v, text in inputs.settings("--block", flags["block"]).items()
    }
    return (
        source,
        inputs.table(flags["data"], **reading),
        options | {"basis": inputs.literal(flags["basis"]), "blocks": blocks or None},
    )


def _emit(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result.summary())


@app.command()
def estimate(
    context: typer.Context,
    data: Data,
    treatment: Annotated[str, Option(help="The treatment's name.")],
    outcome: Annotated[str, Option(help="The outcome's name.")],
    model: Model = None,
    graph: Graph = None,
    covariates: Names = None,
    levels: Annotated[str | None, Option(help="FIRST,SECOND; one level; or pairwise.")] = None,
    event: Annotated[
        str | None, Option(help="The outcome's label whose probability is wanted.")
    ] = None,
    scale: Annotated[str, Option(help="difference, ratio or odds_ratio.")] = "difference",
    by: Names = None,
    method: Annotated[str, Option(help="verma, optimal, equal or fixed.")] = "verma",
    index: Annotated[list[str] | None, Option(help="VERTEX=VALUE for --method fixed.")] = None,
    compare: Annotated[bool, Option("--compare", help="Show every estimator.")] = False,
    basis: Basis = "auto",
    constraints: Annotated[str, Option(help="all or verma.")] = "all",
    nuisance: Nuisance = "auto",
    inference: Annotated[str, Option(help="auto, wald, jackknife or bootstrap.")] = "auto",
    resamples: int | None = None,
    unsupported: Annotated[str, Option(help="drop, extrapolate or raise.")] = "drop",
    targeted: Annotated[bool, Option("--targeted", help="Keep the estimate in range.")] = False,
    clip: Annotated[float | None, Option(help="The least fitted probability.")] = None,
    missing: Missing = "raise",
    counts: Name = None,
    cluster: Name = None,
    discrete: Names = None,
    continuous: Names = None,
    block: Block = None,
    seed: int = 0,
    as_json: Json = False,
    report: Annotated[Path | None, Option(help="Write a self-contained HTML page.")] = None,
    param: Param = None,
    latent: Latent = None,
    scheduler: Scheduler = None,
    encoding: Reading = None,
    separator: Reading = None,
    decimal: Reading = None,
    header: Header = None,
    sheet: Reading = None,
    fold_case: FoldCase = None,
) -> None:
    """Estimate a causal effect from a table."""
    flags = dict(locals())
    if report and report.resolve() in [Path(p).resolve() for p in (data, (graph or "")[:200])]:
        raise OptionError(f"--report would overwrite the input {report}.")
    with inputs.client(scheduler):
        source, table, options = _shared(flags)
        direct = (
            "event",
            "scale",
            "method",
            "constraints",
            "inference",
            "resamples",
            "unsupported",
            "targeted",
            "clip",
        )
        options |= {name: flags[name] for name in direct}
        options |= {"by": inputs.items(by), "index": inputs.settings("--index", index) or None}
        if levels is not None:
            options["levels"] = levels if levels == "pairwise" else tuple(inputs.items(levels))
        result = (pv.compare if compare else pv.estimate)(
            source, table, treatment, outcome, **options
        )
        if report:
            from pyroverma.report import with_comparison

            page = result if compare else with_comparison(result, source, table, options)
            pv.write_report(page, report, source=source, command=_command(context), data=data)
    _emit(result, as_json)


def _command(context: typer.Context) -> str:
    """The call, rebuilt from the flags that are not at their defaults."""
    words = ["pyroverma", "estimate", str(context.params["data"])]
    for flag in context.command.params[1:]:
        value = context.params[str(flag.name)]
        if value is None or value == flag.default or value in ((), []):
            continue
        if isinstance(value, bool):
            words.append(flag.opts[0] if value else flag.secondary_opts[0])
        else:
            words += [
                w
                for v in (value if isinstance(value, list | tuple) else [value])
                for w in (flag.opts[0], str(v))
            ]
    return shlex.join(words)


@app.command()
def check(
    data: Data,
    model: Model = None,
    graph: Graph = None,
    treatment: Name = None,
    outcome: Name = None,
    covariates: Names = None,
    basis: Basis = "auto",
    nuisance: Nuisance = "auto",
    missing: Missing = "raise",
    counts: Name = None,
    cluster: Name = None,
    discrete: Names = None,
    continuous: Names = None,
    block: Block = None,
    seed: int = 0,
    as_json: Json = False,
    param: Param = None,
    latent: Latent = None,
    scheduler: Scheduler = None,
    encoding: Reading = None,
    separator: Reading = None,
    decimal: Reading = None,
    header: Header = None,
    sheet: Reading = None,
    fold_case: FoldCase = None,
) -> None:
    """Test a graph's constraints against a table."""
    flags = dict(locals())
    with inputs.client(scheduler):
        source, table, options = _shared(flags)
        _emit(pv.check_constraints(source, table, treatment, outcome, **options), as_json)


@app.command()
def study(
    kind: Annotated[str, Argument(help="finite-sample, grid, basis or all.")],
    model: Annotated[list[str], Option(help=_MODEL + " May be repeated.")],
    output: Annotated[Path, Option("-o", "--output", help="The folder for results.")] = Path(
        "results"
    ),
    treatment: str = "A",
    outcome: str = "Y",
    levels: str = "1,0",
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
    with inputs.client(scheduler) as client:
        for loaded in [inputs.model(name, param, latent) for name in model]:
            for one in KINDS if kind == "all" else [kind]:
                own = None if kind == "all" and one == "finite-sample" else varied
                table = pv.study(
                    one, loaded, treatment, outcome, grid=own, out=output, client=client, **options
                )
                failed = (
                    f"; {table.failed.sum():,} fits failed, see its `failed` column"
                    if "failed" in table
                    else ""
                )
                print(
                    f"Wrote {output / f'{table.model.iloc[0]}-{one}.csv'} and its figures{failed}."
                )
