"""Kaplan and Meier's risks, or Aalen and Johansen's, exact within each interval."""

from itertools import pairwise

import numpy as np

from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort.endings import Ending

# Which of a visit's endings comes first at one time. With no times a loss hides the outcome.
# With times, someone lost at the time of an event was still at risk of it.
_ORDER = {Ending.COMPETING: 1, Ending.EVENT: 2, Ending.LOST: 0}
_TIMED_ORDER = _ORDER | {Ending.LOST: 3}


def _hazards(cohort: Cohort, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that end within their visit, in order; each one's share of the weight that is at
    risk just before it; and the weight that is seen through each visit.
    """
    order = _ORDER if cohort.elapsed is None else _TIMED_ORDER
    rank = np.array([order.get(kind, -1) for kind in Ending])[cohort.ending]
    through = np.bincount(cohort.step, weight * (rank < 0), len(cohort.visits))
    rows = np.flatnonzero(rank >= 0)
    time = np.zeros(len(rows)) if cohort.elapsed is None else cohort.elapsed[rows]
    rows = rows[np.lexsort((rank[rows], time, cohort.step[rows]))]
    share = np.zeros(len(rows))
    for step, part in enumerate(_by_visit(cohort, rows)):
        own = weight[rows[part]]
        at_risk = own[::-1].cumsum()[::-1] + through[step]
        share[part] = np.divide(own, at_risk, out=np.zeros(len(own)), where=own != 0)
    return rows, share, through


def _by_visit(cohort: Cohort, rows: np.ndarray) -> list[slice]:
    starts = np.searchsorted(cohort.step[rows], np.arange(len(cohort.visits) + 1))
    return [slice(a, b) for a, b in pairwise(starts)]


def _censored(ending: np.ndarray, direct: bool) -> np.ndarray:
    return (ending == Ending.LOST) | (direct & (ending == Ending.COMPETING))


def _weights(cohort: Cohort, weight: np.ndarray | None) -> np.ndarray:
    return np.ones(len(cohort.step)) if weight is None else np.asarray(weight, dtype=np.float64)


def crude_risks(
    cohort: Cohort, weight: np.ndarray | None = None, direct: bool = False
) -> np.ndarray:
    """The risk by the end of each visit. It is NaN from the first at which no one is observed.

    :param weight: for each row; 0 leaves it out.
    :param direct: whether a competing event counts as a loss.
    """
    weight, size = _weights(cohort, weight), len(cohort.visits)
    rows, share, through = _hazards(cohort, weight)
    ending, step = cohort.ending[rows], cohort.step[rows]
    censored = _censored(ending, direct)
    free = np.cumprod(np.append(1.0, 1 - share * ~censored))  # of any event, before each row
    risks = np.bincount(step, free[:-1] * share * (ending == Ending.EVENT), size).cumsum()
    observed = np.bincount(step, weight[rows] * (~censored | (cohort.elapsed is not None)), size)
    remaining = free[np.searchsorted(step, np.arange(size))]
    unknown = (through + observed == 0) & (remaining > 0)
    return np.where(np.logical_or.accumulate(unknown), np.nan, risks)


def seen(cohort: Cohort, weight: np.ndarray | None = None, direct: bool = False) -> np.ndarray:
    """Weights for the rows, with which a visit's share of events is Kaplan and Meier's hazard.

    A loss has 0, and someone seen through the visit 1. An event at u of the way has K(1)/K(u-),
    where K is the chance of not being lost by then: it was that much easier to see. With `direct`,
    a competing event is a loss.
    """
    rows, share, _ = _hazards(cohort, _weights(cohort, weight))
    censored, found = _censored(cohort.ending[rows], direct), np.ones(len(cohort.step))
    for part in _by_visit(cohort, rows):
        stays = 1 - share[part] * censored[part]
        found[rows[part]] = stays[::-1].cumprod()[::-1] * ~censored[part]
    return found
