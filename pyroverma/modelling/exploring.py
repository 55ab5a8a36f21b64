"""Running a model in many ways, to meet all its sites and see what ends a person's follow-up."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyroverma.modelling.probing import certain, finite_support, same, wild
from pyroverma.modelling.running import Choose, Program, Trace, draw, is_delta, with_own_noise
from pyroverma.modelling.taint import Taint
from pyroverma.modelling.visits import series, stem

SMALL = 16  # sites. A run of a larger model tries its loop's body many times, so fewer runs serve.
_RUNS = {True: (4, 48), False: (2, 10)}  # by whether it is small: always, and if values leave torch
_ALL_TRIED = 8  # visits. Of more, the first two are tried one by one, and stand for the others.


@dataclass(frozen=True)
class Ending:
    """A 0/1 variable that ends follow-up unless it is `going`: a death, or a loss.

    `spares` are the stems of the later sites that still get a value.
    """

    going: int
    spares: frozenset[str]


def keeping(levels: Mapping[str, int], otherwise: Choose) -> Choose:
    """Holds some sites, or by their stem whole variables, at a level."""

    def choose(name: str, fn: Any) -> Tensor:
        value = torch.as_tensor(otherwise(name, fn))
        level = levels.get(name, levels.get(stem(name)))
        return value if level is None else torch.full_like(value, level)

    return choose if levels else otherwise


def tried_alone(sites: Iterable[str]) -> list[str]:
    """The sites of one variable that are changed one at a time."""
    sites = list(sites)
    return sites if len(sites) <= _ALL_TRIED else sites[:2]


@dataclass
class Survey:
    """What the runs showed. `complete` are those in which nothing ended follow-up."""

    taint: Taint
    runs: list[Trace]
    complete: list[Trace] = field(default_factory=list)
    endings: dict[str, Ending] = field(default_factory=dict)

    @cached_property
    def first(self) -> Trace:
        return merged(self.runs)

    @property
    def branches(self) -> bool:
        """Whether a value leaves torch, other than to end follow-up."""
        return any(stem(name) not in self.endings for name in self.taint.escaped)

    def masks(self) -> dict[str, tuple[int, ...]]:
        """The masks that are part of the process: they follow a site, or a schedule of visits.

        Any other says which cells of the data at hand are filled, and a new sample fills them all.
        """
        seen: dict[tuple[str, int], list[Tensor]] = {}
        schedules: dict[tuple[str, int], set[bool]] = {}
        for name, visit in (item for run in self.runs for item in run.items()):
            for place, mask in enumerate(visit.masks):
                seen.setdefault((name, place), []).append(mask)
                if mask.numel() == 1 and visit.observed is None:
                    schedules.setdefault((stem(name), place), set()).add(bool(mask))
        found: dict[str, tuple[int, ...]] = {}
        for (name, place), masks in seen.items():
            if (
                self.taint.masked_by.get((name, place))
                or len(schedules.get((stem(name), place), ())) > 1
                or not same(masks[1:], masks[:-1])
            ):
                found[name] = (*found.get(name, ()), place)
        return found


def merged(runs: Iterable[Trace]) -> Trace:
    """Every site of any run, in the order drawn, with a density where it ever has one."""
    found: Trace = {}
    for run in runs:
        after: dict[str | None, list[str]] = {}
        last = None
        for name, visit in run.items():
            if name not in found:
                after.setdefault(last, []).append(name)
                continue
            last = name
            if is_delta(found[name].fn) and not is_delta(visit.fn):
                found[name] = visit
        if after:
            order = [*after.get(None, ()), *(n for k in found for n in (k, *after.get(k, ())))]
            found = {name: found[name] if name in found else run[name] for name in order}
    return found


def explore(program: Program, first: Trace) -> Survey:
    survey = Survey(Taint(), [first])

    def watch(choose: Choose) -> list[Trace]:
        with survey.taint as taint:
            trace = program.attempt(taint.unwatched(choose), taint.hand)
        survey.runs += [] if trace is None else [trace]
        return [] if trace is None else [trace]

    def wander(attempts: range, levels: Mapping[str, int]) -> list[Trace]:
        # Every other run wanders far from the model's own law, to open its rare branches.
        return [run for i in attempts for run in watch(keeping(levels, wild if i % 2 else draw))]

    early = [first, *wander(range(2), {})]
    fullest: dict[str, int] = {}
    while switches := {v: x for v, x in _switches(survey).items() if v not in fullest}:
        fullest = _fullest(program, fullest | switches)
        watch(keeping(fullest, draw))
    for variable, level in fullest.items():  # to meet the runs that stop short, however rare
        watch(keeping(fullest | {variable: 1 - level}, draw))
    survey.endings = _endings(program, fullest)
    going = {variable: ending.going for variable, ending in survey.endings.items()}
    survey.complete = wander(range(3), going) if going else early
    known = merged(survey.runs)
    few, many = _RUNS[len(known) <= SMALL]
    survey.complete += wander(range(2, few), going)
    if survey.branches or any(visit.sliced for visit in known.values()):
        survey.complete += wander(range(few, many), going)
    # A value that is carried forward until the next test reaches far only if no test comes.
    for own in series(known).values() if survey.branches else ():
        sites = list(own.values())
        if stem(sites[0]) in fullest.keys() - going.keys() and sites[0] in survey.taint.escaped:
            for turn, level in ((i + 1, x) for i in range(len(tried_alone(sites))) for x in (0, 1)):
                levels = dict.fromkeys(sites[:turn], level) | {stem(sites[0]): 1 - level}
                survey.complete += watch(keeping(going | levels, draw))
    return survey


def _switches(survey: Survey) -> dict[str, int]:
    """The numbered 0/1 variables that steer a branch or a mask, each with its usual value."""
    found = {}
    known = merged(survey.runs)
    steering = survey.taint.escaped.union(*survey.taint.masked_by.values())
    for name in reversed(known):  # a deterministic site steers on behalf of its parents
        if name in steering and is_delta(known[name].fn):
            steering |= survey.taint.parents.get(name, set())
    for name, visit in known.items():
        if name in steering and stem(name) != name and stem(name) not in found:
            support = finite_support(visit.fn)
            if support is not None and len(support) == 2 and not visit.fn.event_shape:
                found[stem(name)] = int(visit.fn.log_prob(support[1]).exp().mean() > 0.5)
            elif is_delta(visit.fn):
                seen = torch.cat([run[name].value.flatten() for run in survey.runs if name in run])
                if ((seen == 0) | (seen == 1)).all():
                    found[stem(name)] = int(seen.double().mean() > 0.5)
    return found


def _filled(program: Program, levels: Mapping[str, int], lasting: str = "") -> dict[str, float]:
    """The share of each observed site's values that no mask hides, with some sites held.

    The variable `lasting` is not held where it has only one value, as the dead stay dead.
    """
    held = keeping(levels, with_own_noise)

    def choose(name: str, fn: Any) -> Tensor:
        value = held(name, fn)
        if stem(name) != lasting or name in levels:
            return value
        return torch.where(certain(fn), with_own_noise(name, fn), value)

    trace = program.attempt(choose) or {}
    shares = {
        name: min([1.0, *(float(mask.double().mean()) for mask in visit.masks)])
        for name, visit in trace.items()
        if not visit.latent
    }
    return {name: share for name, share in shares.items() if share}


def _fullest(program: Program, levels: dict[str, int]) -> dict[str, int]:
    """The levels at which most sites get a value."""
    most = sum(_filled(program, levels).values())
    for variable in list(levels):
        other = levels | {variable: 1 - levels[variable]}
        if (count := sum(_filled(program, other).values())) > most:
            levels, most = other, count
    return levels


def _endings(program: Program, fullest: Mapping[str, int]) -> dict[str, Ending]:
    """The variables after whose other level no later visit has any value."""
    full = list(_filled(program, fullest)) if fullest else []
    timed = {variable: own for variable, own in series(full).items() if len(own) > 1}
    visit = {name: t for own in timed.values() for t, name in own.items()}
    found = {}
    for variable, going in fullest.items():
        own = [name for name in full if stem(name) == variable and name in visit][:-1][:2]
        left = [
            [n for n in full[full.index(name) + 1 :] if n in filled]
            for name in own
            for filled in [_filled(program, {**fullest, name: 1 - going}, variable)]
        ]
        if own and all(visit.get(n, 0) <= visit[e] for e, rest in zip(own, left) for n in rest):
            found[variable] = Ending(going, frozenset(map(stem, left[0])))
    return found
