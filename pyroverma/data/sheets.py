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

from pyroverma.data.frames import TRUTH_VALUES, plain
from pyroverma.data.writing import FORMULA_STARTS
from pyroverma.errors import DataError, listing, warn

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", ".", "<na>"}
_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
_GROUPING = "[ '’\u00a0\u202f]"


def _number(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:{re.escape(group)}|{_GROUPING})\d{{3}})+|\d+)"
    return re.compile(
        rf"[+\-−]?(?:{whole}(?:{re.escape(mark)}\d*)?|{re.escape(mark)}\d+|inf)(?:e[+-]?\d+)?",
        re.I | re.A,
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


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
    return not isinstance(cell, str) or any(p.fullmatch(cell.strip()) for p in _NUMBERS.values())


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
    width = max(_filled(names)) + 1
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
    marks = {name: _marks(values) for name, (_, values) in columns.items()}
    proven = {found[0] for found in marks.values() if len(found) == 1}
    table = {}
    for name, (codes, values) in columns.items():
        if marks[name]:
            mark = _decimal_mark(name, values, marks[name], proven, conventions)
            numbers = np.array([np.nan if v is None else _parse(v, mark) for v in values])[codes]
            whole = (
                np.isfinite(numbers).all()
                and (numbers == numbers.round()).all()
                and abs(numbers).max() < 2**53
            )
            table[name] = numbers.astype(np.int64) if whole else numbers
        else:
            table[name] = np.array(
                merge_spellings(name, values, codes, conventions.fold_case), dtype=object
            )[codes]
    frame = pd.DataFrame(table)
    _refuse_totals(frame, body[-1][0])
    return frame


def _header(rows: list[tuple[int, list[Any]]]) -> int | None:
    """The first row that names nearly every column that holds data."""
    if not rows:
        return None
    usage = Counter(i for _, row in rows[:300] for i in _filled(row))
    used = {i for i, count in usage.items() if 2 * count > min(len(rows), 300)}
    usual = Counter(len(row) for _, row in rows[:300]).most_common(1)[0][0]
    for i, (line, row) in enumerate(rows[:50]):
        filled = _filled(row)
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
    tidy = (tidy_text(v) if not isinstance(v, int | float) else v for v in values)
    found = [None if isinstance(v, str) and v.casefold() in MISSING else v for v in tidy]
    # Accountants write a negative number as (1.5) or 1.5-.
    signed = [_NEGATIVE.sub(r"-\1\2", v) if isinstance(v, str) else v for v in found]
    return codes, signed if signed != found and len(found) > 10 and _marks(signed) else found


def _marks(values: list[Any]) -> list[str]:
    """The decimal marks under which every value is a number."""
    text = [v for v in values if isinstance(v, str)]
    return [mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, text))]


def _decimal_mark(
    name: str, values: list[Any], marks: list[str], proven: set[str], conventions: Conventions
) -> str:
    example = next((v for v in values if isinstance(v, str) and re.search("[.,]", v)), None)
    if conventions.decimal:
        if conventions.decimal not in marks:
            raise DataError(
                f"{name} holds {example!r}, which does not fit decimal={conventions.decimal!r}."
            )
        return conventions.decimal
    if len(marks) == 1 or example is None:
        return marks[0]
    if len(proven) == 1:
        return next(iter(proven))
    if not proven and conventions.separator == "," and "." in example:
        return "."
    raise DataError(
        f"{name} holds {example!r}, in which the mark may be a decimal point or may group "
        "thousands. "
        "Say which mark is decimal with decimal='.' or ',' (--decimal)."
    )


def _parse(value: Any, mark: str) -> float:
    if not isinstance(value, str):
        return float(value)
    try:
        if mark == ".":
            return float(value)
    except ValueError:
        pass
    digits = re.sub(f"{_GROUPING}|{re.escape(',' if mark == '.' else '.')}", "", value)
    return float(digits.replace(mark, ".").replace("−", "-"))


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
