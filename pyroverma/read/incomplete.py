"""What to say of the rows whose gaps the design does not explain."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyroverma.ask.options import Options
from pyroverma.errors import DataError, Notice, listing
from pyroverma.read.gaps import Arrays, Gaps, equals
from pyroverma.read.schema import absent

_TELLING_ROWS = 5
Tallies = Counter[tuple[str, int, bool]]


def tally(arrays: Arrays, pattern: Gaps) -> Tallies:
    """Rows by 0/1 column, its value, and whether they have an unexplained gap."""
    nowhere = np.zeros(len(next(iter(arrays.values()))), bool)
    gone, found = np.logical_or.reduce([nowhere, *pattern.fill(arrays)[1].values()]), Tallies()
    for name, values in arrays.items():
        if isinstance(values, pd.Categorical) and len(values.categories) > 2:
            continue
        zero, one, hole = equals(values, 0), equals(values, 1), absent(values)
        if (zero | one | (nowhere if hole is None else hole)).all():
            for value, has in enumerate((zero, one)):
                found[name, value, True] = int((has & gone).sum())
                found[name, value, False] = int((has & ~gone).sum())
    return found


def _cause(tallies: Tallies) -> str:
    """Advice, if the complete rows leave out everyone with some value."""
    values = [
        f"{name} = {value}"
        for (name, value, gone), count in tallies.items()
        if gone
        and count >= _TELLING_ROWS
        and not tallies[name, value, False]
        and tallies[name, 1 - value, False]
    ]
    return bool(values) * (
        f" They include every row with {listing(values, 4, ' or ')}, so the complete rows are "
        "likely to give a biased estimate. If that marks dropout, name it in censoring=, coded 1 "
        "for those lost. If it is an event such as death, list it at every visit as the outcome, "
        "in order of time, and keep it at 1 once it is 1."
    )


def report(
    by_column: Mapping[str, int],
    rows: int,
    dropped: int,
    options: Options,
    pattern: Gaps | None = None,
    tallies: Tallies | None = None,
) -> Notice:
    """The warning that rows were dropped, or the error if that was not asked for."""
    where = listing((f"{name}: {count:,}" for name, count in by_column.items()), 12)
    share, cause = f"{dropped:,} of {rows + dropped:,} rows", _cause(tallies or Tallies())
    after = pattern.after if pattern else {}
    later = [name for name in by_column if any(name in columns for columns in after.values())]
    selects = bool(later) * (
        f" Only those who are still followed can lack {listing(later, 4)}, so dropping them "
        "selects on survival, a source of bias. pv.Cohort with missing='carry' keeps them."
    )
    if options.missing == "drop":
        return Notice(f"Dropped {share} for missing values ({where}).{selects}{cause}")
    context = " that no dropout or event explains" * bool(after)
    context += {
        "at_random": ", and missing='at_random' covers only the outcome",
        "carry": ", and missing='carry' needs to know the visits: pass the table as a pv.Cohort",
    }.get(options.missing, "")
    advice = (
        f"{selects}{cause} To use the complete rows all the same, pass missing='drop' "
        "(--missing drop)."
        if selects or cause
        else " Pass missing='drop' (--missing drop) to use the complete rows. If only the outcome "
        "is missing, missing='at_random' keeps them; for dropout over visits, see censoring=."
    )
    raise DataError(f"{share} have missing values{context} ({where}).{advice}")
