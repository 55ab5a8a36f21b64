"""Flags that are no setting of an analysis, or that the commands about models share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

MODEL = "A bundled model, or file.py:function."
Data = Annotated[Path, Argument(help="A table, or a folder of Parquet files.")]
Model = Annotated[str | None, Option(help=MODEL)]
Graph = Annotated[str | None, Option(help="Graph text, or a file of it, of dagitty or of DOT.")]
Param = Annotated[list[str] | None, Option(help="NAME=VALUE for the model. May be repeated.")]
Latent = Annotated[str | None, Option(help="Hidden sites or vertices, with commas.")]
Names = Annotated[str | None, Option(help="Names, with commas.")]
Name = Annotated[str | None, Option(help="A name.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
Visits = Annotated[int | None, Option(help="The number of visits that X[t] runs over.")]
Roles = Annotated[str | None, Option(help="A name, names with commas, or X[t] for every visit.")]
Policies = Annotated[Path | None, Option(help="A TOML or YAML file of policies.")]
Among = Annotated[str | None, Option(help="TREATMENT=LEVEL, as for the effect on the treated.")]
