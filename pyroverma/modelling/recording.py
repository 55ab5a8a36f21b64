"""One run of a model, or several stacked in one, as rows of people."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyroverma.errors import ModelError
from pyroverma.modelling import running
from pyroverma.modelling.policies import NATURAL, Setter
from pyroverma.modelling.running import Trace, Visit
from pyroverma.modelling.visits import stem

Rows = dict[str, Tensor]  # each site as (row, width), with NaN where it has no value
_ASKS = ("__bool__", "item", "__int__", "__float__", "__index__")


class Recorder:
    """Gives the model each site's value under a policy, and keeps the rows of one run.

    `lead` is the shape of the runs that are stacked in it.
    """

    def __init__(self, policy: Setter, lead: tuple[int, ...], past_endings: bool) -> None:
        self.sites, self.policy, self.lead = policy.sites, policy, lead
        self.runs, self.past_endings = torch.Size(lead).numel(), past_endings
        self.rows: Rows = {}
        self.handed: dict[str, Tensor] = {}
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
        self.handed[name] = value
        return value.clone()

    def values(self, runs: int | Tensor) -> dict[str, Tensor]:
        """What the model has been given, in some of the stacked runs."""
        return {
            name: value.broadcast_to((*self.lead, *self.sites.units[name].shape))[runs]
            for name, value in self.handed.items()
        }

    def scores(self, trace: Trace) -> Rows:
        """Each site's score, in the rows where it has a value."""
        found = {}
        for name, value in self.handed.items():
            score = self.sites.units[name].score(replace(trace[name], value=value), self.runs)
            found[name] = score.masked_fill(self.rows[name].isnan(), torch.nan)
        return found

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


class Fork(BaseException):
    """Stops stacked runs whose `parts` go different ways. `whole` says that they differ in a whole
    number. It is no `Exception`, so that the model's own code does not catch it.
    """

    def __init__(self, recorder: Recorder, answers: Tensor) -> None:
        values, which, counts = answers.unique(return_inverse=True, return_counts=True)
        self.recorder, self.whole = recorder, not values.double().frac().any()
        self.parts = which.argsort(stable=True).split(counts.tolist())


class Branches(TorchFunctionMode):
    """Answers an `if` on stacked runs, where it is the same for all that are still followed."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        recorder = self.recorder
        if getattr(func, "__name__", "") not in _ASKS or args[0].numel() != recorder.runs:
            return func(*args, **(kwargs or {}))
        answers = args[0].flatten()
        answers = answers != 0 if func.__name__ == "__bool__" else answers
        if recorder.past_endings:
            answers = torch.where(recorder.going, answers, answers[recorder.going.int().argmax()])
        if (answers != answers[0]).any():
            raise Fork(recorder, answers)
        return func(answers[0])
