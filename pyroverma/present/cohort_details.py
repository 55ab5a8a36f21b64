"""One cohort or subgroup, analysed: the maker of its estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.admg import ADMG, unroll
from pyroverma.ask.options import Options
from pyroverma.check.constraints import Checks
from pyroverma.check.following import ArmRows
from pyroverma.check.overlap import Overlap
from pyroverma.cohort.cohort import Cohort
from pyroverma.doubt import edges
from pyroverma.doubt.exposure import Exposure
from pyroverma.errors import Notice, listing
from pyroverma.graph.template import Edge, Template
from pyroverma.longitudinal import rowwise, support, testing
from pyroverma.longitudinal.quantities import Estimator, Quantity
from pyroverma.longitudinal.roles import Measure, Roles
from pyroverma.longitudinal.runner import Runner
from pyroverma.longitudinal.tallies import Tally
from pyroverma.plan.kinds import Kind, is_parametric
from pyroverma.present import cohort_wording
from pyroverma.present.answer import Answer
from pyroverma.present.clock import Clock, labels_of
from pyroverma.present.intervals import Grain
from pyroverma.present.labels import Labels
from pyroverma.present.means import Means
from pyroverma.present.solved import Solved, Subject


@dataclass(frozen=True, repr=False)
class PolicyOverlap(Overlap):
    """Each policy's largest weight and effective number, at the visit `when`.

    The histograms are of the weights at the last visit.
    """

    when: str = ""
    by_policy: tuple[tuple[str, float, float], ...] = ()

    def _weight_rows(self) -> list[tuple[str, float, float]]:
        return list(self.by_policy)

    def __repr__(self) -> str:
        each = (f"{n:,.0f} for “{name}”" for name, _, n in self.by_policy)
        return f"effective people at {self.when}: {listing(each, 12)}"


@dataclass(frozen=True, eq=False)
class CohortDetails:
    analysed: Analysed
    estimator: Estimator
    quantity: Quantity

    def columns(self) -> pd.DataFrame:
        return self.estimator.tally.reading.columns

    def functional(self, place: int) -> None:
        return None

    def influence(self) -> np.ndarray:
        scores = self.estimator.scores(self.quantity)
        return scores - self.estimator.mean(scores.T)

    def by_unit(self) -> np.ndarray:
        return self.estimator.units.scores(self.estimator.scores(self.quantity))

    def nuisance_values(self) -> pd.DataFrame:
        return rowwise.chances(self.estimator.runner.study)

    def fixing_weights(self) -> pd.DataFrame:
        return rowwise.weights(self.estimator.runner.study)

    def balance(self, places: tuple[int, ...]) -> pd.DataFrame:
        return rowwise.balance(self.estimator.runner.study, places)

    def visits(self) -> pd.DataFrame:
        tally, estimator, count = self.estimator.tally, self.estimator, self.quantity.step + 1
        unit, tables = estimator.total / tally.n, []
        for arm, curve, followers in zip(tally.reading.arms, estimator.curves(), tally.followers):
            columns = {
                "after": self.analysed.cohort.visits,
                "following": followers.at_risk.astype(int),
                "mean_weight": curve.sums.weight / unit / curve.sums.used.clip(1),
                "largest_weight": curve.largest,
                "effective_n": support.effective(curve),
                "used": curve.sums.used.astype(int),
                "crude": followers.crude,
            }
            table = pd.DataFrame({name: values[:count] for name, values in columns.items()})
            table.insert(0, "policy", [arm.label] * count)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def exposure(self, edges: tuple[str, ...], slope: np.ndarray) -> Exposure:
        return self.estimator.exposure(edges, self.quantity, slope)

    def at_stake(self) -> tuple[str, ...]:
        tally, step = self.estimator.tally, self.quantity.step
        live = {constant.edge for constant in tally.constants if constant.step <= step}
        return tuple(edge for edge in tally.reading.at_stake if edge in live)


@dataclass(frozen=True, eq=False)
class Analysed:
    """`whole` has all subgroups. `asked` are the warnings about the call itself."""

    runner: Runner
    whole: Cohort
    subgroup: Mapping[str, Any]
    asked: tuple[Notice, ...] = ()
    _solved: dict[tuple[Quantity, bool], Solved] = field(default_factory=dict)
    _up_to: dict[int, dict[str, Any]] = field(default_factory=dict, init=False)

    @property
    def cohort(self) -> Cohort:
        return self.runner.cohort

    @property
    def options(self) -> Options:
        return self.runner.request.options

    @property
    def tally(self) -> Tally:
        return self.runner.tally()

    @property
    def roles(self) -> Roles:
        return self.tally.reading.roles

    @property
    def borrows(self) -> bool:
        """Whether constraints let people count who did not follow an arm."""
        return bool(self.tally.reading.freed or self.tally.reading.forgets)

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.whole, self.options.labels)

    @cached_property
    def clock(self) -> Clock:
        return Clock.of(self.whole, self.labels)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.runner)

    @cached_property
    def plain(self) -> Estimator | None:
        """The g-formula, where it differs and is identified."""
        return Estimator(self.runner, plain=True) if self.tally.plain else None

    @cached_property
    def steps(self) -> tuple[int, ...]:
        """The visits that were asked for, and that the data reach."""
        return tuple(s for s in self.roles.target.steps if s in self.tally.horizons)

    @cached_property
    def checks(self) -> Checks:
        return testing.checks_of(self.estimator)

    @cached_property
    def notices(self) -> tuple[Notice, ...]:
        return self._notices(self.steps[-1])

    def _notices(self, step: int) -> tuple[Notice, ...]:
        found = [*self.asked, *self.tally.reading.notices]
        found += support.complaints(self.tally, self.cohort.visits, step)
        return (*found, *testing.complaints(self.checks, self.options.memory))

    @cached_property
    def template(self) -> Template:
        """With no graph, the treatments' edges into the outcome stand for it."""
        if (roles := self.roles).template.terms:
            return roles.template
        outcome = roles.target.term
        return Template(
            [[*roles.treatments, outcome]], [Edge(a, outcome) for a in roles.treatments]
        )

    def graph(self) -> ADMG:
        return self._unrolled

    @cached_property
    def _unrolled(self) -> ADMG:
        return unroll(self.template, self.cohort.numbers[: self.steps[-1] + 1])

    @cached_property
    def shared(self) -> dict[str, Any]:
        """The fields that all of its estimates have in common."""
        tally, options, treatments = (
            self.tally,
            self.options,
            tuple(map(str, self.roles.treatments)),
        )
        return {
            "n": tally.n,
            "treatment": treatments[0] if len(treatments) == 1 else treatments,
            "inference": "wald",
            "inference_details": cohort_wording.inference(options, tally.reading.is_risk),
            "nuisance": cohort_wording.models(options),
            "basis": None,
            "dropped": tally.reading.dropped,
            "checks": self.checks,
            "notes": (
                *cohort_wording.notes(tally, self.cohort, self.steps, self.labels),
                *self.checks.notes,
            ),
            "_graph": self.graph,
            "options": options,
            "_held_out": (),
            "subgroup": self.subgroup,
        }

    def up_to(self, step: int) -> dict[str, Any]:
        """The fields that depend on the visit. Trouble at a later one is nothing to it."""
        if step not in self._up_to:
            curves = {str(a.name): c for a, c in zip(self.tally.reading.arms, self.tally.curves)}
            last = {name: curve.last for name, curve in curves.items()}
            rows = tuple(
                (name, float(c.largest[step]), float(np.nan_to_num(support.effective(c)[step])))
                for name, c in curves.items()
            )
            self._up_to[step] = {
                "overlap": PolicyOverlap(
                    (), last, list(last), False, when=self.clock.visit(step), by_policy=rows
                ),
                "warnings": tuple(notice.text for notice in self._notices(step)),
                "lost": {self.cohort.lost: int(self.cohort.at_risk().lost[: step + 1].sum())},
            }
        return self._up_to[step]

    @cached_property
    def _subject(self) -> Subject:
        reading, options = self.tally.reading, self.options
        return Subject(
            tuple(map(str, self.roles.treatments)),
            reading.arms,
            tuple(str(c) for c in self.roles.covariates if c.variable not in options.by),
            Kind.GLM if is_parametric(options.nuisance) else Kind.ML,
            reading.is_risk,
            False,
            reading.aliases,
            assumed=tuple(
                cohort_wording.assumed(reading, self.cohort, options, self.labels, self.clock)
            ),
            labels=self.labels,
        )

    def _means(self, estimator: Estimator, quantity: Quantity, bounded: bool) -> Means:
        values, name = estimator.values(quantity), self.name(quantity)
        ends, count = (0.0, 1.0) if bounded else (-np.inf, np.inf), len(values)
        covariance, df = estimator.covariance(quantity), np.full(count, estimator.units.df)
        rounding = abs(covariance) < 1e-28 * abs(np.outer(values, values))  # as of a fixed count
        covariance, known = np.where(rounding, 0.0, covariance), np.ones(count, bool)
        return Means(
            name,
            np.eye(count),
            False,
            0.0,
            1.0,
            ends,
            values,
            covariance,
            df,
            known,
            estimator.spare(quantity),
        )

    def name(self, quantity: Quantity) -> str:
        return cohort_wording.name(quantity, self.roles, self.cohort)

    def _rows(self, quantity: Quantity) -> ArmRows:
        step, followers = quantity.step, self.tally.followers
        crude = [
            np.nan if quantity.costs else (1 - f.crude[: step + 1]).sum() if quantity.lasting
            else f.crude[step]
            for f in followers
        ]  # fmt: skip
        kept, at_risk = zip(*((f.kept[step], f.at_risk[step]) for f in followers))
        return ArmRows(kept, tuple(map(float, crude)), 0.0, at_risk)

    def solved(self, quantity: Quantity, plain: bool) -> Solved:
        if (quantity, plain) not in self._solved:
            self._solved[quantity, plain] = self._solve(quantity, plain)
        return self._solved[quantity, plain]

    def _solve(self, quantity: Quantity, plain: bool) -> Solved:
        estimator = self.plain if plain and self.plain else self.estimator
        risk = self.tally.reading.is_risk and quantity.is_outcome
        words = cohort_wording.quantity(quantity, self.tally.reading, self.labels, self.clock)
        found = Solved(
            replace(self._subject, is_risk=risk, quantity=words),
            CohortDetails(self, estimator, quantity),
            self._means(estimator, quantity, risk),
            None,
            self._rows(quantity),
            curve=risk and self.roles.target.measure is Measure.RISK,
            grain=Grain(estimator.grain(quantity.step), estimator.topped(quantity))
            if risk
            else None,
            doubt=edges.sizes(self.options.doubt),
            rereads=False,
        )
        if estimator is self.plain or self.plain is None:
            return found
        other = self.solved(quantity, True)
        return replace(
            found,
            reference=other.means,
            reference_grain=other.grain,
            reference_details=other.details,
        )


def details_of(e: Answer) -> CohortDetails:
    details = e._solved.details
    assert isinstance(details, CohortDetails)
    return details
