"""What a result is made from, whichever route found it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pyroverma.ask.policies import Arm
from pyroverma.check.following import ArmRows
from pyroverma.doubt.confounding import Confounding
from pyroverma.doubt.edges import Edge
from pyroverma.doubt.exposure import Exposure
from pyroverma.errors import OptionError
from pyroverma.graph.identify import Functional
from pyroverma.plan.kinds import Kind
from pyroverma.present.intervals import Grain
from pyroverma.present.labels import Labels
from pyroverma.present.means import Means


@dataclass(frozen=True)
class Subject:
    """What was asked, as the words of a result need it.

    `aliases` are the file's names for the first treatment's levels. `events` are the columns of a
    risk curve. `assumed` says what is taken for granted of those whose outcome is not seen.
    """

    treatments: tuple[str, ...]
    arms: tuple[Arm, ...]
    covariates: tuple[str, ...]
    kind: Kind
    is_risk: bool
    simple: bool
    aliases: Mapping[Any, str] = field(default_factory=dict)
    unit: str = ""
    events: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    labels: Labels = field(default_factory=Labels)
    quantity: str = ""  # in words, where the outcome's name does not say it


class Details(Protocol):
    """The parts of a result that are computed when they are asked for."""

    def columns(self) -> pd.DataFrame: ...

    def functional(self, place: int) -> Functional | None: ...

    def influence(self) -> np.ndarray:
        """(row, functional)."""

    def by_unit(self) -> np.ndarray | None:
        """(unit, functional), scaled so that cross-products give the covariance. None on Dask."""

    def nuisance_values(self) -> pd.DataFrame: ...

    def fixing_weights(self) -> pd.DataFrame: ...

    def balance(self, places: tuple[int, ...]) -> pd.DataFrame: ...

    def visits(self) -> pd.DataFrame: ...

    def exposure(self, edges: tuple[str, ...], slope: np.ndarray) -> Exposure:
        """Of the combination `slope` of the functionals, to some directed edges as written.

        It refuses an edge that cannot be doubted. It is asked often, so it keeps its work.
        """

    def at_stake(self) -> tuple[str, ...]:
        """The missing edges that the gain is borrowed from."""


@runtime_checkable
class Adjustment(Protocol):
    """Details that can also weigh a hidden cause of the treatment and the outcome."""

    def confounding(self, edge: Edge, slope: np.ndarray) -> Confounding: ...

    def yardsticks(self, slope: np.ndarray) -> pd.DataFrame:
        """Each `covariate`, with its `outcome_share` and `treatment_share`."""


@dataclass(frozen=True, eq=False)
class Solved:
    """What all contrasts of one estimator come from. `curve` marks a point of a risk curve.

    With a `grain`, intervals for risks are score intervals. `doubt` is from `edges.sizes`.
    `rereads` says that details would pass over data that are not in memory. Without
    `reference_details`, the reference estimator cannot be doubted.
    """

    subject: Subject
    details: Details
    means: Means
    reference: Means | None
    rows: ArmRows
    residuals: np.ndarray | None = None
    curve: bool = False
    grain: Grain | None = None
    reference_grain: Grain | None = None
    doubt: Mapping[str, float] = field(default_factory=dict)
    rereads: bool = False
    reference_details: Details | None = None

    def defines(self, places: tuple[int, ...], scale: str) -> bool:
        """Whether a ratio of risks exists: each arm has had an event, and for odds a survivor."""
        risks = [(self.rows.means[i], self.means.difference((i,)).value) for i in places]
        top = 1 - 1e-9 if scale == "odds_ratio" else np.inf
        return not any(risk <= 1e-9 or risk >= top for pair in risks for risk in pair)


def adjustment_of(solved: Solved, edge: Edge) -> Adjustment:
    if not isinstance(solved.details, Adjustment):
        raise OptionError(
            f"{edge} can be doubted only in a plain adjustment: one treatment, given once, and a "
            "table with a row for each person."
        )
    return solved.details
