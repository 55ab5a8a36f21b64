"""Tests of a graph's constraints against the data."""

from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from pyroverma.ask.question import Question
from pyroverma.check.remedies import Remedy, remedies
from pyroverma.graph.constraints import Constraint
from pyroverma.graph.identify import Intervention
from pyroverma.markup import html_block
from pyroverma.solve import statistics
from pyroverma.solve.statistics import Statistics


class Stated(Protocol):
    """A constraint that is no `Constraint`, such as one that holds at every visit."""

    @property
    def is_verma(self) -> bool: ...
    @property
    def fixed(self) -> frozenset[str]: ...


@dataclass(frozen=True)
class Check:
    """One constraint's test. With `df` 0 the data could not test it, and `p_value` is None."""

    constraint: Constraint | Stated
    statistic: float
    df: int
    remedies: tuple[Remedy, ...] = ()

    @property
    def p_value(self) -> float | None:
        return statistics.p_value((self.statistic, self.df)) if self.df else None


@dataclass(frozen=True, repr=False)
class Checks:
    """Each constraint's test, and the joint one.

    `complete` is true when every constraint of the graph was tested; `notes` say what was not.
    """

    checks: tuple[Check, ...]
    statistic: float
    df: int
    complete: bool
    notes: tuple[str, ...]

    @property
    def p_value(self) -> float:
        """Of all the constraints jointly: 1 if there is nothing to test."""
        return statistics.p_value((self.statistic, self.df))

    @property
    def rejected(self) -> list[Check]:
        """The constraints behind a clear rejection: joint, or single after Bonferroni."""
        each = [(c.statistic, c.df) for c in self.checks]
        return [self.checks[i] for i in statistics.rejections(each, (self.statistic, self.df))]

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "constraint": str(c.constraint),
                "kind": "Verma" if c.constraint.is_verma else "ordinary",
                "statistic": c.statistic,
                "df": c.df,
                "p_value": c.p_value,
            }
            for c in self.checks
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each constraint."""
        columns = ["constraint", "kind", "statistic", "df", "p_value"]
        return pd.DataFrame(self._rows(), columns=columns).astype({"p_value": float})

    def to_dict(self) -> dict[str, Any]:
        joint = {"p_value": self.p_value, "statistic": self.statistic, "df": self.df}
        return joint | {
            "complete": self.complete,
            "constraints": self._rows(),
            "notes": list(self.notes),
        }

    def headline(self) -> str:
        if not self.df:
            return "none could be tested" if self.checks else "none to test"
        verdict = "REJECTED by the data" if self.rejected else "not clearly rejected"
        verdict += ", on a table too sparse to test" * (statistics.SPARSE in self.notes)
        return f"{verdict} (χ² = {self.statistic:.1f} on {self.df} df, p = {self.p_value:.2g})"

    def complaints(self) -> list[str]:
        return [
            f"The data reject {c.constraint} (p = {c.p_value:.2g}). "
            + " ".join(map(str, c.remedies))
            for c in self.rejected[:5]
        ]

    def summary(self) -> str:
        lines = [f"Constraints: {self.headline()}"]
        for c in self.checks:
            result = (
                f"χ² = {c.statistic:.1f} on {c.df} df, p = {c.p_value:.2g}"
                if c.df
                else "not tested"
            )
            lines.append(f"  {c.constraint}: {result}")
        lines.append(
            f"The list of tested constraints is {'complete' if self.complete else 'NOT complete'}."
        )
        return "\n".join([*lines, *self.notes, *self.complaints()])

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


def judge(found: Statistics, question: Question, effects: list[Intervention]) -> Checks:
    """The tests, with remedies for each constraint in doubt and their cost to the `effects`."""
    checks = []
    for test in found.tests:
        cures: tuple[Remedy, ...] = ()
        if test.invariance is not None and statistics.p_value(test.statistic) < 0.05:
            cures = remedies(test.invariance, question.graph, effects)
        checks.append(Check(test.constraint, *test.statistic, cures))
    return Checks(tuple(checks), *found.joint, found.complete, found.notes)
