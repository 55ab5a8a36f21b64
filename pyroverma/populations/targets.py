"""What an oracle reads off each row of a model: an outcome, or whether an event has happened."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyroverma.errors import ModelError, OptionError, listing
from pyroverma.modelling.follow_up import FollowUp
from pyroverma.modelling.sampling import Rows
from pyroverma.modelling.sites import Sites


@dataclass(frozen=True)
class Target:
    """With a `label`, an outcome is 1 where it has that value. With `follow_up`, the outcomes are
    the sites of its event, and each keeps the value at which it ended a person's follow-up.
    """

    sites: Sites
    outcomes: tuple[str, ...]
    label: Any = None
    follow_up: FollowUp | None = None

    def __post_init__(self) -> None:
        for name in self.outcomes:
            site = self.sites.units[self.sites.require(name)]
            if site.width > 1:
                raise ModelError(f"An outcome is one number, and {name} is a vector.")
            if self.label is not None and not (site.discrete or site.deterministic):
                raise OptionError(
                    f"event= names a value of a discrete outcome, which {name} is not."
                )
        if not isinstance(self.label, Real | None):
            raise OptionError(
                "event= is a value that the outcome takes, or sites such as 'death[t]', and not "
                f"{self.label!r}."
            )

    def read(self, rows: Rows) -> np.ndarray:
        """(row, outcome)."""
        if (follow_up := self.follow_up) is None:
            values = np.column_stack([self._filled(name, rows) for name in self.outcomes])
        else:
            (last, why), visits = follow_up.endings(rows), follow_up.visits
            steps = [visits.numbers.index(visits.of[name][1]) for name in self.outcomes]
            ended = (why == follow_up.ends.index(follow_up.event))[:, None] & (
                last[:, None] <= steps
            )
            values = ended != self.sites.going(follow_up.event)
        return (values if self.label is None else values == self.label).astype(float)

    def _filled(self, name: str, rows: Rows) -> np.ndarray:
        values = rows[name][:, 0].double().numpy()
        if np.isnan(values).any():
            ends = listing(f"{variable}[t]" for variable in self.sites.endings) or "a site"
            raise ModelError(
                f"{name} has no value for some people, so its mean is undefined. For a world in "
                f"which {ends} never keeps it from them, name that in censoring=."
            )
        return values
