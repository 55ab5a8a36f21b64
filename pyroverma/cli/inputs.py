"""Turning the text of arguments into models, graphs, tables and options."""

import ast
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from pyroverma.errors import GraphError, OptionError, missing_extra


def items(given: str | Sequence[Any] | None) -> list[str]:
    """Text with commas, or a file's list."""
    if not isinstance(given, str):
        return list(map(str, given or ()))
    return [part.strip() for part in given.split(",") if part.strip()]


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def settings(flag: str, given: Sequence[str] | None) -> dict[str, str]:
    """`NAME=VALUE` arguments."""
    found: dict[str, str] = {}
    for text in given or ():
        name, _, value = text.rpartition("=")
        if not name or not value:
            raise OptionError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if found.get(name.strip(), value.strip()) != value.strip():
            raise OptionError(f"{flag} gives {name.strip()} twice.")
        found[name.strip()] = value.strip()
    return found


def model(name: str, params: Mapping[str, str] | None = None, latent: Any = None) -> Any:
    from pyroverma.modelling.loading import load_model

    values = {key: literal(value) for key, value in (params or {}).items()}
    with redirect_stdout(sys.stderr):  # a user's file may print, and standard output is for results
        return load_model(name, latent=items(latent), **values)


def graph_file(graph: str, folder: Path = Path()) -> Path | None:
    """The file that `graph` names. None if it is a graph's own text."""
    if os.path.isfile(folder / graph):
        return folder / graph
    if re.fullmatch(r"[^<>{;\n→←↔]*(\.\w+|[/\\][^<>{;\n→←↔]*)", graph):
        raise GraphError(f"There is no graph file {folder / graph}.")
    return None


def is_over_visits(graph: str) -> bool:
    return bool(re.search(r"\[ *(<=? *t|t *([+-] *\d+)?) *\]", graph))


def source(
    name: str | None,
    graph: str | None,
    params: Mapping[str, str] | None,
    latent: Any,
    visits: int | None = None,
) -> Any:
    from pyroverma.admg import as_graph

    if (name is None) == (graph is None):
        raise OptionError("Give either --model or --graph.")
    if graph is None:
        return model(
            str(name), {**(params or {}), **({"visits": str(visits)} if visits else {})}, latent
        )
    if params:
        raise OptionError("--param is for a --model.")
    drawn = as_graph(graph_file(graph) or graph, visits)
    return drawn.project(items(latent)) if latent else drawn


def one_or_more(given: Any, known: Sequence[str]) -> str | list[str] | None:
    """A name, or names with commas. `X[t]` stands for X at every visit."""
    if given is None or given in known:
        return given
    found = []
    for name in items(given):
        each = [v for v in known if re.fullmatch(re.escape(name[:-3]) + r"\d+", v)]
        found += each if name.endswith("[t]") and each else [name]
    found = list(dict.fromkeys(found)) if "[t]" in str(given) else found
    return found[0] if len(found) == 1 else found


def missing_values(given: Sequence[str] | None) -> Any:
    """`CODE,CODE` for all columns, or `COLUMN=CODE,CODE`."""
    named = [text for text in given or () if "=" in text]
    if named and len(named) < len(given or ()):
        raise OptionError("Give --missing-values for all columns or by column, not both.")
    if named:
        return {
            name: list(map(literal, items(text)))
            for name, text in settings("--missing-values", named).items()
        }
    return [literal(code) for text in given or () for code in items(text)]


def table(path: Path, **options: Any) -> Any:
    from pyroverma.read import files

    return files.read_partitioned(path) if path.is_dir() else files.read_table(path, **options)


@contextmanager
def client(address: str | None) -> Iterator[Any]:
    """A connection to the scheduler, which Dask DataFrames then use too; or None."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", '"dask[dataframe,distributed]"', "dask") from None
    try:
        connected = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with connected:
        yield connected
