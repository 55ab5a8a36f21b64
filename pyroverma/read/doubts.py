"""What a table may mean other than what it was read as."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.errors import Notice, listing
from pyroverma.read import dates
from pyroverma.read.schema import Column, Survey
from pyroverma.read.text import plain

_USUAL_CODE = re.compile(r"-\d|-?(9+[6-9]|7{2,}|8{2,}|9+(\.9+)?)")
# The ends of time, and the zero days of spreadsheets, SQL Server, Stata, SAS, SPSS and Unix.
_USUAL_DATE = re.compile(r"[3-9]|2[1-9]|2099|0|1[0-7]|1899-12-3|(1800|190[014]|19[67]0)-01-01")
_MOST_CODES = 60  # distinct whole numbers that could still be codes for categories
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|identifier)|id[ _.].*|seqn|(rand|p|hh|us?ub?j?)id"
    r"|(person|patient|subject|participant|household|respondent)[ _.]?(id|no|nr|number)?"
)


def _sample(surveys: Sequence[Survey]) -> np.ndarray:
    return np.concatenate([np.asarray(s.sample, float) for s in surveys])


def about_values(column: Column, surveys: Sequence[Survey]) -> Iterator[Notice]:
    if not all(s.numeric for s in surveys):
        spellings = Counter(map(plain, column.labels or ()))
        if alike := [v for v in column.labels or () if spellings[plain(v)] > 1]:
            yield Notice(
                f"{column.name} has labels that differ only in case or type: "
                f"{listing(map(repr, alike))}. They are kept as separate levels; recode them if "
                "they mean the same."
            )
        return
    values, counts = np.unique(_sample(surveys), return_counts=True)
    if column.discrete:  # whose sample lists each level once
        values = np.array(column.labels, float)
        counts = np.array(column.shares) * sum(s.weight for s in surveys) + 1
    dated = column.unit == dates.DAYS
    ends = [(values, counts, -1), (values[::-1], counts[::-1], 1)]
    if codes := [code for end in ends for code in _sentinels(*end, dated)]:
        shown = ", ".join(repr(dates.as_text(c)) if dated else f"{c:.12g}" for c in codes)
        yield Notice(
            f"{column.name} has rows at {shown}, far outside its other values. If that is a code "
            f"for missing{' or for never' * dated}, pass "
            f"missing_values={{{column.name!r}: [{shown}]}} (--missing-values). "
            "As it is, it counts as a real value."
        )


def _sentinels(values: np.ndarray, counts: np.ndarray, side: int, dated: bool) -> list[float]:
    """The values at the start of a sorted list that lie far from the rest."""
    for k in range(min(4, len(values) - 2), 0, -1):
        gap, spread = abs(values[k] - values[k - 1]), abs(values[-1] - values[k])
        usual = all(
            _USUAL_DATE.match(dates.as_text(v)) if dated else _USUAL_CODE.fullmatch(f"{v:.12g}")
            for v in values[:k]
        )
        heaped = counts[:k].min() > 3 and values[:k].all() and len(values) > 10 + k
        # Beyond a long tail a gap is nothing strange, so it is set against the tail's own steps.
        step = np.abs(np.diff(values[k : k + 6])).max()
        crosses_zero = side < 0 and values[k - 1] < 0 <= values[k]
        far = gap > 3 * step and gap > (0.1 if crosses_zero else 0.25) * spread
        if far and (
            (usual and (counts[:k].sum() > 2 or gap > spread)) or (heaped and gap > spread)
        ):
            return values[:k].tolist()
    return []


def may_be_codes(column: Column, surveys: Sequence[Survey]) -> bool:
    """Whether a column that was read as a number holds few, whole values."""
    if column.discrete or column.unit:
        return False
    values = np.unique(_sample(surveys))
    return len(values) <= _MOST_CODES and not (values % 1).any()


def repeated_identifier(frame: Any, used: Collection[Any]) -> Iterator[Notice]:
    if not isinstance(frame, pd.DataFrame):
        return
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if name not in used and _IDENTIFIER.fullmatch(plain(name)):
            values = frame[name].iloc[:100_000].dropna().astype(str)
            if 1 < (count := values.nunique()) < len(values):
                yield Notice(
                    f"{name} looks like an identifier, and it repeats: {count:,} values in "
                    f"{len(values):,} rows. Rows are taken as independent, so the interval may be "
                    f"too short. Pass cluster={name!r} (--cluster), or widen the table."
                )
                return
