"""Dates and times as numbers: days since 1970, or for a time of day, hours."""

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import DataError

DAYS, HOURS = "days since 1970", "hours"
_DAY = pd.Timedelta(days=1)
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?)?"
_NUMERIC = re.compile(rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(\d{{4}}|\d\d)(?:,? ({_TIME}))?", re.I)
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?(?:[-/.]\d\d?(?:[ T]\d.*)?)?")
_MONTH_YEAR = re.compile(r"(?:0?[1-9]|1[0-2])[-/]\d{4}")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)


def to_days(values: Any) -> np.ndarray:
    """Dates, instants or durations in days. Missing ones are NaN."""
    series = pd.Series(values)
    if series.dtype.kind == "m":
        return (series / _DAY).to_numpy(np.float64, na_value=np.nan)
    # In microseconds, since nanoseconds end in 2262 and files write 9999-12-31 for "never".
    try:
        instants = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    except pd.errors.OutOfBoundsDatetime:
        instants = np.array([None if pd.isna(v) else v for v in series], "datetime64[us]")
    return (instants.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def as_dates(days: Any) -> Any:
    return pd.DatetimeIndex(np.round(np.asarray(days) * 86_400).astype("datetime64[s]"))


def as_text(day: float) -> str:
    return str(np.datetime64(round(day * 86_400), "s")).removesuffix("T00:00:00")


def codes_as_days(codes: Sequence[Any]) -> list[float]:
    """Those of the codes for missing that are dates, written with the year first."""
    found = (_parsed([str(code)]) for code in codes if _YEAR_FIRST.fullmatch(str(code)))
    return [float(days[0]) for days in found if days is not None]


def read_dates(name: str, values: Sequence[Any]) -> tuple[np.ndarray, str] | None:
    """Distinct values as numbers with their unit, or None if they are not all dates or times."""
    if all(isinstance(v, dt.date | np.datetime64) for v in values):
        return to_days(list(values)), DAYS
    if all(isinstance(v, dt.timedelta) for v in values):
        return to_days(pd.to_timedelta(list(values))), "days"
    text = [str(v) for v in values]
    if all(re.fullmatch(_TIME, v, re.I) for v in text):
        times = _parsed([f"1970-01-01 {v}" for v in text])
        return None if times is None else (24 * times, HOURS)
    numeric = [_NUMERIC.fullmatch(v) for v in text]
    if not all(found or _is_unambiguous(v) for found, v in zip(numeric, text)):
        return None
    if any(numeric):
        text = _year_first(name, text, numeric)
    days = _parsed(text)
    if days is not None and not any(re.search(r"\d{4}", str(v)) for v in values):
        days = _one_century(days)
    return None if days is None else (days, DAYS)


def from_digits(numbers: np.ndarray) -> np.ndarray | None:
    """Days, if every number is a date written as 20200131."""
    known = numbers[~np.isnan(numbers)]
    if not len(known) or known.min() < 1800_01_01 or known.max() > 9999_12_31 or (known % 1).any():
        return None
    codes, found = pd.factorize(numbers)
    try:
        return np.append(to_days([dt.date.fromisoformat(f"{v:.0f}") for v in found]), np.nan)[codes]
    except ValueError:
        return None


def strays(values: Sequence[Any]) -> list[Any]:
    """The values that are no dates, where most look like dates: "ongoing", or 0000-00-00."""
    text = [str(v) for v in values]
    alike = np.array([bool(_NUMERIC.fullmatch(v)) or _is_unambiguous(v) for v in text])
    if 2 * alike.sum() <= len(text):
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = pd.to_datetime(pd.Series(text), format="mixed", utc=True, errors="coerce")
    found = [v for v, good in zip(values, alike & parsed.notna()) if not good]
    return found if 2 * len(found) < len(text) else []


def _is_unambiguous(text: str) -> bool:
    named = _MONTH.search(text) and re.search(r"\d{4}|\d\D+\d\d$", text) and len(text) < 50
    return bool(named or _YEAR_FIRST.fullmatch(text) or _MONTH_YEAR.fullmatch(text))


def _parsed(text: list[str]) -> np.ndarray | None:
    for form in ("ISO8601", "mixed"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about formats that it had to infer
                return to_days(pd.to_datetime(pd.Series(text), format=form, utc=True))
        except (ValueError, OverflowError):
            continue
    return None


def _year_first(name: str, text: list[str], numeric: list[re.Match[str] | None]) -> list[str]:
    """Rewrite dates such as 31/01/2020. A number over 12 tells the day from the month."""
    parts = [found for found in numeric if found]
    day_first, month_first = (next((m[0] for m in parts if int(m[i]) > 12), None) for i in (1, 2))
    if day_first and month_first:
        raise DataError(
            f"{name} has dates with the day first ({day_first!r}) and with the month first "
            f"({month_first!r}). Write them all as 2020-01-31."
        )
    differing = next((m[0] for m in parts if int(m[1]) != int(m[2])), None)
    if differing and not (day_first or month_first):
        raise DataError(
            f"{name} holds dates such as {differing!r}, in which the day or the month may come "
            "first. Write them as 2020-01-31, or convert the column with pandas.to_datetime."
        )
    day, month = (1, 2) if day_first else (2, 1)
    return [
        f"{('20' + m[3])[-4:]}-{m[month]:0>2}-{m[day]:0>2} {m[4] or ''}".strip() if m else v
        for m, v in zip(numeric, text)
    ]


def _one_century(days: np.ndarray) -> np.ndarray:
    """Years of two digits, put in the shortest span that holds them: 98, 99, 00, 01."""
    century = 36_525
    within = np.sort((days + 10_957) % century)  # from 1940
    gaps = np.diff(within, append=within[0] + century)
    first = within[(gaps.argmax() + 1) % len(within)]
    return (days + 10_957 - first) % century + first - 10_957
