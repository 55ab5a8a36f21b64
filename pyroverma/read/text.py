"""What a piece of text says: a mark for missing, a truth value, or a number in some dress."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pyroverma.errors import DataError

TRUTH_VALUES = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_SWITCHES = TRUTH_VALUES | {"on": 1, "off": 0}  # in a column, on and off stay labels
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", ".", "<na>", "?", "..", "\\n"}
MISSING |= {
    "#null!",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz"),
}
_ROUNDING = 3e-7  # of a 32-bit number that has been through a sum or a product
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


class Word(int):
    """A yes, no, on or off that a file gave: 1 or 0, unless a column has it as a label."""

    text: str

    def __new__(cls, text: str) -> "Word":
        word = super().__new__(cls, _SWITCHES[plain(text)])
        word.text = text
        return word

    def __getnewargs__(self) -> Any:
        return (self.text,)

    def __repr__(self) -> str:
        return self.text


def as_truth(value: Any) -> int | None:
    return _SWITCHES.get(plain(value))


def as_number(value: Any) -> float | None:
    """A number, the text of one, or a yes or no."""
    if (truth := as_truth(value)) is not None:
        return float(truth)
    try:
        number = float(str(value).replace("−", "-").replace("_", "!"))
    except ValueError:
        return None
    return None if math.isnan(number) else number


def unaliased(value: Any, aliases: Iterable[tuple[Any, str]]) -> Any:
    """The code that a file's value labels call `value`. A number is a code already."""
    aliases = list(aliases)
    if not isinstance(value, str) and as_truth(value) is None:
        return value
    found = [code for code, name in aliases if plain(name) == plain(value)]
    if not found and as_truth(value) is not None:
        found = [code for code, name in aliases if as_truth(name) == as_truth(value)]
    return found[0] if found else value


def matching(value: Any, labels: Sequence[Any]) -> list[int]:
    """The places of the labels that a user would take for `value`, by the strictest likeness.

    1 and 0 stand for yes and no only where every label is a number, a yes or a no.
    """
    truth, number = as_truth(value), as_number(value)
    if found := [i for i, label in enumerate(labels) if label == value]:
        return found
    if found := [i for i, label in enumerate(labels) if plain(label) == plain(value)]:
        return found
    if number is None:
        return []
    numbers = list(map(as_number, labels))
    return [
        i
        for i, (label, own) in enumerate(zip(labels, numbers))
        if own is not None
        and math.isclose(own, number, rel_tol=0 if number % 1 == own % 1 == 0 else _ROUNDING)
        and (None not in numbers or (as_truth(label) is None) == (truth is None))
    ]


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


def groups_by_commas(currency: str) -> bool:
    return currency[-1] in "$£¥₹₩₪" or currency in ("USD", "GBP", "JPY", "CAD", "AUD", "INR", "CNY")
