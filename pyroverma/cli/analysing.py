"""The commands that read a table."""

import json
import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import pyroverma as pv
from pyroverma.cli import inputs
from pyroverma.cli.flags import (
    Among,
    Basis,
    Block,
    Codes,
    Data,
    Ended,
    FoldCase,
    Graph,
    Header,
    Json,
    Latent,
    Lost,
    Missing,
    Model,
    Name,
    Names,
    Nuisance,
    Param,
    Person,
    Policies,
    Reading,
    Roles,
    Scheduler,
    Skipped,
    Visit,
    Visits,
)
from pyroverma.errors import OptionError, PyrovermaWarning

_READING = ("encoding", "separator", "decimal", "header", "sheet", "fold_case")
_DIRECT = (
    "event",
    "scale",
    "method",
    "constraints",
    "inference",
    "resamples",
    "unsupported",
    "targeted",
    "clip",
    "weights",
)


def _table(flags: dict[str, Any]) -> Any:
    table = inputs.table(flags["data"], **{name: flags[name] for name in _READING})
    if not any(flags.get(name) for name in ("person", "visit", "lost", "ended_by")):
        return table
    if not (flags["person"] and flags["visit"]):
        raise OptionError("A table with a row for each visit needs both --id and --visit.")
    return pv.widen(
        table,
        flags["person"],
        flags["visit"],
        lost=flags["lost"],
        event=flags["ended_by"],
        skipped=flags["skipped"],
    )


def _shared(flags: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The source, the table and the options, from the flags that `estimate` and `check` share."""
    source = inputs.source(
        *(flags[name] for name in ("model", "graph", "param", "latent", "visits"))
    )
    options = {name: inputs.items(flags[name]) for name in ("covariates", "discrete", "continuous")}
    options |= {name: flags[name] for name in ("counts", "cluster", "missing", "nuisance", "seed")}
    options["missing_values"] = inputs.missing_values(flags["missing_values"])
    blocks = {
        v: inputs.items(text) for v, text in inputs.settings("--block", flags["block"]).items()
    }
    return (
        source,
        _table(flags),
        options | {"basis": inputs.literal(flags["basis"]), "blocks": blocks or None},
    )


def _vertices(source: Any) -> tuple[str, ...]:
    return getattr(source, "admg", source).vertices


def _require_outputs(
    outputs: dict[str, tuple[Path | None, tuple[str, ...]]], given: list[Any]
) -> None:
    from pyroverma.writing import require_writable

    for flag, (path, suffixes) in outputs.items():
        if path and path.resolve() in [Path(str(p)[:200]).resolve() for p in given if p]:
            raise OptionError(f"{flag} would overwrite the input {path}.")
        if path:
            require_writable(path, flag, suffixes)


def _with_comparison(result: Any, source: Any, table: Any, options: dict[str, Any]) -> Any:
    """A single Verma estimate with the other estimators beside it, where they can differ."""
    if (
        not isinstance(result, pv.Estimate)
        or result.method != "verma"
        or not (result.gain or (result.functional and result.functional.index))
    ):
        return result
    with warnings.catch_warnings():  # the estimate has already given them
        warnings.simplefilter("ignore", PyrovermaWarning)
        return pv.compare(source, table, result.treatment, result.outcome, **options)


def _emit(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result.summary())


def estimate(
    context: typer.Context,
    data: Data,
    treatment: Roles = None,
    outcome: Roles = None,
    model: Model = None,
    graph: Graph = None,
    covariates: Names = None,
    levels: Annotated[str | None, Option(help="FIRST,SECOND; one level; or pairwise.")] = None,
    event: Annotated[
        str | None, Option(help="The outcome's label whose probability is wanted.")
    ] = None,
    scale: Annotated[str, Option(help="difference, ratio or odds_ratio.")] = "difference",
    policies: Policies = None,
    among: Among = None,
    censoring: Roles = None,
    weights: Annotated[str | None, Option(help="The column of sampling weights.")] = None,
    by: Names = None,
    method: Annotated[str, Option(help="verma, optimal, equal, fixed or g-formula.")] = "verma",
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
    missing_values: Codes = None,
    counts: Name = None,
    cluster: Name = None,
    discrete: Names = None,
    continuous: Names = None,
    block: Block = None,
    seed: int = 0,
    as_json: Json = False,
    report: Annotated[Path | None, Option(help="Write a self-contained HTML page.")] = None,
    export: Annotated[
        Path | None, Option(help="Write the results table to a .csv or .tex.")
    ] = None,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    person: Person = None,
    visit: Visit = None,
    lost: Lost = None,
    ended_by: Ended = None,
    skipped: Skipped = "warn",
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
    outputs = {"--report": (report, (".html", ".htm", "")), "--export": (export, (".csv", ".tex"))}
    _require_outputs(outputs, [data, graph, policies])
    from pyroverma.present import display
    from pyroverma.read.policy_file import read_policies

    named = read_policies(policies) if policies else None
    with inputs.client(scheduler):
        source, table, options = _shared(flags)
        treatments, outcomes, losses = (
            inputs.one_or_more(text, _vertices(source)) for text in (treatment, outcome, censoring)
        )
        if named and not treatments:
            treatments = list(dict.fromkeys(a for policy in named.values() for a in policy))
        options |= {name: flags[name] for name in _DIRECT}
        options |= {"by": inputs.items(by), "index": inputs.settings("--index", index) or None}
        options |= {
            "policies": named,
            "censoring": losses,
            "among": inputs.settings("--among", [among]) if among else None,
        }
        arms = inputs.items(levels)
        if named and arms:
            if len(arms) != 2 or not set(arms) <= named.keys():
                raise OptionError(
                    f"With --policies, --levels names two of them: {', '.join(named)}."
                )
            options |= {"policies": {name: named[name] for name in arms}, "scale": "difference"}
        elif levels is not None:
            options["levels"] = levels if levels == "pairwise" else tuple(arms)
        result: Any = (pv.compare if compare else pv.estimate)(
            source, table, treatments, outcomes, **options
        )
        if named and arms:
            page = result = result.contrast(*arms, scale)
        else:
            page = _with_comparison(result, source, table, options) if report else result
        if report:
            pv.write_report(page, report, source=source, command=_command(context), data=data)
    if export:
        (result.to_csv if export.suffix.lower() == ".csv" else result.to_latex)(export)
    if as_json:
        _emit(result, as_json)
    elif isinstance(result, pv.Estimate):  # the warnings are on standard error already
        print(display.summary(result, spelt_out=False))
    else:
        print(display.table(result, result.refused, spelt_out=False))


def _without_folder(word: str) -> str:
    """A report is handed on, and says nothing of where its author keeps files."""
    is_path = Path(word[:200]).is_absolute() and "->" not in word
    return Path(word).name if is_path else word


def _command(context: typer.Context) -> str:
    """The call, rebuilt from the flags that are not at their defaults."""
    words = ["pyroverma", "estimate", Path(context.params["data"]).name]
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
                for w in (flag.opts[0], _without_folder(str(v)))
            ]
    return shlex.join(words)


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
    missing_values: Codes = None,
    counts: Name = None,
    cluster: Name = None,
    discrete: Names = None,
    continuous: Names = None,
    block: Block = None,
    seed: int = 0,
    as_json: Json = False,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    person: Person = None,
    visit: Visit = None,
    lost: Lost = None,
    ended_by: Ended = None,
    skipped: Skipped = "warn",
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
        _emit(
            pv.check_constraints(
                source, table, inputs.one_or_more(treatment, _vertices(source)), outcome, **options
            ),
            as_json,
        )


def fit(
    data: Data,
    graph: Annotated[
        list[str] | None, Option(help="Graph text or a file. Repeat it to rank several.")
    ] = None,
    model: Model = None,
    counts: Name = None,
    discrete: Names = None,
    missing: Missing = "raise",
    missing_values: Codes = None,
    seed: int = 0,
    as_json: Json = False,
    param: Param = None,
    latent: Latent = None,
    visits: Visits = None,
    encoding: Reading = None,
    separator: Reading = None,
    decimal: Reading = None,
    header: Header = None,
    sheet: Reading = None,
    fold_case: FoldCase = None,
) -> None:
    """Fit a graph's nested model to discrete data: one test of it, or a ranking of several."""
    flags = dict(locals())
    given: list[str | None] = [*graph] if graph else [None]
    sources = {text: inputs.source(model, text, param, latent, visits) for text in given}
    options = {
        "discrete": inputs.items(discrete),
        "missing_values": inputs.missing_values(missing_values),
    }
    chosen = sources if len(sources) > 1 else sources[given[0]]
    _emit(
        pv.fit_graph(chosen, _table(flags), counts, missing=missing, seed=seed, **options), as_json
    )


def widen(
    data: Data,
    person: Person = None,
    visit: Visit = None,
    output: Annotated[Path | None, Option("-o", "--output", help="A .csv or .tsv file.")] = None,
    lost: Lost = None,
    ended_by: Ended = None,
    skipped: Skipped = "warn",
    encoding: Reading = None,
    separator: Reading = None,
    decimal: Reading = None,
    header: Header = None,
    sheet: Reading = None,
    fold_case: FoldCase = None,
) -> None:
    """Turn a table with a row for each visit into one with a row for each person, as CSV."""
    flags = dict(locals())
    from pyroverma import writing

    _require_outputs({"--output": (output, (".csv", ".tsv"))}, [data])
    if not (person and visit):
        raise OptionError("Name the columns of the person and of the visit, with --id and --visit.")
    if output:
        writing.write_csv(_table(flags), output)
    else:
        sys.stdout.write(writing.csv_text(_table(flags)))
