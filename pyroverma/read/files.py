"""Reading a table from a file, in the format that its ending names."""

import gzip
import importlib
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from pyroverma.ask.rules import VALUE_LABELS
from pyroverma.errors import DataError, PyrovermaError, listing, missing_extra, suggest, warn
from pyroverma.read import delimited, sheets

COLUMN_LABELS = "column_labels"  # the key in a frame's attrs of what its file calls each column
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    fold_case: bool | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS or R data.

    Options are needed only where a file is ambiguous, and the error then names the one to give.
    A Stata, SPSS or SAS file's labels are in `.attrs["column_labels"]` and `["value_labels"]`.

    :param header: the line that holds the column names, counted from 1.
    :param sheet: the sheet of a workbook, or the data frame in an R workspace.
    :param fold_case: whether labels that differ only in case are the same.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not path.exists():
        nearby = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, nearby)
        raise DataError(f"There is no file {path}. {hint if hint.endswith('?') else ''}".strip())
    kind = path.suffix.lower()
    try:
        if kind in (".xlsx", ".xlsm"):
            return sheets.to_table(
                _workbook(path, sheet), sheets.Conventions(decimal, None, fold_case), header
            )
        if kind in (".xls", ".ods", ".numbers", ".json", ".zip"):
            raise DataError(f"{kind} files are not read. Save the table as .xlsx or .csv.")
        if kind in (".parquet", ".pq") or path.is_dir():
            _module("pyarrow", "Parquet")
            frame = pd.read_parquet(path)
            return _tidy(frame.reset_index() if any(frame.index.names) else frame, fold_case)
        if kind in _STATISTICAL:
            return _tidy(_statistical(path, _STATISTICAL[kind], encoding), fold_case)
        if kind in (".rds", ".rda", ".rdata"):
            return _tidy(_r_data(path, sheet, encoding), fold_case)
        with gzip.open(path) if kind == ".gz" else path.open("rb") as file:
            text, guessed = delimited.decode(file.read(), encoding)
        rows, separator = delimited.split(text, separator)
        if guessed:
            cells = (cell for _, row in delimited.split(text, separator)[0] for cell in row)
            example = next(cell for cell in cells if not cell.isascii())
            warn(
                f"{path.name} is not UTF-8, and was read as Windows-1252. If {example!r} "
                "looks wrong, give encoding=."
            )
        return sheets.to_table(rows, sheets.Conventions(decimal, separator, fold_case), header)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    except (PyrovermaError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(f"Cannot read {path}: {error}") from error


def read_partitioned(folder: str | os.PathLike[str]) -> Any:
    """A folder of Parquet files as a Dask DataFrame."""
    try:
        import dask.dataframe
    except ImportError:
        raise missing_extra(
            "Reading a folder of Parquet files", '"dask[dataframe,distributed]"', "dask"
        ) from None
    if not any(p.suffix in (".parquet", ".pq", ".parq") for p in Path(folder).rglob("*")):
        raise DataError(f"The folder {folder} holds no Parquet files.")
    try:
        return dask.dataframe.read_parquet(folder)
    except (ValueError, OSError) as error:
        raise DataError(f"Cannot read {folder}: {error}") from error


def _module(package: str, form: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise missing_extra(f"Reading {form} files", package, "files") from None


def _only(tables: dict[str, Any], wanted: str | None, noun: str) -> Any:
    if wanted is not None and wanted not in tables:
        raise DataError(f"There is no {noun} {wanted!r}. {suggest(wanted, tables)}")
    if wanted is None and len(tables) != 1:
        raise DataError(
            f"It holds {len(tables)} {noun}s ({listing(tables)}). Choose one with sheet= (--sheet)."
        )
    return tables[wanted or next(iter(tables))]


def _workbook(path: Path, sheet: str | None) -> list[tuple[int, list[Any]]]:
    book = _module("openpyxl", "Excel").load_workbook(path, data_only=True)
    filled = {
        page.title: page
        for page in book.worksheets
        if any(c is not None for row in page.values for c in row)
    }
    rows = _only(filled, sheet, "sheet").values
    return [
        (line, ["" if cell is None else cell for cell in row]) for line, row in enumerate(rows, 1)
    ]


def _statistical(path: Path, form: str, encoding: str | None) -> pd.DataFrame:
    """Codes are kept, so that 1 and 0 still say which is which. Their labels go in `attrs`."""
    reader = getattr(_module("pyreadstat", "Stata, SPSS and SAS"), f"read_{form}")
    frame, about = reader(str(path), **({"encoding": encoding} if encoding else {}))
    types = about.readstat_variable_types  # Stata's floats have 32 bits, and are shown so
    frame = frame.astype({v: "float32" for v in frame.select_dtypes(float) if types[v] == "float"})
    frame.attrs[VALUE_LABELS] = about.variable_value_labels
    frame.attrs[COLUMN_LABELS] = {c: v for c, v in about.column_names_to_labels.items() if v}
    return frame


def _r_data(path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = _module("rdata", "R")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as tibble's, that change nothing here
        found = rdata.conversion.convert(
            rdata.parser.parse_file(path), default_encoding=encoding or "utf8"
        )
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _only(frames, name, "data frame").reset_index(drop=True)


def _tidy(frame: pd.DataFrame, fold_case: bool | None) -> pd.DataFrame:
    """Treat text in a typed file as in a sheet: trimmed, and with blanks missing."""
    frame = frame.rename(columns=sheets.tidy_text)
    for name in frame.select_dtypes(include=["object", "string"]):
        if pd.api.types.infer_dtype(frame[name]) == "string":
            codes, found = pd.factorize(frame[name].fillna(""))
            values = sheets.tidy_values(found.tolist())
            frame[name] = pd.Series(
                sheets.merge_spellings(str(name), values, codes, fold_case), dtype=object
            ).to_numpy()[codes]
    return frame
