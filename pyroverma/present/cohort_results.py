"""What `estimate` returns for a `Cohort`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyroverma.ask.options import Scale
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError, OptionError, listing, suggest
from pyroverma.graph.template import Template
from pyroverma.longitudinal.quantities import Quantity
from pyroverma.longitudinal.roles import Measure
from pyroverma.present import cohort_display, cohort_export, display, export, wording
from pyroverma.present.answer import correlation, derived
from pyroverma.present.best import Best, prices
from pyroverma.present.clock import spaced
from pyroverma.present.cohort_details import Analysed, CohortDetails, details_of
from pyroverma.present.results import Estimate, Estimates, key_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VISITS_SHOWN = 6


class Entry(NamedTuple):
    """One estimate, not yet made. `named` says that its arms are part of its key."""

    analysed: Analysed
    places: tuple[int, ...]
    quantity: Quantity
    scale: str = "difference"
    plain: bool = False
    named: bool = False

    @property
    def method(self) -> str:
        return "verma" if self.analysed.runner.request.frees and not self.plain else "g-formula"

    def key(self, by_outcome: bool, by_method: bool) -> Any:
        arms = (self.analysed.tally.reading.arms[i].label for i in self.places * self.named)
        outcome = [self.analysed.name(self.quantity)] * by_outcome
        return key_of(*self.analysed.subgroup.values(), *arms, *outcome, *[self.method] * by_method)

    @property
    def defined(self) -> bool:
        if self.scale == "difference":
            return True
        solved = self.analysed.solved(self.quantity, self.plain)
        return not solved.curve or solved.defines(self.places, self.scale)

    def make(self) -> CohortEstimate:
        solved = self.analysed.solved(self.quantity, self.plain)
        return CohortEstimate(
            **self.analysed.shared,
            **self.analysed.up_to(self.quantity.step),
            **derived(solved, self.places, self.scale, self.analysed.tally.n),
            reference=None if solved.reference is None else "g-formula",
            method=self.method,
            outcome=solved.means.outcome,
        )


class _Made(Mapping[Hashable, "CohortEstimate"]):
    """A hundred visits by a dozen policies are many, so each is made when it is first read."""

    def __init__(self, entries: Mapping[Hashable, Entry]) -> None:
        self.entries, self._made = entries, dict[Hashable, CohortEstimate]()

    def __getitem__(self, key: Hashable) -> CohortEstimate:
        if key not in self._made:
            self._made[key] = self.entries[key].make()
        return self._made[key]

    def __contains__(self, key: object) -> bool:
        return key in self.entries

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


@dataclass(frozen=True, eq=False, repr=False)
class CohortEstimate(Estimate):
    """An `Estimate` at one visit of a cohort."""

    @property
    def _details(self) -> CohortDetails:
        return details_of(self)

    @property
    def _whole(self) -> CohortEstimates:
        details = self._details
        plain = self.method == "g-formula" and details.analysed.plain is not None
        entry = Entry(details.analysed, self._places, details.quantity, self.scale, plain)
        return CohortEstimates({(): entry}, grouped=False)

    @property
    def visit(self) -> Any:
        return self.cohort.visits[self._details.quantity.step]

    @property
    def cohort(self) -> Cohort:
        """The people of its subgroup."""
        return self._details.analysed.cohort

    @property
    def template(self) -> Template:
        """The graph, as it was written over visits."""
        return self._details.analysed.template

    def at(self, visit: Any) -> CohortEstimate:
        """The same arm or contrast, at another visit."""
        return self._whole.at(visit)

    def restricted_mean(self, visit: Any = None) -> CohortEstimate:
        """As `CohortEstimates.restricted_mean`."""
        return self._whole.restricted_mean(visit)

    def uses(self, column: str, visit: Any = None) -> CohortEstimate:
        """As `CohortEstimates.uses`."""
        return self._whole.uses(column, visit)

    def to_dict(self) -> dict[str, Any]:
        more = cohort_export.placed(self) | cohort_export.followed(self, self.visits())
        return super().to_dict() | more

    def to_csv(self, path: export.Target = None) -> str:
        return self._whole.to_csv(path)

    def to_latex(self, path: export.Target = None) -> str:
        return self._whole.to_latex(path)

    def methods(self) -> str:
        return cohort_display.methods(self, self._details.analysed)

    def summary(self, spelt_out: bool = True) -> str:
        return cohort_display.summary(self, spelt_out)

    __repr__ = __str__ = summary


class CohortEstimates(Estimates):
    """`Estimates` over the visits of a cohort.

    `by_method` and `grouped` say that the estimator and the subgroup are parts of each key.
    """

    def __init__(
        self,
        entries: Mapping[Hashable, Entry],
        refused: Mapping[Hashable, str] | None = None,
        by_method: bool = False,
        grouped: bool = True,
    ) -> None:
        self._entries, self.refused = dict(entries), dict(refused or {})
        self._estimates = _Made(self._entries)  # type: ignore[assignment]
        self._by_method, self._grouped = by_method, grouped

    @staticmethod
    def of(
        entries: list[Entry], refused: Mapping[Hashable, str], by_outcome: bool, by_method: bool
    ) -> CohortEstimates:
        """Without the ratios that are undefined."""
        found = {entry.key(by_outcome, by_method): entry for entry in entries if entry.defined}
        if not found:
            raise DataError(wording.undefined_ratio(entries[0].scale))
        result = CohortEstimates(found, refused, by_method)
        result[next(reversed(found))]  # so that a wrong name or doubt is refused now
        return result

    def _anew(self, entries: list[Entry], by_outcome: bool) -> Any:
        if by_outcome or len(set(entries)) > 1 or entries[0].named or self._by_method:
            return CohortEstimates.of(entries, self.refused, by_outcome, self._by_method)
        if not entries[0].defined:
            name = entries[0].analysed.name(entries[0].quantity)
            raise DataError(wording.undefined_ratio(entries[0].scale, [name]))
        if self._grouped and entries[0].analysed.subgroup:
            return CohortEstimates.of(entries, self.refused, False, False)
        return entries[0].make()

    def _part(self, keys: Mapping[Hashable, Hashable]) -> CohortEstimates:
        """Some entries under shorter keys. What all of them share no longer names them."""
        entries = {new: self._entries[old] for old, new in keys.items()}
        named, methods, groups = (
            len({part(entry) for entry in entries.values()}) > 1
            for part in (lambda e: e.places, lambda e: e.plain, lambda e: e.analysed)
        )
        entries = {
            key: entry._replace(named=entry.named and named) for key, entry in entries.items()
        }
        return CohortEstimates(entries, None, self._by_method and methods, groups)

    def __getitem__(self, label: Any) -> Any:
        if label in self._entries:
            return self._estimates[label]
        keys = self._matching(label)
        whole = next((old for old, new in keys.items() if new == ()), None)
        return self._part(keys) if whole is None else self._estimates[whole]

    @cached_property
    def covariance(self) -> pd.DataFrame | None:  # type: ignore[override]
        """The joint covariance. None where clusters span subgroups, or a doubt is allowed for."""
        entries, estimates = list(self._entries.values()), list(self.values())
        if self._analysed.options.cluster and len({entry.analysed for entry in entries}) > 1:
            return None
        found = np.zeros((len(entries), len(entries)))
        for group in dict.fromkeys(entry.analysed for entry in entries):
            own = [i for i, entry in enumerate(entries) if entry.analysed is group]
            if (linked := correlation([estimates[i] for i in own])) is None:
                return None
            se = np.array([estimates[i].se for i in own])
            found[np.ix_(own, own)] = linked * np.outer(se, se)
        return pd.DataFrame(found, self.names(), self.names())

    @property
    def _analysed(self) -> Analysed:
        return next(iter(self._entries.values())).analysed

    @property
    def cohort(self) -> Cohort:
        return self._analysed.whole

    @property
    def template(self) -> Template:
        """The graph, as it was written over visits."""
        return self._analysed.template

    @property
    def _steps(self) -> list[int]:
        return sorted({entry.quantity.step for entry in self._entries.values()})

    def _step(self, visit: Any) -> int:
        visits = self._analysed.cohort.visits
        if visit is None:
            return self._steps[-1]
        reached = sorted({s for e in self._entries.values() for s in e.analysed.tally.horizons})
        for step in reached:
            if not isinstance(visit, bool) and str(visit) in (
                str(visits[step]),
                f"{visits[step]}.0",
            ):
                return step
        span = listing((visits[s] for s in reached), 4)
        span = f"{visits[reached[0]]} to {visits[reached[-1]]}" if len(reached) > 4 else span
        raise OptionError(f"No estimate is at visit {visit!r}. The visits are {span}.")

    def _about(self, visit: Any, quantity: Quantity | None = None) -> list[Entry]:
        """One entry for each arm or contrast, at a visit. By default its quantity stays."""
        step = self._step(visit)
        each = (e for e in self._entries.values() if step in e.analysed.tally.horizons)
        moved = (e._replace(quantity=replace(quantity or e.quantity, step=step)) for e in each)
        return list(dict.fromkeys(moved))

    def at(self, visit: Any) -> Any:
        """The risk by the end of a visit: an `Estimate`, or `Estimates` by whatever else varies."""
        return self._anew(self._about(visit), False)

    def restricted_mean(self, visit: Any = None) -> Any:
        """The expected number of visits completed with no event, up to and including `visit`.

        It is the sum of one less each risk, so a competing event does not end the count.
        """
        if self._analysed.roles.target.measure is not Measure.RISK:
            raise OptionError("A restricted mean needs the risk of an event: a Cohort with event=.")
        return self._anew(self._about(visit, Quantity(0, lasting=True)), False)

    def uses(self, column: str, visit: Any = None) -> Any:
        """A column's expected total while at risk, as in `.uses("test[t]")`, up to a visit."""
        return self._anew(self._about(visit, Quantity(0, 0.0, costs=((column, 1.0),))), False)

    def best(
        self, visit: Any = None, costs: Mapping[str, float] | None = None, lowest: bool = True
    ) -> Best:
        """The policy with the least risk plus costs, and those that may be as good.

        :param costs: what each unit of a column costs, up to the visit, on the outcome's scale.
        :param lowest: if false, the policy with the highest outcome less its costs.
        """
        entries = self._about(visit, Quantity(0, costs=prices(costs, lowest)))
        entries = [entry for entry in entries if entry.plain == entries[-1].plain]
        if not self._analysed.options.policies or len(entries[0].places) > 1:
            raise OptionError("best chooses among the policies that are given in policies=.")
        if len({entry.analysed for entry in entries}) > 1:
            raise OptionError(
                f"best is for one subgroup. Pick it first, as with "
                f".within({next(iter(entries[0].analysed.subgroup.values()))!r})."
            )
        return Best([entry.make() for entry in entries], lowest)

    def within(self, *values: Any) -> CohortEstimates:
        """The estimates of one subgroup of `by=`."""
        groups = {tuple(e.analysed.subgroup.values()) for e in self._entries.values()}
        if values not in groups or not self._grouped:
            raise OptionError(f"No subgroup is {listing(values)}. {suggest(values, groups)}")
        keys = (
            k for k, e in self._entries.items() if tuple(e.analysed.subgroup.values()) == values
        )
        return self._part(
            {k: key_of(*(k if isinstance(k, tuple) else [k])[len(values) :]) for k in keys}
        )

    def contrast(self, first: Any, second: Any, scale: Scale = "difference") -> Any:
        """One policy against another: an `Estimate`, or `Estimates` by whatever else varies."""
        places = self._places(first, second, scale, self._analysed.options.policies)
        entries = [
            entry._replace(places=places, scale=scale, named=False)
            for entry in self._entries.values()
        ]
        return self._anew(list(dict.fromkeys(entries)), len(self._steps) > 1)

    def _earlier(self) -> dict[str, CohortEstimates]:
        """At a few visits before the last, by their names."""
        steps, clock = self._steps, self._analysed.clock
        when = clock.end if self.is_curve else clock.visit
        chosen = (steps[k - 1] for k in spaced(len(steps), _MOST_VISITS_SHOWN)[:-1])
        return {
            when(step): CohortEstimates(
                {k: e for k, e in self._entries.items() if e.quantity.step == step}
            )
            for step in chosen
        }

    def _last(self) -> CohortEstimates:
        """At each subgroup's last visit."""
        last = {e.analysed: e.quantity.step for e in self._entries.values()}
        entries = {k: e for k, e in self._entries.items() if e.quantity.step == last[e.analysed]}
        return CohortEstimates(entries, self.refused, self._by_method, self._grouped)

    def sensitivity(self, edge: str, sizes: Any = None, null: float | None = None) -> Any:
        """As `Estimate.sensitivity`, at the last visit."""
        return Estimates.sensitivity(self._last(), edge, sizes, null)

    def visits(self) -> pd.DataFrame:
        """For each policy and visit: how many are `following` it and their `crude` risk; and how
        many the estimator `used`, with their weights and their effective number.
        """
        tables = [
            e.visits().assign(**e.subgroup) for e in display.distinct(self._last()).values()
            if e.method == list(self._entries.values())[-1].method
        ]  # fmt: skip
        return pd.concat(tables).drop_duplicates().reset_index(drop=True)

    def balance(self) -> pd.DataFrame:
        return list(self._last().values())[-1].balance()

    def methods(self) -> str:
        return list(self._last().values())[-1].methods()

    @property
    def is_curve(self) -> bool:
        return len(self._steps) > 1 and self._analysed.roles.target.measure is Measure.RISK

    def to_dict(self) -> dict[str, Any]:
        found = super().to_dict()
        for one, e in zip(found["estimates"].values(), self.values()):
            one |= cohort_export.placed(e)
        return found | cohort_export.followed(next(iter(self.values())), self.visits())

    def to_csv(self, path: export.Target = None) -> str:
        return export.as_csv(self, path, cohort_export.columns(self))

    def to_latex(self, path: export.Target = None) -> str:
        return cohort_export.as_latex(self, path)

    def plot(self) -> Figure:
        """Each arm's curve above its numbers at risk. At a single visit, a forest plot."""
        from pyroverma.present.report_curves import plot_risks

        if len(self._steps) == 1:
            return super().plot()
        last = list(self._last().values())
        return plot_risks([e for e in last if e.method == last[-1].method])

    def summary(self, spelt_out: bool = True) -> str:
        return cohort_display.table(self._last(), self._earlier(), self.refused, spelt_out)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return cohort_display.html_table(self._last(), self._earlier(), self.refused)
