"""What the engine finds in one block of people. The tallies of several blocks join into one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pyroverma.ask.policies import Arm
from pyroverma.errors import Notice
from pyroverma.longitudinal.moments import Constant, Forgotten, Moment
from pyroverma.longitudinal.roles import Roles
from pyroverma.solve.weights import WeightSums

Key = TypeVar("Key")


class Sums(NamedTuple):
    """Over people, for each visit. W is a weight times the sampling weight."""

    weight: np.ndarray  # ΣW
    squares: np.ndarray  # ΣW²
    effective: np.ndarray  # Kish's number, before the weights are capped
    used: np.ndarray  # the people whose W is not 0
    mass: np.ndarray  # ΣW × hazard
    shortfall: np.ndarray  # as in `Weights`, times the number of people
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Curve:
    """One policy by one route. `scores`, (horizon, person), average to its estimates.

    `least`, `spare` and `slopes` are those of `Backward`, the latter by constant.
    """

    scores: np.ndarray
    least: np.ndarray
    spare: np.ndarray
    variance: np.ndarray  # of the scores' sum, were people independent
    slopes: Mapping[str, np.ndarray]
    sums: Sums
    largest: np.ndarray
    last: WeightSums


class Followers(NamedTuple):
    """For each visit: those at risk who have kept to a policy; those who kept to it until then, or
    until an event; and their crude risk or mean, which `weight` is the total weight of.
    """

    at_risk: np.ndarray
    kept: np.ndarray
    crude: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Reading:
    """How the question was read. `freed` and `forgets` say where the gain comes from."""

    roles: Roles
    arms: tuple[Arm, ...]
    columns: pd.DataFrame
    aliases: Mapping[object, str]
    is_risk: bool
    freed: tuple[str, ...]
    forgets: bool
    at_stake: tuple[str, ...]
    borrowed: tuple[str, ...]  # of `at_stake`, those of the freed treatments
    carried: Mapping[str, int]
    dropped: int
    notes: tuple[str, ...]
    notices: tuple[Notice, ...]


@dataclass(frozen=True, eq=False)
class Tally:
    """`plain` has each policy's g-formula, where the graph identifies one.

    `horizons` are positions among the visits. `sampling` has the arguments of `Units.of`.
    """

    reading: Reading
    horizons: tuple[int, ...]
    curves: tuple[Curve, ...]
    plain: tuple[Curve, ...] | None
    followers: tuple[Followers, ...]
    effects: Mapping[Constant, Moment]
    constants: tuple[Constant, ...]
    tests: Mapping[Forgotten, Moment]
    sampling: Mapping[str, np.ndarray]
    n: int


def join(tallies: Sequence[Tally]) -> Tally:
    """Up to the last visit that every block reaches."""
    if len(tallies) == 1:
        return tallies[0]
    first, horizons = tallies[0], min((t.horizons for t in tallies), key=len)
    visits, sizes = horizons[-1] + 1, [t.n for t in tallies]

    def curves(each: Sequence[Sequence[Curve]]) -> tuple[Curve, ...]:
        return tuple(_curve(parts, len(horizons), visits) for parts in zip(*each))

    plain = [t.plain for t in tallies if t.plain]
    carried = sum((Counter(t.reading.carried) for t in tallies), Counter[str]())
    dropped = sum(t.reading.dropped for t in tallies)
    said = {
        notice.text.translate(_NO_DIGITS): notice
        for t in tallies[::-1]
        for notice in t.reading.notices
    }
    notices = (n._replace(text=f"In one block of people: {n.text}") for n in said.values())
    return Tally(
        replace(first.reading, carried=carried, dropped=dropped, notices=tuple(notices)),
        horizons,
        curves([t.curves for t in tallies]),
        curves(plain) if len(plain) == len(tallies) else None,
        tuple(_followers(parts, visits) for parts in zip(*(t.followers for t in tallies))),
        _moments([t.effects for t in tallies], sizes),
        first.constants,
        _moments([t.tests for t in tallies], sizes),
        {name: np.concatenate([t.sampling[name] for t in tallies]) for name in first.sampling},
        sum(sizes),
    )


_NO_DIGITS = str.maketrans("", "", "0123456789,.")


def _curve(parts: Sequence[Curve], horizons: int, visits: int) -> Curve:
    names = {name for part in parts for name in part.slopes}
    return Curve(
        np.concatenate([part.scores[:horizons] for part in parts], 1),
        np.sum([part.least[:horizons] for part in parts], 0),
        np.sum([part.spare[:horizons] for part in parts], 0),
        np.sum([part.variance[:horizons] for part in parts], 0),
        {n: np.sum([p.slopes[n][:horizons] for p in parts if n in p.slopes], 0) for n in names},
        Sums(*np.sum([np.array(part.sums)[:, :visits] for part in parts], 0)),
        np.max([part.largest[:visits] for part in parts], 0),
        WeightSums(*(reduce(add, each) for each in zip(*(part.last for part in parts)))),
    )


def _followers(parts: Sequence[Followers], visits: int) -> Followers:
    at_risk, kept, crude, weight = np.stack([np.array(part)[:, :visits] for part in parts], 1)
    weight = weight * ~np.isnan(crude)
    with np.errstate(invalid="ignore"):
        mean = np.nansum(crude * weight, 0) / weight.sum(0)
    return Followers(at_risk.sum(0), kept.sum(0), mean, weight.sum(0))


def _moments(each: Sequence[Mapping[Key, Moment]], sizes: Sequence[int]) -> dict[Key, Moment]:
    found = {}
    for key in dict.fromkeys(key for moments in each for key in moments):
        parts = [moments.get(key) or Moment(np.zeros(n)) for moments, n in zip(each, sizes)]
        slopes = {
            name: sum(p.slopes.get(name, 0.0) for p in parts) for q in parts for name in q.slopes
        }
        values = np.concatenate([part.values for part in parts])
        found[key] = Moment(values, sum(part.least for part in parts), slopes)
    return found
