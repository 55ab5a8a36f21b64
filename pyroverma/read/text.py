"""What a piece of text says: a mark for missing, a truth value, or a number in some dress."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from pyroverma.errors import DataError

TRUTH_VALUES = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", ".", "<na>", "?", "..", "\\n"}
MISSING |= {
    "#null!",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz"),
}
_DASHES = {"-", "--", "---", "–", "—", "−"}
# Words that may be a category of their own, but among numbers can only mean that there is none.
_MISSING_AMONG_NUMBERS = {"none", "missing", "unknown", "nil", "*"}
_GROUPING = "[ '’\u00a0\u202f]"
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₪₽₺¢]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|INR|CNY|kr\.?|Fr\.)"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[+\-−])?\s*(?P<before>{_CURRENCY})?\s*(?P<inner>[\-−(])?"
    r"(?P<digits>[.,]?\d(?:[\d.,'’\s]*\d)?[.,]?(?:[eE][+-]?\d+)?)(?P<trailing>-)?\)?\s*"
    rf"(?P<after>{_CURRENCY}|[%‰]|°?[^\W\d_]{{1,6}}(?:/[^\W\d_]{{1,4}}[²2]?)?)?\)?"
)


def _number(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{re.escape(group)}|{_GROUPING})\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    whole = rf"(?:{grouped}{lakhs}|\d+)"
    return re.compile(
        rf"[+\-−]?(?:{whole}(?:{re.escape(mark)}\d*)?|{re.escape(mark)}\d+|inf)(?:e[+-]?\d+)?",
        re.I | re.A,
    )


NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def plain(name: object) -> str:
    """A name or label without its padding, case or choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def blanked(values: Sequence[Any]) -> list[Any]:
    """A column's distinct values, with None for each that marks a missing one."""
    folded = [v.casefold() if isinstance(v, str) and len(v) < 9 else None for v in values]
    present = set(folded)
    marks = MISSING if present & {"+", "++", "+-"} else MISSING | _DASHES  # as in a test's result
    if present & _MISSING_AMONG_NUMBERS:
        rest = [
            v for v, f in zip(values, folded) if f not in marks and f not in _MISSING_AMONG_NUMBERS
        ]
        if len(rest) > 10 and all(not isinstance(v, str) or v[-1:].isdigit() for v in rest):
            marks = marks | _MISSING_AMONG_NUMBERS
    return [None if f in marks else v for v, f in zip(values, folded)]


def decimal_marks(values: Collection[Any]) -> list[str]:
    """The decimal marks under which every value is a number."""
    text = [v for v in values if isinstance(v, str)]
    return [mark for mark, pattern in NUMBERS.items() if all(map(pattern.fullmatch, text))]


def has_leading_zeros(values: Collection[Any]) -> bool:
    text = [v for v in values if isinstance(v, str)]
    return any(v[0] == "0" and len(v) > 1 and v.isdigit() for v in text) and all(
        v.isdigit() for v in text
    )


def settle_mark(name: str, values: Collection[Any], marks: list[str], likely: str | None) -> str:
    """Choose between two marks that both fit. `likely` is what the rest of the file suggests."""
    text = [v for v in values if isinstance(v, str)]
    marked = [v for v in text if "." in v or "," in v]
    if len(marks) == 1 or not marked:
        return marks[0]
    if len(marked) >= 50 and len(text) - len(marked) >= 10:
        # Always three digits after the mark, but not always a mark: it groups thousands.
        return "." if "," in marked[0] else ","
    if likely:
        return likely
    raise DataError(
        f"{name} holds {marked[0]!r}, in which the mark may be a decimal point or may group "
        "thousands. Say which mark is decimal with decimal='.' or ',' in read_table (--decimal), "
        "or convert the column."
    )


def parse_number(value: Any, mark: str) -> float:
    if not isinstance(value, str):
        return float(value)
    try:
        if mark == ".":
            return float(value)
    except ValueError:
        pass
    digits = re.sub(f"{_GROUPING}|{re.escape(',' if mark == '.' else '.')}", "", value)
    return float(digits.replace(mark, ".").replace("−", "-"))


def undress(value: Any) -> tuple[Any, str] | None:
    """A number without its currency, per cent sign or unit, and that unit. None if it is none."""
    if not isinstance(value, str) or any(p.fullmatch(value) for p in NUMBERS.values()):
        return value, ""
    found = _DRESSED.fullmatch(value) if len(value) < 60 else None
    if not found or value.count("(") != value.count(")") or (found["before"] and found["after"]):
        return None
    if not decimal_marks([found["digits"]]):
        return None
    negative = found["open"] or found["inner"] or found["trailing"] or found["sign"] in ("-", "−")
    return "-" * bool(negative) + found["digits"], found["before"] or found["after"] or ""


def is_currency(unit: str) -> bool:
    return bool(re.fullmatch(_CURRENCY, unit))
