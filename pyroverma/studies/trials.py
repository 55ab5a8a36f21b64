"""Simulating a few studies of one design, and analysing each as the real one will be."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.admg import GraphSource
from pyroverma.analysis import estimate
from pyroverma.ask.options import Options
from pyroverma.errors import (
    DataError,
    NotIdentifiedError,
    PyrovermaError,
    PyrovermaWarning,
    listing,
)
from pyroverma.populations.curves import Ends
from pyroverma.present.answer import quantile
from pyroverma.present.results import Estimate
from pyroverma.progress import track
from pyroverma.studies.scenarios import Scenario
from pyroverma.studies.study_plan import SIDES

_TRUTH_PEOPLE = 10  # for each who is simulated in a design's studies
_BY_CHANCE = 1e-4  # how often sound standard errors are taken for wrong ones


@dataclass(frozen=True)
class Intended:
    """The analysis that the real study is to get. With no `graph`, it assumes the model's."""

    treatments: tuple[str, ...]
    outcome: str
    visit: int | None
    ends: Ends
    options: Options
    scale: Any
    graph: GraphSource | None

    def estimates(self, source: GraphSource, data: Any, outcome: str, **changes: Any) -> list[Any]:
        """One for each estimand: each policy, and then each later one against the first."""
        options = {f.name: getattr(self.options, f.name) for f in fields(Options)} | changes
        found: Any = estimate(source, data, self.treatments, outcome, **options)
        if not self.options.policies:
            return [found]
        first, *others = self.options.policies
        each = [found[name] for name in self.options.policies]
        return each + [found.contrast(name, first, self.scale) for name in others]

    def estimands(self, arms: int) -> dict[str, tuple[int, ...]]:
        """The arms of each, by their places."""
        joint = " − " if self.scale == "difference" else " / "
        if not self.options.policies:
            return {"effect" if arms == 2 else "mean": tuple(range(arms))}
        labels = list(map(str, self.options.policies))
        places = [*((i,) for i in range(arms)), *((i, 0) for i in range(1, arms))]
        return {joint.join(labels[i] for i in own): own for own in places}


class Trial(NamedTuple):
    """What the simulations of one design showed. `faults` say why a figure is left empty."""

    outcome: str
    rows: pd.DataFrame
    remarks: list[str]
    faults: list[str]
    refusal: PyrovermaError | None

    @staticmethod
    def of(scenario: Scenario, analysis: Intended, n: int, replications: int) -> "Trial":
        outcome = scenario.outcome(analysis.outcome, analysis.visit)
        asked = analysis.treatments, outcome, analysis.ends, analysis.options
        truth = scenario.truth(*asked, _TRUTH_PEOPLE * n * replications)
        estimands = analysis.estimands(len(truth.question.arms))
        rows = pd.DataFrame(
            [
                (
                    *truth.means.contrast(0, own, analysis.scale if own[1:] else "difference"),
                    own[1:],
                )
                for own in estimands.values()
            ],
            pd.Index(list(estimands), name="estimand"),
            ["truth", "truth_error", "contrast"],
        ).astype({"contrast": bool})
        follow_up = scenario.follow_up(analysis.treatments, truth, analysis.ends)
        runs, said, refusal = [], defaultdict(list), None
        seeds = np.random.SeedSequence(analysis.options.seed).generate_state(replications)
        for seed in track(seeds.tolist(), "Simulating studies"):
            data = scenario.draw(n, seed, follow_up)
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", PyrovermaWarning)
                    runs.append(
                        _both_ways(analysis, analysis.graph or scenario.model, data, outcome)
                    )
            except (DataError, NotIdentifiedError) as error:
                refusal, runs = error, [np.full((2, len(rows), 2), np.nan)] * 2
                break
            ours = [w for w in reversed(caught) if issubclass(w.category, PyrovermaWarning)]
            for category, text in {w.category: str(w.message) for w in ours}.items():
                said[category].append(text)
        faults = [f"The analysis would be refused. {refusal}"] * bool(refusal)
        for side, (estimates, se) in zip(SIDES, np.array(runs).transpose(1, 3, 0, 2)):
            rows, unsound = _with_variances(rows, side, estimates, se, n, analysis.scale)
            if unsound and not refusal:
                faults.append(
                    f"{'Without' if side else 'With'} the constraints, {n:,} people give no sound "
                    f"standard error for {listing(unsound)}, so those figures are left empty. Too "
                    "few may follow a policy, or the analysis may be biased."
                )
        often = (texts[0] for texts in said.values() if len(texts) > replications / 2)
        remarks = [f"Most simulated studies gave a warning, such as: {text}" for text in often]
        return Trial(outcome, rows, remarks, faults, refusal)


def _both_ways(analysis: Intended, source: GraphSource, data: Any, outcome: str) -> np.ndarray:
    """(with the constraints or without, estimand, estimate or standard error)."""
    found = analysis.estimates(source, data, outcome)
    try:
        plain = [e.g_formula for e in found]
        if not all(plain):
            plain = analysis.estimates(source, data, outcome, constraints=())
    except (DataError, NotIdentifiedError):
        plain = [None] * len(found)
    return np.array([list(map(_figures, each)) for each in (found, plain)])


def _figures(found: Estimate | None) -> tuple[float, float]:
    """On the scale of the test. Where few follow a policy, its interval is wider than its standard
    error says, and it is the interval that decides a study.
    """
    if found is None:
        return np.nan, np.nan
    center, se = found._linear()
    with np.errstate(divide="ignore"):
        low, high = found.ci() if found.scale == "difference" else np.log(found.ci())
    return center, max(se, (high - low) / (2 * quantile(0.95, found.df)))


def _with_variances(
    rows: pd.DataFrame, side: str, estimates: np.ndarray, se: np.ndarray, n: int, scale: str
) -> tuple[pd.DataFrame, list[str]]:
    """Also the estimands whose (study, estimand) estimates miss the truth by too many errors."""
    truth, error = rows.truth.to_numpy(), rows.truth_error.to_numpy()
    ratio = rows.contrast.to_numpy() & (scale != "difference")
    with np.errstate(all="ignore"):
        truth, error = np.where(ratio, [np.log(truth), error / truth], [truth, error])
        squares, variance = se**2, (se**2).mean(0)
        statistic = ((estimates - truth) ** 2).sum(0) / (variance + error**2)
        sound = special.chdtrc(len(se), statistic) > _BY_CHANCE
        sound &= np.isfinite(variance)
        spread = squares.std(0, ddof=1) / len(se) ** 0.5 / variance
    found = {f"variance{side}": np.where(sound, n * variance, np.nan), f"error{side}": spread}
    return rows.assign(**found), list(rows.index[~sound])
