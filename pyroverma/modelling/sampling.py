"""Drawing rows from a model: many runs stacked in one, or a loop where that is unsafe."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyroverma.errors import ModelError
from pyroverma.modelling import running
from pyroverma.modelling.exploring import SMALL, Survey
from pyroverma.modelling.policies import NATURAL, Setter
from pyroverma.modelling.running import Choose, Program, Trace, Visit, holding, is_delta
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.visits import series, stem

_TRIAL_RUNS = 23  # a prime, so that it is no site's own size by accident
_DRAWS = 150_000  # of a site, in a loop
Rows = dict[str, Tensor]  # each site as (row, width), with NaN where it has no value


class Stacking(Enum):
    NONE = auto()
    PLAIN = auto()
    PAST_ENDINGS = auto()  # `if death: break` takes the way of those who go on


class Recorder:
    """Gives the model each site's value under a policy, and keeps the rows of one run.

    `lead` is the shape of the runs that are stacked in it.
    """

    def __init__(self, policy: Setter, lead: tuple[int, ...], past_endings: bool) -> None:
        self.sites, self.policy, self.lead = policy.sites, policy, lead
        self.runs, self.past_endings = torch.Size(lead).numel(), past_endings
        self.rows: Rows = {}
        self.going = torch.ones(self.runs * self.sites.rows, dtype=torch.bool)
        self.latest: dict[str, tuple[str, Tensor]] = {}  # each ending's last site, and who it ended

    def hand(self, name: str, visit: Visit) -> Tensor:
        if (site := self.sites.units.get(name)) is None:
            return running.as_drawn(name, visit)
        value, policy = visit.value, self.policy
        filled = None if visit.mask is None else site.spread(visit.mask, self.runs)
        filled = self._followed(name)[:, None] if self.past_endings and filled is None else filled
        self._keep(name, value, filled)
        if name in policy.naturals:
            self.rows[name + NATURAL] = self.rows[name]
        if name in policy.levels:
            value = policy.levels[name].expand((*self.lead, *site.shape))
        elif name in policy.rules:
            here = self._followed(name) & (True if filled is None else filled[:, 0])
            value = site.rows(value, self.runs)[:, 0].clone()
            if here.any():
                value[here] = policy.assigned(name, visit, self.rows, here).to(value.dtype)
            value = site.stacked(value, self.lead)
        if value is not visit.value:
            self._keep(name, value, filled)
        if (ending := self.sites.endings.get(stem(name))) is not None:
            ended = self.going & (self.rows[name][:, 0] == 1 - ending.going)
            self.going, self.latest[stem(name)] = self.going & ~ended, (name, ended)
        return value.clone()

    def _followed(self, name: str) -> Tensor:
        """Those who go on, and those whose follow-up ends too late to spare them this site."""
        found = self.going
        for variable, (site, ended) in self.latest.items():
            in_time = stem(name) == name or name.endswith(site[len(variable) :])
            if in_time and stem(name) in self.sites.endings[variable].spares:
                found = found | (ended if stem(name) != name else ~self.going)
        return found

    def _keep(self, name: str, value: Tensor, filled: Tensor | None) -> None:
        try:
            rows = self.sites.units[name].rows(value, self.runs)
        except RuntimeError:
            raise ModelError(f"The shape of {name} changes between runs.") from None
        if filled is not None and self.past_endings:
            filled = filled & self._followed(name)[:, None]
        if filled is not None:
            rows = torch.where(
                filled, rows if rows.is_floating_point() else rows.double(), torch.nan
            )
        self.rows[name] = rows


class _AsThoseWhoGoOn(TorchFunctionMode):
    """Answers an `if` on stacked runs as it stands for the people who are still followed."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        going = self.recorder.going
        asks = getattr(func, "__name__", "") in ("__bool__", "item", "__int__", "__float__")
        if asks and args[0].numel() == len(going):
            answers = args[0].flatten()[going] if going.any() else args[0].flatten()[:1]
            if (answers == answers[0]).all():
                return func(answers[0])
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Sampler:
    program: Program
    sites: Sites
    stacking: Stacking

    @staticmethod
    def of(program: Program, sites: Sites, survey: Survey) -> Sampler:
        """The fastest way that gives the law of separate runs."""
        timed = series(sites.units).keys()
        breaks = sites.endings and sites.rows == 1 and not survey.branches
        breaks = breaks and all(ending.spares <= timed for ending in sites.endings.values())
        for stacking in (Stacking.PLAIN, *[Stacking.PAST_ENDINGS] * bool(breaks)):
            if (sampler := Sampler(program, sites, stacking))._faithful(survey.first):
                return sampler
        return Sampler(program, sites, Stacking.NONE)

    @property
    def quick(self) -> bool:
        """Whether a run gives many rows."""
        return self.stacking is not Stacking.NONE or self.sites.rows >= 100

    def affordable(self, n: int) -> int:
        """As many of `n` rows as can be drawn in about half a minute."""
        return (
            n
            if self.quick
            else min(n, max(2000, round(_DRAWS * self.sites.rows // len(self.sites.units), -3)))
        )

    def run(
        self, runs: int, choose: Choose = running.draw, policy: Setter | None = None
    ) -> tuple[Trace, Rows]:
        """`runs` stacked runs, which is one where they cannot be stacked."""
        policy = policy or Setter(self.sites)
        lead = () if self.stacking is Stacking.NONE else (runs,)
        recorder = Recorder(policy, lead, self.stacking is Stacking.PAST_ENDINGS)
        if policy.early:
            before, rows = self.run(runs, choose, Setter(self.sites, levels=policy.levels))
            early = policy.early & before.keys()
            recorder.rows = {name: rows[name] for name in early}
            choose = holding({name: before[name].value for name in early}, choose)

        def spread(name: str, fn: Any) -> Tensor:
            if name in self.sites.units and not is_delta(fn):
                shape = (runs, *self.sites.units[name].shape)
                fn = fn.expand(shape[: len(shape) - len(fn.event_shape)])
                return choose(name, fn).expand(shape)
            return choose(name, fn)

        with _AsThoseWhoGoOn(recorder) if recorder.past_endings else nullcontext():
            trace = self.program.run(spread if lead else choose, recorder.hand)
        self.sites.require_known(trace, self.program.kept)
        return trace, recorder.rows

    def scores(self, runs: int, choose: Choose) -> tuple[Trace, Rows]:
        """A run, and each site's score in the rows where it has a value."""
        trace, rows = self.run(runs, choose)
        units = self.sites.units
        return trace, {
            name: units[name].score(trace[name], runs).masked_fill(values.isnan(), torch.nan)
            for name, values in rows.items()
        }

    def _faithful(self, first: Trace) -> bool:
        """Whether stacked runs have the law of separate ones.

        Running without an error is not enough: `w.sum()` or `w[0]` would mix the rows.
        """
        sites, alone = self.sites, replace(self, stacking=Stacking.NONE)
        shared = {name: first[name].value for name in sites.shared}
        every = len(sites.units) <= SMALL or self.stacking is Stacking.PAST_ENDINGS
        try:
            trace, together = self.scores(_TRIAL_RUNS, holding(shared, ending_often(sites)))
            values = {
                name: trace[name].value.broadcast_to((_TRIAL_RUNS, *sites.units[name].shape))
                for name in together
            }
            for i in range(0, _TRIAL_RUNS, 1 if every else 7):
                _, expected = alone.scores(
                    1, holding(shared | {n: v[i] for n, v in values.items()})
                )
                own = {n: v[i * sites.rows : (i + 1) * sites.rows] for n, v in together.items()}
                if changed(own, expected):
                    return False
        except Exception:  # any failure to broadcast means that the model needs the loop
            return False
        return True

    def rows(self, n: int, shared: Mapping[str, Tensor], policy: Setter) -> Rows:
        """`n` rows of every site that varies by row."""
        sites, runs = self.sites, -(-n // self.sites.rows)
        held = {**shared, **policy.held}
        sizes = [1] * runs if self.stacking is Stacking.NONE else [runs]
        if self.stacking is not Stacking.NONE:
            held = {
                name: value.expand(runs, *sites.units[name].shape) if name in sites.units else value
                for name, value in held.items()
            }
        parts = [self.run(size, holding(held), policy)[1] for size in sizes]
        found = {}
        for name in (*sites.units, *(name + NATURAL for name in policy.naturals)):
            width = sites.units[name.removesuffix(NATURAL)].width
            nothing = torch.tensor(torch.nan).expand(sizes[0] * sites.rows, width)
            each = [part.get(name, nothing) for part in parts]
            found[name] = (each[0] if len(each) == 1 else torch.cat(each))[:n]
        return found


def changed(before: Rows, after: Rows) -> list[str]:
    """The sites whose scores differ between two runs. One that was skipped has none."""

    def differs(a: Tensor | None, b: Tensor | None) -> bool:
        if a is None or b is None:
            return not all(scores is None or scores.isnan().all() for scores in (a, b))
        return not torch.allclose(a, b, rtol=1e-4, atol=1e-5, equal_nan=True)

    return [name for name in before | after if differs(before.get(name), after.get(name))]


def ending_often(sites: Sites, otherwise: Choose = running.draw) -> Choose:
    """Draws such that follow-up ends at any visit for some, and lasts for others."""
    chance = 1 / (1 + sum(stem(name) in sites.endings for name in sites.units))

    def choose(name: str, fn: Any) -> Tensor:
        value = torch.as_tensor(otherwise(name, fn))
        if (ending := sites.endings.get(stem(name))) is None:
            return value
        return ((torch.rand(value.shape) < chance) != bool(ending.going)).to(value.dtype)

    return choose
