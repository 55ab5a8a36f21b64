"""Groups of units, and the jackknife's and the bootstrap's multipliers for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyroverma.units.sampling import Units

_PERIOD = 262_139  # a prime: past so many units the deal repeats, and falls in step with nothing


@dataclass(frozen=True)
class Groups:
    """A seeded partition of the units. A resample keeps, drops or repeats whole groups.

    `table` is each unit's group. Groups are resampled within their `layer`, a set of strata.
    """

    count: int
    table: np.ndarray
    layer: np.ndarray | None = None  # (group,)

    @staticmethod
    def deal(units: int, count: int, seed: int) -> Groups:
        count = min(count, units)
        return Groups(count, np.random.default_rng(seed).permutation(min(units, _PERIOD)) % count)

    @staticmethod
    def of(units: Units, rows: int, count: int, seed: int) -> Groups:
        """At most `count` groups, each with a like share of every stratum in its layer."""
        if units.strata <= 1:
            return Groups.deal(units.listed or rows, count, seed)
        stratum = units.stratum
        if len(stratum) <= count:
            return Groups(len(stratum), np.arange(len(stratum)), stratum)
        width = int(np.clip(np.median(np.bincount(stratum)), 2, count))
        layer = stratum % (count // width)
        order = np.lexsort([np.random.default_rng(seed).random(len(layer)), stratum, layer])
        place = np.empty(len(layer), np.int64)
        place[order] = np.arange(len(layer)) % width
        used, table = np.unique(layer * width + place, return_inverse=True)
        return Groups(len(used), table, used // width)

    @property
    def _layers(self) -> np.ndarray:
        return np.zeros(self.count, np.int64) if self.layer is None else self.layer

    @property
    def df(self) -> int:
        return self.count - len(np.unique(self._layers))

    def jackknife(self) -> tuple[np.ndarray, np.ndarray]:
        """(resample, group) multipliers, and each resample's factor in the sum of squares.

        The other layers shrink with the one that loses a group, so that each keeps its share.
        """
        layer = self._layers
        size = np.bincount(layer)[layer]
        factor = (size - 1).clip(1) / size
        multipliers = np.where(layer[:, None] == layer, 1, factor[:, None])
        return multipliers * (1 - np.eye(self.count)), factor

    def bootstrap(self, resamples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for the bootstrap. Within layers it is Rao and Wu's, which draws one fewer."""
        rng, multipliers = np.random.default_rng(seed), np.ones((resamples, self.count))
        for layer in np.unique(self._layers):
            own = self._layers == layer
            size = int(own.sum())
            if draws := size - (self.layer is not None):
                multipliers[:, own] = rng.multinomial(draws, [1 / size] * size, resamples)
                multipliers[:, own] *= size / draws
        return multipliers, np.full(resamples, 1 / (resamples - 1))
