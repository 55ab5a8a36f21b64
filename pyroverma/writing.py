"""Writing files whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyroverma.errors import DataError, OptionError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(path: str | os.PathLike[str], what: str, suffixes: Sequence[str]) -> None:
    """Refuse a path before any work is done for it. Nothing is created."""
    path = Path(path)
    if path.exists() and not path.is_file() and not path.is_dir():  # a device or a pipe
        return
    if suffixes and path.suffix.lower() not in suffixes:
        forms = " or ".join(filter(None, suffixes))
        raise OptionError(f"{what} is written as {forms}, not as {path.suffix or path.name}.")
    if path.is_dir():
        raise DataError(f"Cannot write {path}: it is a folder.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from None


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    path = Path(path)
    partial = path.parent / f".{path.name}.{uuid.uuid4().hex}"
    try:
        if path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
            path.write_bytes(content)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path.resolve())
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from None


def _as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


def csv_text(frame: pd.DataFrame, separator: str = ",") -> str:
    safe = frame.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude="number"):
        safe[name] = safe[name].map(_as_text)
    return safe.to_csv(index=False, sep=separator, lineterminator="\n")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    write_bytes(path, csv_text(frame, "\t" if Path(path).suffix == ".tsv" else ",").encode())
