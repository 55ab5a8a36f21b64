"""Drawing rows from a model: many runs stacked in one, or a loop where that is unsafe."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import pyro
import torch
from torch import Tensor

from pyroverma.modelling import running
from pyroverma.modelling.exploring import SMALL, Survey
from pyroverma.modelling.policies import NATURAL, Setter
from pyroverma.modelling.probing import certain
from pyroverma.modelling.recording import Branches, Fork, Recorder
from pyroverma.modelling.recording import Rows as Rows
from pyroverma.modelling.running import Choose, Program, Trace, holding, is_delta
from pyroverma.modelling.sites import Sites
from pyroverma.modelling.visits import series, stem

_TRIAL_RUNS = 23  # a prime, so that it is no site's own size by accident
_DRAWS = 150_000  # of a site, in a loop: about half a minute
_FEW_RUNS = 3  # which cost less one by one than stacked and checked
_FEW_FORKS = 8  # each may double the number of ways through the model


class Stacking(Enum):
    NONE = auto()
    PLAIN = auto()
    PAST_ENDINGS = auto()  # `if death: break` takes the way of those who go on
    BY_BRANCH = auto()


class _Unfaithful(Exception):
    """Stacked runs do not have the law of separate ones."""


@dataclass(frozen=True)
class Sampler:
    """`forks` counts the sites that steer an `if`. Stacked runs that differ there are parted, and
    each part is run again.
    """

    program: Program
    sites: Sites
    stacking: Stacking
    forks: int = 0

    @staticmethod
    def of(program: Program, sites: Sites, survey: Survey) -> Sampler:
        """The fastest way that gives the law of separate runs."""
        timed, ways = series(sites.units).keys(), [(Stacking.PLAIN, 0)]
        forks = sum(stem(name) not in sites.endings for name in survey.taint.escaped)
        if sites.rows == 1 and survey.taint.escaped:
            if sites.endings and all(ending.spares <= timed for ending in sites.endings.values()):
                ways.append((Stacking.PAST_ENDINGS, forks))
            ways.append((Stacking.BY_BRANCH, len(survey.taint.escaped)))
        samplers = (Sampler(program, sites, *way) for way in ways)
        faithful = (sampler for sampler in samplers if sampler._faithful(survey.first))
        return next(faithful, Sampler(program, sites, Stacking.NONE))

    @property
    def looping(self) -> Sampler:
        return Sampler(self.program, self.sites, Stacking.NONE)

    @property
    def one_way(self) -> bool:
        """Whether any number of rows go through the model in one run."""
        return self.stacking is not Stacking.NONE and not self.forks

    @property
    def quick(self) -> bool:
        """Whether a run gives many rows."""
        stacked = self.stacking is not Stacking.NONE and self.forks <= _FEW_FORKS
        return stacked or self.sites.rows >= 100

    def affordable(self, n: int) -> int:
        """As many of `n` rows as can be drawn without a long wait."""
        most = round(_DRAWS * self.sites.rows // len(self.sites.units), -3)
        return n if self.quick else min(n, max(2000, most))

    def run(
        self, runs: int, choose: Choose = running.draw, policy: Setter | None = None
    ) -> tuple[Trace, Recorder]:
        """`runs` stacked runs, which is one where they cannot be stacked."""
        policy = policy or Setter(self.sites)
        lead = () if self.stacking is Stacking.NONE else (runs,)
        recorder = Recorder(policy, lead, self.stacking is Stacking.PAST_ENDINGS)
        if policy.early:
            before, drawn = self.run(runs, choose, Setter(self.sites, levels=policy.levels))
            early = policy.early & before.keys()
            recorder.rows = {name: drawn.rows[name] for name in early}
            choose = holding({name: before[name].value for name in early}, choose)

        def spread(name: str, fn: Any) -> Tensor:
            if name not in self.sites.units:
                return choose(name, fn)
            shape = (runs, *self.sites.units[name].shape)
            if is_delta(fn):
                return choose(name, fn).expand(shape) if name in policy.held else choose(name, fn)
            return choose(name, fn.expand(shape[: len(shape) - len(fn.event_shape)])).expand(shape)

        plain = self.stacking in (Stacking.NONE, Stacking.PLAIN)
        with nullcontext() if plain else Branches(recorder):
            trace = self.program.run(spread if lead else choose, recorder.hand)
        self.sites.require_known(trace, self.program.kept)
        return trace, recorder

    def scores(self, runs: int, choose: Choose) -> tuple[Trace, Rows]:
        """A run, and each site's score in the rows where it has a value."""
        trace, recorder = self.run(runs, choose)
        return trace, recorder.scores(trace)

    def _require_alike(self, trace: Trace, recorder: Recorder, runs: Iterable[int]) -> None:
        """Running without an error is not enough: `w.sum()` or `w[0]` would mix the rows."""
        sites, together = self.sites, recorder.scores(trace)
        shared = {name: trace[name].value for name in sites.shared}
        for i in runs:
            # Past its ending a run has values from the others' branch, which its own may refuse.
            with pyro.validation_enabled(False):
                _, expected = self.looping.scores(1, holding(shared | recorder.values(i)))
            own = {n: v[i * sites.rows : (i + 1) * sites.rows] for n, v in together.items()}
            if changed(own, expected):
                raise _Unfaithful

    def _faithful(self, first: Trace) -> bool:
        """Whether stacked runs have the law of separate ones."""
        shared = {name: first[name].value for name in self.sites.shared}
        choose = holding(shared, ending_often(self.sites))
        every = len(self.sites.units) <= SMALL or self.stacking is Stacking.PAST_ENDINGS
        try:
            if self.forks:
                return bool(list(self._by_branch(_TRIAL_RUNS, choose, Setter(self.sites), True)))
            checked = range(0, _TRIAL_RUNS, 1 if every else 7)
            self._require_alike(*self.run(_TRIAL_RUNS, choose), checked)
        except (Exception, Fork):  # any failure to broadcast means that the model needs the loop
            return False
        return True

    def _by_branch(
        self, runs: int, choose: Choose, policy: Setter, trial: bool = False
    ) -> Iterator[tuple[Tensor, Rows]]:
        """The runs that take each way through the model, and their rows. No trial can take every
        way, so each is checked as it is taken.
        """
        waiting: list[tuple[Tensor, Rows, Rows]] = [(torch.arange(runs), {}, {})]
        while waiting:
            which, given, naturals = waiting.pop()
            rest = policy.after(given)
            if len(which) <= _FEW_RUNS:
                for i in range(len(which)):
                    own = holding({name: value[i] for name, value in given.items()}, choose)
                    rows = self.looping.run(1, own, rest)[1].rows
                    yield which[i : i + 1], rows | {n: v[i : i + 1] for n, v in naturals.items()}
                continue
            try:
                trace, recorder = self.run(len(which), holding(given, choose), rest)
            except Fork as fork:
                if trial and not fork.whole:
                    raise
                rows = fork.recorder.rows
                naturals |= {name: rows[name] for name in rows if name.endswith(NATURAL)}
                for part in fork.parts:
                    own_naturals = {name: value[part] for name, value in naturals.items()}
                    waiting.append((which[part], fork.recorder.values(part), own_naturals))
                continue
            going = recorder.going.int()
            checked = range(len(which)) if trial else {int(going.argmax()), int(going.argmin())}
            self._require_alike(trace, recorder, checked)
            yield which, recorder.rows | naturals

    def rows(self, n: int, shared: Mapping[str, Tensor], policy: Setter) -> Rows:
        """`n` rows of every site that varies by row."""
        runs, choose = -(-n // self.sites.rows), holding({**shared, **policy.held})
        if self.stacking is Stacking.NONE:
            parts = [self.run(1, choose, policy)[1].rows for _ in range(runs)]
            return self._joined(parts, [self.sites.rows] * runs, policy, slice(n))
        if not self.forks:
            with suppress(Fork):
                rows = self.run(runs, choose, policy)[1].rows
                return self._joined([rows], [runs * self.sites.rows], policy, slice(n))
        elif not policy.early:
            with suppress(Exception):  # a fault of the model's own is raised again in the loop
                places, ways = zip(*self._by_branch(runs, choose, policy))
                order = torch.cat(places).argsort()
                return self._joined(ways, list(map(len, places)), policy, order)
        return self.looping.rows(n, shared, policy)

    def _joined(
        self, parts: Sequence[Rows], sizes: Sequence[int], policy: Setter, order: slice | Tensor
    ) -> Rows:
        found, nothing = {}, torch.tensor(torch.nan)
        for name in (*self.sites.units, *(name + NATURAL for name in policy.naturals)):
            width = self.sites.units[name.removesuffix(NATURAL)].width
            each = [
                part[name] if name in part else nothing.expand(size, width)
                for part, size in zip(parts, sizes)
            ]
            found[name] = (each[0] if len(each) == 1 else torch.cat(each))[order]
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
        ends = (torch.rand(value.shape) < chance) != bool(ending.going)
        return torch.where(certain(fn), value, ends.to(value.dtype))

    return choose
