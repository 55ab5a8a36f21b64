"""A study of a cohort in memory, or of each block of one on Dask."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError
from pyroverma.longitudinal.study import Request, Study
from pyroverma.longitudinal.tallies import Tally, join
from pyroverma.longitudinal.threads import cores
from pyroverma.read.records import each

# A block has models of its own, so it should be large. One of this size needs about 400 MB.
BLOCK_ROWS = 600_000


def _tally(
    block: Cohort, request: Request, edges: Sequence[str] | None, total: str | None
) -> Tally:
    return Study(block, request).tally(map, edges, total)


def _in_waves(blocks: Sequence[Any], task: Callable[..., Tally]) -> list[Tally]:
    """A worker keeps its tallies until they are fetched, and then copies them all at once."""
    try:
        from distributed import get_client

        threads = sum(get_client().nthreads().values())
    except (ImportError, ValueError):  # there is no cluster
        threads = os.cpu_count() or 1
    size = 4 * max(threads, 1)
    waves = (blocks[i : i + size] for i in range(0, len(blocks), size))
    return [tally for wave in waves for tally in each(wave, task)]


class Runner:
    """Each tally is made once."""

    def __init__(self, cohort: Cohort, request: Request) -> None:
        self.cohort, self.request = cohort, request
        self._tallies: dict[tuple[tuple[str, ...] | None, str | None], Tally] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The models are large, and can be fitted again."""
        return {name: value for name, value in vars(self).items() if name != "study"}

    @cached_property
    def study(self) -> Study:
        if not self.cohort.in_memory:
            raise DataError("Values for each row are not gathered from a Dask DataFrame.")
        return Study(self.cohort, self.request)

    def tally(self, edges: tuple[str, ...] | None = None, total: str | None = None) -> Tally:
        """As `Study.tally`."""
        if (edges, total) not in self._tallies:
            with cores() as mapper:
                if self.cohort.in_memory:
                    found = self.study.tally(mapper, edges, total)
                else:
                    task = partial(_tally, request=self.request, edges=edges, total=total)
                    found = join(_in_waves(self.cohort.blocks(BLOCK_ROWS), task))
            self._tallies[edges, total] = found
        return self._tallies[edges, total]
