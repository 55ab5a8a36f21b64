"""The flags that several commands share."""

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
Missing = Annotated[str, Option(help="raise, drop or at_random.")]
Nuisance = Annotated[str, Option(help="auto, saturated, nested, glm or ml.")]
Basis = Annotated[str, Option(help="auto, splines, or the highest power of the outcome.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler.")]
Reading = Annotated[str | None, Option(help="Needed only for an ambiguous file.")]
Header = Annotated[int | None, Option(help="The line that holds the column names.")]
FoldCase = Annotated[bool | None, Option(help="Whether labels that differ in case are the same.")]
Block = Annotated[list[str] | None, Option(help="VERTEX=COLUMN,COLUMN. May be repeated.")]
Visits = Annotated[int | None, Option(help="The number of visits that X[t] runs over.")]
Roles = Annotated[str | None, Option(help="A name, names with commas, or X[t] for every visit.")]
Codes = Annotated[list[str] | None, Option(help="CODE,CODE or COLUMN=CODE,CODE. May be repeated.")]
Policies = Annotated[Path | None, Option(help="A TOML or YAML file of policies.")]
Among = Annotated[str | None, Option(help="TREATMENT=LEVEL, as for the effect on the treated.")]
Person = Annotated[
    str | None, Option("--id", help="Who a row is, in a table with a row for each visit.")
]
Visit = Annotated[str | None, Option(help="Which visit a row is. With --id, it widens the table.")]
Lost = Annotated[str | None, Option(help="Widening makes NAME1, NAME2, …: 1 if not seen again.")]
Ended = Annotated[
    str | None, Option(help="A 0/1 column, such as death, that ends a person's rows.")
]
Skipped = Annotated[str, Option(help="For a skipped visit: warn, lost or raise.")]
