"""Cutting time into intervals of a fixed length, or of calendar months."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import OptionError
from pyroverma.read import dates

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DURATION = re.compile(rf"(\d*\.?\d+)?\s*({'|'.join([*_DAYS, *_MONTHS])})s?")
_MEAN_MONTH = 365.25 / 12
# A time this near to a boundary, relatively, is on it. Stata keeps times in single precision.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Interval:
    """`length` is in the column's own unit, or for a `duration` in days."""

    given: Any
    length: float
    duration: bool = False
    months: float = 0

    @staticmethod
    def of(every: Any) -> "Interval":
        """From a number, a timedelta, or words.

        >>> Interval.of("2 weeks").length
        14.0
        """
        if isinstance(every, dt.timedelta | np.timedelta64):
            found = Interval(every, pd.Timedelta(every) / pd.Timedelta(days=1), True)
        elif words := _DURATION.fullmatch(str(every).strip().lower()):
            number = float(words[1] or 1)
            months = number * _MONTHS.get(words[2], 0)
            found = Interval(
                every, months * _MEAN_MONTH or number * _DAYS.get(words[2], 0), True, months
            )
        else:
            found = Interval(every, float(pd.to_numeric(str(every), errors="coerce")))
        if not 0 < found.length < np.inf:
            raise OptionError(
                "every= is the length of an interval: a positive number, or for dates a duration "
                f"such as '30 days' or '1 month'. It cannot be {every!r}."
            )
        return found

    def count(self, origin: np.ndarray, time: np.ndarray, unit: str, column: Any) -> np.ndarray:
        """How many intervals, whole and part, lie between each origin and its time."""
        if self.duration and unit not in (dates.DAYS, "days"):
            raise OptionError(
                f"every={self.given!r} needs dates, and {column} holds plain numbers. Give every= "
                f"as a number in the unit of {column}, such as 365.25 for a year if that is days."
            )
        if unit == dates.DAYS and self.months and self.months % 1 == 0:
            found = _calendar(origin, time, int(self.months))
        else:
            found = (time - origin) / self.length
        whole = np.round(found)
        return np.where(abs(found - whole) <= _ROUNDING * np.maximum(abs(whole), 1), whole, found)


def _calendar(origin: np.ndarray, time: np.ndarray, months: int) -> np.ndarray:
    """As `count`, where an interval ends on the origin's day of the month, or the month's last."""

    def month_of(days: np.ndarray) -> np.ndarray:
        return np.floor(days).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)

    def first_day(month: np.ndarray) -> np.ndarray:
        return month.astype("M8[M]").astype("M8[D]").astype(np.int64)

    start = month_of(origin)
    day, clock = np.divmod(origin - first_day(start), 1)

    def boundary(k: np.ndarray) -> np.ndarray:
        month = start + k * months
        return np.minimum(first_day(month) + day, first_day(month + 1) - 1) + clock

    whole = (month_of(time) - start) // months
    whole -= boundary(whole) > time
    return whole + (time - boundary(whole)) / (boundary(whole + 1) - boundary(whole))
