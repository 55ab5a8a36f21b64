"""From a sheet of cells, as in a CSV file or a spreadsheet, to a typed table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, warn
from pyroverma.read import text as words
from pyroverma.read.text import NUMBERS, TRUTH_VALUES, decimal_marks, plain
from pyroverma.writing import FORMULA_STARTS

DECIMAL = "decimal"  # the key in a frame's attrs of the file's decimal mark, where it is known
_HEAD = 300  # rows, or distinct cells, that show how the rest are written
_BATCH = 2048  # rows held as text at one time
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")

Row = tuple[int, list[Any]]  # a line's number, and its cells


@dataclass(frozen=True)
class Conventions:
    """`decimal` is what the user said. `separator` hints at it where the numbers do not."""

    decimal: str | None = None
    separator: str | None = None
    fold_case: bool | None = None


def tidy_text(cell: Any) -> str:
    text = unicodedata.normalize("NFC", str(cell)).strip().strip("\u200b\ufeff")
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def _numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or any(p.fullmatch(cell.strip()) for p in NUMBERS.values())


def _filled(row: Sequence[Any]) -> list[int]:
    return [i for i, cell in enumerate(row) if not isinstance(cell, str) or cell.strip()]


def to_table(rows: Iterable[Row], conventions: Conventions, header: int | None) -> pd.DataFrame:
    """Empty rows, and titles above the header, are no data."""
    rows = (r for r in rows if r[1] and (str(r[1][0]).strip() or _filled(r[1])))
    head = list(islice(dropwhile(lambda r: r[0] < (header or 0), rows), _HEAD))
    start = _header(head) if header is None else 0 if head and head[0][0] == header else None
    if start is None or start + 1 >= len(head):
        raise DataError("There is no header with rows of data beneath it.")
    names, body = [tidy_text(cell) for cell in head[start][1]], head[start + 1 :]
    if _has_row_names(names, body):
        names = ["", *names]
    found, last = _columns(chain(body, rows), names, head[start])
    columns = {}
    for i, (name, (codes, cells)) in enumerate(zip(names, found)):
        if name or _filled(cells):
            name = name or f"column {i + 1}"
            if name in columns:
                raise DataError(f"Two columns are both called {name!r}. Rename one.")
            columns[name] = codes, _as_decimals(cells) or tidy_values(cells)
    del found
    _refuse_second_header(columns, body[0][0])
    marks = {
        name: [] if words.has_leading_zeros(values) else decimal_marks(values)
        for name, (_, values) in columns.items()
    }
    proven = {found[0] for found in marks.values() if len(found) == 1}
    likely = conventions.decimal or (proven.pop() if len(proven) == 1 else None)
    table = {}
    for name, (codes, values) in columns.items():
        if marks[name]:
            mark = _decimal_mark(name, values, marks[name], likely, conventions)
            table[name] = _numbers(values, codes, mark)
        else:
            table[name] = np.array(
                merge_spellings(name, values, codes, conventions.fold_case), dtype=object
            )[codes]
    frame = pd.DataFrame(table, copy=False)
    _refuse_totals(frame, last)
    frame.attrs[DECIMAL] = likely
    return frame


def _columns(
    body: Iterator[Row], names: list[str], header: Row
) -> tuple[list[tuple[np.ndarray, list[Any]]], int]:
    """Each column as codes into its distinct cells, and the last line."""
    line, parts = 0, list[list[tuple[np.ndarray, np.ndarray]]]([] for _ in names)
    while True:
        cells: list[Any] = []  # flat, since a list for each row keeps the garbage collector busy
        for line, row in islice(body, _BATCH):
            if row == header[1]:
                raise DataError(f"Line {line} repeats the header. Remove it.")
            cells += row if len(row) == len(names) else _fitted((line, row), names, header[0])
        if not cells:
            return [_joined(parts.pop(0)) for _ in names], line
        for part, column in zip(parts, np.fromiter(cells, object).reshape(-1, len(names)).T):
            codes, distinct = pd.factorize(column)
            part.append((codes.astype(np.int16), distinct))


def _fitted(ragged: Row, names: list[str], header: int) -> list[Any]:
    """A row with a cell for each name, if it differs from the header only by empty cells."""
    (line, row), width = ragged, max(_filled(names), default=0) + 1
    if len(row) < width or max(_filled(row)) >= len(names):
        raise DataError(
            f"Line {line} has {len(row)} fields, but the header on line {header} has "
            f"{width}: {listing(map(repr, row))}. Remove notes among or below the data, quote "
            "values that hold the separator, or give the header's line with header= (--header)."
        )
    return (row + [""] * len(names))[: len(names)]


def _joined(batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, list[Any]]:
    places, distinct = pd.factorize(np.concatenate([cells for _, cells in batches]))
    own = np.split(places.astype(np.int32), np.cumsum([len(cells) for _, cells in batches]))
    return np.concatenate([p[codes] for p, (codes, _) in zip(own, batches)]), distinct.tolist()


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """R writes no header cell above its row names, which are distinct."""
    longer = all(len(row) == len(names) + 1 for _, row in body)
    return (
        longer
        and any(str(row[-1]).strip() for _, row in body)
        and len({row[0] for _, row in body}) == len(body)
    )


def _header(rows: list[Row]) -> int | None:
    """The first row that names nearly every column that holds data."""
    if not rows:
        return None
    usage = Counter(i for _, row in rows for i in _filled(row))
    used = {i for i, count in usage.items() if 2 * count > len(rows)}
    usual = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    for i, (line, row) in enumerate(rows[:50]):
        filled = _filled(row)
        if i == 0 and len(row) == len(filled) == usual - 1 > 1 and not any(map(_numeric, row)):
            return i
        # A header may leave the column of row names blank, but a title fills only the first.
        if (
            used - {min(used, default=0)} <= set(filled)
            and len(row) in (usual, usual - 1)
            and not str(row[0]).startswith("# ")
        ):
            if all(_numeric(row[j]) for j in filled):
                raise DataError(
                    f"Line {line} holds numbers where the column names should be. Add a header."
                )
            return i
    return 0


def tidy_values(cells: Sequence[Any]) -> list[Any]:
    """A column's distinct cells, trimmed, with None for each that marks a missing one."""
    found = words.blanked([v if isinstance(v, int | float) else tidy_text(v) for v in cells])
    # Accountants write a negative number as (1.5) or 1.5-.
    signed = [_NEGATIVE.sub(r"-\1\2", v) if isinstance(v, str) else v for v in found]
    return signed if signed != found and len(found) > 10 and decimal_marks(signed) else found


def _as_decimals(cells: Sequence[Any]) -> list[Any] | None:
    """If the first cells settle the decimal mark and the rest are plain numbers, those as floats.

    Measurements are nearly all distinct, and asking each what else it might be takes ten times as
    long.
    """
    first, rest = tidy_values(cells[:_HEAD]), cells[_HEAD:]
    marks = decimal_marks(first)
    if len(marks) != 1 or set(map(type, rest)) != {str}:
        return None
    if re.search("[_.]" if marks == [","] else "_", "".join(rest)):
        return None
    plain_cells = [cell.replace(",", ".") for cell in rest] if marks == [","] else rest
    try:
        return first + [None if c.lower() in words.MISSING else float(c) for c in plain_cells]
    except ValueError:
        return None


def _decimal_mark(
    name: str, values: list[Any], marks: list[str], likely: str | None, conventions: Conventions
) -> str:
    example = next((v for v in values if isinstance(v, str) and re.search("[.,]", v)), "")
    if conventions.decimal:
        if conventions.decimal not in marks:
            raise DataError(
                f"{name} holds {example!r}, which does not fit decimal={conventions.decimal!r}."
            )
        return conventions.decimal
    if not likely and conventions.separator == "," and "." in example:
        likely = "."
    return words.settle_mark(name, values, marks, likely)


def _numbers(values: list[Any], codes: np.ndarray, mark: str) -> Any:
    numbers = np.array(
        [words.parse_number(v, mark) if type(v) is str else v for v in values], float
    )
    if (abs(numbers) >= 2**53).any() and all(re.fullmatch(r"-?\d+|None", str(v)) for v in values):
        if (abs(numbers) >= 2**63).any():  # identifiers, which floats merge
            return np.array([v and str(v) for v in values], dtype=object)[codes]
        exact = [None if v is None else int(v) for v in values]
        return pd.array(exact, dtype="Int64")[codes] if None in exact else np.array(exact)[codes]
    whole = np.isfinite(numbers).all() and (numbers == numbers.round()).all()
    return (numbers.astype(np.int64) if whole and abs(numbers).max() < 2**53 else numbers)[codes]


def _refuse_second_header(columns: dict[str, tuple[np.ndarray, list[Any]]], line: int) -> None:
    """A first row of text, above what are otherwise numbers, holds units or more names."""
    numeric, worded = 0, []
    for codes, values in columns.values():
        if len(values) > 1 and decimal_marks(values[1:]):
            numeric += 1
            once = (codes == 0).sum() == 1 and values[0] is not None
            worded += [values[0]] if once and not _numeric(values[0]) else []
    if len(worded) >= max(2, numeric / 2):
        raise DataError(
            f"Line {line} ({listing(map(repr, worded))}) looks like a second row of the header, "
            f"above columns of numbers. Remove it, or if it holds the names give header={line} "
            "(--header)."
        )


def merge_spellings(
    name: str, values: list[Any], codes: np.ndarray, fold_case: bool | None
) -> list[Any]:
    """Give labels that differ only in case their most common spelling, unless case may matter."""
    spellings: dict[Any, Counter[Any]] = {}
    truth = all(v is None or plain(v) in (*TRUTH_VALUES, "0", "1") for v in values)

    def key(value: Any) -> Any:
        return TRUTH_VALUES.get(plain(value), int(plain(value) == "1")) if truth else plain(value)

    for value, count in zip(values, np.bincount(codes)):
        if value is not None:
            spellings.setdefault(key(value), Counter())[value] += count
    mixed = [list(found) for found in spellings.values() if len(found) > 1]
    if not mixed or (fold_case is False and not truth):
        return values
    if (
        fold_case is None
        and not truth
        and any(re.fullmatch(r"(.)\1", plain(m[0])) or len(spellings) == 1 for m in mixed)
    ):
        warn(
            f"{name} has the labels {listing(map(repr, mixed[0]))}, in which case may "
            "matter, as in "
            "genotypes. They are kept apart; pass fold_case=True (--fold-case) to merge them."
        )
        return values
    if truth:  # one wording throughout, so that "yes" is never paired with "0"
        return [None if v is None else ("no", "yes")[key(v)] for v in values]
    if fold_case is None:
        merged = listing(("/".join(map(str, m)) for m in mixed), 4)
        warn(
            f"In {name}, labels that differ only in case were merged: {merged}. "
            "fold_case=False keeps them apart."
        )
    return [None if v is None else spellings[key(v)].most_common(1)[0][0] for v in values]


def _refuse_totals(frame: pd.DataFrame, line: int) -> None:
    first = next((v for v in frame.iloc[-1] if not pd.isna(v)), None)
    named = isinstance(first, str) and re.fullmatch(
        r"(grand )?(totals?|sum|mean|average):?", plain(first)
    )
    if named and (frame == first).sum().sum() == 1:
        raise DataError(
            f"Line {line} begins with {first!r}, so it looks like a summary and not a row "
            "of data. Remove it."
        )
    numbers = frame.select_dtypes("number")
    above = numbers.iloc[:-1]
    summed = np.isclose(above.sum(), numbers.iloc[-1], rtol=1e-4, atol=0) & ((above != 0).sum() > 2)
    if len(frame) > 5 and summed.sum() >= max(2, numbers.iloc[-1].count() / 2):
        raise DataError(f"Line {line} holds the sums of the rows above it. Remove it.")
