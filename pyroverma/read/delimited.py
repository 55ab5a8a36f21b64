"""CSV and TSV as people save them: the encoding, the separator and the decimal mark."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from pyroverma.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"


def decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        problem = f"Byte {error.start:,} is not {encoding or 'UTF-8'}"
    if encoding is None:
        try:
            return raw.decode("cp1252"), True
        except UnicodeDecodeError:
            problem += " or Windows-1252"
    raise DataError(f"{problem}. Name the file's encoding with encoding= (--encoding).")


def split(text: str, separator: str | None) -> tuple[Iterator[tuple[int, list[str]]], str]:
    """The rows with their line numbers, and the separator."""
    if "\0" in text:
        raise DataError("This is not a text file. Give it the ending of its format, such as .xlsx.")
    skipped = 0
    if declared := re.match(r'"?sep=(.)"?[\r\n]+', text):  # Excel's hint
        text, separator, skipped = text[declared.end() :], separator or declared[1], 1
    separator = {"\\t": "\t", "tab": "\t"}.get(separator or "", separator) or _sniff(text[:50_000])
    if len(separator) != 1:
        raise DataError(f"A separator is one character, not {separator!r}.")
    return _rows(text, separator, skipped), separator


def _rows(text: str, separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """The csv module, unlike pandas, tells a row that is short from one with blanks at its end."""
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")  # StringIO is 4x this
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    unpaired = text.count('"') % 2
    try:
        for row in reader:
            if unpaired and any(re.search("[\r\n]", cell) for cell in row):
                raise DataError(
                    "A double quote is opened and never closed, which would swallow the rows "
                    "after it."
                )
            yield reader.line_num + skipped, row
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read: {error}. Is a quote left open?"
        ) from None


def _sniff(text: str) -> str:
    """The separator that gives the most rows of one width. Commas lose a tie, as in `1,5;2,5`."""

    def score(separator: str) -> int:
        try:
            rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    return max(_SEPARATORS, key=score) if any(s in text for s in _SEPARATORS) else ","
