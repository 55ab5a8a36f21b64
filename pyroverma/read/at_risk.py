"""The one rule of who is at risk: how a visit ends, given what is recorded at it."""

from enum import IntEnum

import numpy as np


class Ending(IntEnum):
    """How a person's visit ends. Anything but `NONE` ends their time at risk."""

    NONE = 0
    LOST = 1  # the outcome of this visit is unknown
    COMPETING = 2
    EVENT = 3
    LEFT = 4  # no event at this visit, but not seen at the next


def ending_of(
    size: int,
    lost: np.ndarray | None = None,
    competing: np.ndarray | None = None,
    event: np.ndarray | None = None,
) -> np.ndarray:
    """The ending of each visit of someone at risk, from marks that are 0, 1 or NaN.

    A loss comes before a competing event, and that before the event. So the first mark that is 1
    decides, whatever the later ones say. An event left blank is an outcome that was not seen.

    >>> lost, event = np.array([[0, 1, 0, 0], [0, 1, 1, np.nan]])
    >>> [Ending(e).name for e in ending_of(4, lost, None, event)]
    ['NONE', 'LOST', 'EVENT', 'LOST']
    """
    ending = np.zeros(size, np.int8)
    if event is not None:
        ending[np.isnan(event)] = Ending.LOST
    for marks, kind in ((event, Ending.EVENT), (competing, Ending.COMPETING), (lost, Ending.LOST)):
        if marks is not None:
            ending[marks == 1] = kind
    return ending
