"""The commands that read a table."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import pyroverma as pv
from pyroverma.cli import inputs
from pyroverma.cli.flags import Data, Json, Scheduler
from pyroverma.cli.settings import SECTIONS, SETTINGS, chosen, from_flags, with_flags
from pyroverma.errors import OptionError

_SOURCE = ("model", "param", "latent")
_ROWS = ("missing", "missing_values", "counts", "discrete", "seed")
_OF_CHECKS = ("memory", "effect", "weights", "cluster", "strata", "continuous", "blocks")


@with_flags(*(name for name in SETTINGS if name != "data"))
def estimate(
    context: typer.Context,
    data: Data,
    as_json: Json = False,
    scheduler: Scheduler = None,
    **flags: Any,
) -> None:
    """Estimate a causal effect from a table or a cohort."""
    from pyroverma.cli.analysis_file import self_contained
    from pyroverma.cli.answering import answer

    analysis = self_contained(from_flags(flags | {"data": data}))
    with inputs.client(scheduler):
        answer(analysis, _command(context), as_json)


@with_flags("data", *SECTIONS["write"])
def run(
    file: Annotated[Path, Argument(help="A TOML or YAML analysis, or the JSON of a result.")],
    as_json: Json = False,
    scheduler: Scheduler = None,
    **flags: Any,
) -> None:
    """Run the whole analysis that a file holds. A flag prevails over the file."""
    from pyroverma.cli.analysis_file import read_analysis
    from pyroverma.cli.answering import answer

    analysis = read_analysis(file, from_flags(flags))
    with inputs.client(scheduler):
        answer(analysis, shlex.join(["pyroverma", "run", file.name]), as_json, [file])


def _without_folder(word: str) -> str:
    """A report is handed on, and says nothing of where its author keeps files."""
    is_path = Path(word[:200]).is_absolute() and "->" not in word
    return Path(word).name if is_path else word


def _command(context: typer.Context) -> str:
    """The call, rebuilt from the flags that were given."""
    words = ["pyroverma", "estimate", Path(context.params["data"]).name]
    for flag in context.command.params[1:]:
        value = context.params[str(flag.name)]
        if isinstance(value, bool):
            words += flag.opts[:1] if value else flag.secondary_opts[:1]
        elif value is not None:
            for one in value if isinstance(value, list | tuple) else [value]:
                words += [flag.opts[0], _without_folder(str(one))]
    return shlex.join(words)


def _emit(result: Any, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result.summary())


@with_flags(
    *(
        "graph",
        *_SOURCE,
        "treatment",
        "outcome",
        "covariates",
        "policies",
        "levels",
        *SECTIONS["cohort"],
    ),
    *(*_ROWS, *_OF_CHECKS, "basis", "nuisance", "folds", *SECTIONS["reading"]),
)
def check(data: Data, as_json: Json = False, scheduler: Scheduler = None, **flags: Any) -> None:
    """Test a graph's constraints against a table or a cohort."""
    from pyroverma.cli.analysis_file import self_contained
    from pyroverma.cli.asking import Call

    analysis = self_contained(from_flags(flags | {"data": data}))
    if not analysis.keys() & {"graph", "model", "memory"}:
        raise OptionError("Give either --model or --graph, or for a cohort --memory, to be tested.")
    with inputs.client(scheduler):
        _emit(Call.of(analysis).to(pv.check_constraints), as_json)


@with_flags(*_SOURCE, "visits", *_ROWS, *SECTIONS["reading"])
def fit(
    data: Data,
    graph: Annotated[
        list[str] | None, Option(help="Graph text or a file. Repeat it to rank several.")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit a graph's nested model to discrete data: one test of it, or a ranking of several."""
    from pyroverma.cli.asking import read

    given = from_flags(flags | {"data": data})
    model, params, latent, visits = (given.get(name) for name in (*_SOURCE, "visits"))
    texts: list[str | None] = [*graph] if graph else [None]
    sources = {text: inputs.source(model, text, params, latent, visits) for text in texts}
    options: dict[str, Any] = chosen(given, _ROWS) | {
        "discrete": inputs.items(given.get("discrete"))
    }
    fitted = sources if len(sources) > 1 else sources[texts[0]]
    _emit(pv.fit_graph(fitted, read(given), **options), as_json)


@with_flags("id", "visit", "lost", "ended_by", "skipped", *SECTIONS["reading"])
def widen(
    data: Data,
    output: Annotated[Path | None, Option("-o", "--output", help="A .csv or .tsv file.")] = None,
    **flags: Any,
) -> None:
    """Turn a table with a row for each visit into one with a row for each person, as CSV."""
    from pyroverma import writing
    from pyroverma.cli.asking import read, widened

    given = from_flags(flags | {"data": data})
    if output and output.resolve() == data.resolve():
        raise OptionError(f"--output would overwrite the input {output}.")
    if output:
        writing.require_writable(output, "--output", (".csv", ".tsv"))
    table = widened(given, read(given))
    if output:
        writing.write_csv(table, output)
    else:
        sys.stdout.write(writing.csv_text(table))
