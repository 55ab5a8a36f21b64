"""A cohort in a Dask DataFrame, read in blocks of whole people and never gathered."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.cohort.cells import Cells, identifiers
from pyroverma.cohort.endings import Facts
from pyroverma.cohort.panel import Panel, lay_out
from pyroverma.cohort.reading import Reader, Summary, joined, united
from pyroverma.errors import DataError
from pyroverma.read.records import each

_QUANTILES = 65  # of each partition's identifiers, from which the blocks' bounds are chosen


@dataclass(frozen=True, eq=False)
class Partitioned:
    """`parts` are delayed tables of whole people in order of id. `sizes` count rows at risk."""

    reader: Reader
    parts: Sequence[Any]
    sizes: Sequence[int]
    facts: Facts
    summary: Summary

    @staticmethod
    def of(frame: Any, reader: Reader) -> "Partitioned":
        parts = _by_person(frame.to_delayed(), reader.layout.id)
        facts = united(each(parts, partial(_facts, reader=reader)))
        summaries = each(parts, partial(_summary, reader=reader, facts=facts))
        sizes = [int(summary.outline.counts.sum()) for summary in summaries]
        return Partitioned(reader, parts, sizes, facts, joined(summaries))

    def groups(self, most_rows: float) -> list[tuple[list[Any], int]]:
        """Runs of parts with about `most_rows` rows, and into how many blocks each must be cut."""
        runs: list[list[int]] = [[]]
        for i, size in enumerate(self.sizes):
            if runs[-1] and sum(self.sizes[j] for j in runs[-1]) + size > most_rows:
                runs.append([])
            runs[-1].append(i)
        totals = [sum(self.sizes[i] for i in run) for run in runs]
        visits = len(self.summary.outline.visits)
        cuts = [cuts_for(total, visits, most_rows) for total in totals]
        return [([self.parts[i] for i in run], cut) for run, cut in zip(runs, cuts)]

    def loader(self) -> partial[Panel]:
        """What makes a panel of some parts. It holds none of them, so it is light to send."""
        return partial(_panel, reader=self.reader, facts=self.facts, summary=self.summary)


def cuts_for(rows: int, visits: int, most_rows: float) -> int:
    """Into how many blocks to cut. Each has room for one person's visits, so none is empty."""
    return int(max(1, min(np.ceil(rows / most_rows), rows // visits)))


def _facts(frame: pd.DataFrame, reader: Reader) -> Facts:
    return reader.place(frame).facts()


def _summary(frame: pd.DataFrame, reader: Reader, facts: Facts) -> Summary:
    followed = reader.follow(reader.place(frame), facts)
    return reader.summary(followed, lay_out(followed, reader.id, len(followed.visits)))


def _panel(*frames: pd.DataFrame, reader: Reader, facts: Facts, summary: Summary) -> Panel:
    followed = reader.follow(reader.place(_together(*frames)), facts)
    size = len(summary.outline.visits)
    return lay_out(followed, reader.id, size, summary.changing, summary.patchy)


def _by_person(parts: Sequence[Any], id: Any) -> list[Any]:
    """Tables of ranges of identifiers. Each draws on those partitions alone that reach into it.

    Dask's own shuffle would move every row even of a sorted table, and would lose the order of
    people that a cohort in memory has.
    """
    from dask import delayed

    samples = each(parts, partial(_sample, id=id))
    filled = [(part, *sample) for part, sample in zip(parts, samples) if sample[1]]
    if not filled:
        raise DataError("The table has no rows.")
    ids = np.concatenate([sample for _, sample, _ in filled])
    order = np.argsort(ids, kind="stable")
    rows = np.concatenate([np.full(len(s), n / len(s)) for _, s, n in filled])[order].cumsum()
    places = np.searchsorted(rows, rows[-1] * np.arange(len(filled)) / len(filled))
    bounds = [*np.unique(ids[order][places]).tolist(), None]
    return [
        delayed(_together)(
            *(
                delayed(_within)(part, id, low, high)
                for part, sample, _ in filled
                if sample[-1] >= low and (high is None or sample[0] < high)
            )
        )
        for low, high in pairwise(bounds)
    ]


def _sample(frame: pd.DataFrame, id: Any) -> tuple[np.ndarray, int]:
    cells = Cells.of(frame)
    cells.require(id)
    ids = np.sort(identifiers(cells.frame[id]).to_numpy())
    return ids[np.linspace(0, len(ids) - 1, min(len(ids), _QUANTILES)).astype(int)], len(ids)


def _within(frame: pd.DataFrame, id: Any, low: Any, high: Any) -> pd.DataFrame:
    frame = frame[frame[id].notna()]
    ids = identifiers(frame[id]).to_numpy()
    return frame[(ids >= low) & (True if high is None else ids < high)]


def _together(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)
