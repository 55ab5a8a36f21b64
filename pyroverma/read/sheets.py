"""From a sheet of cells, as in a CSV file or a spreadsheet, to a typed table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError, listing, warn
from pyroverma.read import text as words
from pyroverma.read.text import NUMBERS, TRUTH_VALUES, decimal_marks, plain
from pyroverma.writing import FORMULA_STARTS

DECIMAL = "decimal"  # the key in a frame's attrs of the file's decimal mark, where it is known
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")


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


def to_table(
    rows: list[tuple[int, list[Any]]], conventions: Conventions, header: int | None
) -> pd.DataFrame:
    """`rows` carry their line numbers. Empty rows, and titles above the header, are no data."""
    rows = [
        (line, row) for line, row in rows if any(not isinstance(c, str) or c.strip() for c in row)
    ]
    start = (
        _header(rows)
        if header is None
        else next((i for i, r in enumerate(rows) if r[0] == header), None)
    )
    if start is None or start + 1 >= len(rows):
        raise DataError("There is no header with rows of data beneath it.")
    names, body = [tidy_text(cell) for cell in rows[start][1]], rows[start + 1 :]
    if _has_row_names(names, body):
        names = ["", *names]
    width = max(_filled(names), default=0) + 1
    for line, row in body:
        if len(row) < width or (len(row) > len(names) and max(_filled(row)) >= len(names)):
            raise DataError(
                f"Line {line} has {len(row)} fields, but the header on line {rows[start][0]} has "
                f"{width}: {listing(map(repr, row))}. Remove notes among or below the data, quote "
                "values that hold the separator, or give the header's line with header= (--header)."
            )
        if row == rows[start][1]:
            raise DataError(f"Line {line} repeats the header. Remove it.")
    columns = {}
    for i, (name, cells) in enumerate(
        zip_longest(names, zip(*(row for _, row in body)), fillvalue=())
    ):
        if name or _filled(cells):
            name = name or f"column {i + 1}"
            if name in columns:
                raise DataError(f"Two columns are both called {name!r}. Rename one.")
            columns[name] = distinct(cells)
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
    frame = pd.DataFrame(table)
    _refuse_totals(frame, body[-1][0])
    frame.attrs[DECIMAL] = likely
    return frame


def _has_row_names(names: list[str], body: list[tuple[int, list[Any]]]) -> bool:
    """R writes no header cell above its row names, which are distinct."""
    longer = all(len(row) == len(names) + 1 for _, row in body)
    return (
        longer
        and any(str(row[-1]).strip() for _, row in body)
        and len({row[0] for _, row in body}) == len(body)
    )


def _header(rows: list[tuple[int, list[Any]]]) -> int | None:
    """The first row that names nearly every column that holds data."""
    if not rows:
        return None
    usage = Counter(i for _, row in rows[:300] for i in _filled(row))
    used = {i for i, count in usage.items() if 2 * count > min(len(rows), 300)}
    usual = Counter(len(row) for _, row in rows[:300]).most_common(1)[0][0]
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


def distinct(cells: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    codes, values = pd.factorize(np.array(cells, dtype=object))
    found = words.blanked([v if isinstance(v, int | float) else tidy_text(v) for v in values])
    # Accountants write a negative number as (1.5) or 1.5-.
    signed = [_NEGATIVE.sub(r"-\1\2", v) if isinstance(v, str) else v for v in found]
    return codes, signed if signed != found and len(found) > 10 and decimal_marks(signed) else found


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
    numbers = np.array([np.nan if v is None else words.parse_number(v, mark) for v in values])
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
