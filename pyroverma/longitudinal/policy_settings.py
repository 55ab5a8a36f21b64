"""What a policy does at each vertex, and what its rules read there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pyroverma.ask.policies import VISIT, Arm, Rule, reference, visit_in
from pyroverma.ask.protocols import setting_at
from pyroverma.errors import DataError, GraphError, OptionError, suggest
from pyroverma.graph.template import When
from pyroverma.graph.timeline import Timeline, Vertex, mask_of
from pyroverma.longitudinal.roles import Roles
from pyroverma.longitudinal.variables import Unseen, Variable


@dataclass(frozen=True)
class Known:
    """A value that is the same for everyone: a code of `variable`, or without one a number."""

    value: Any
    variable: str | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """A treatment is given the code `level`, or else by a `rule`, whose `sources` say where each
    name that it reads comes from: a vertex, or a value that is known under the policy.
    """

    vertex: int
    level: int | None = None
    rule: Rule | None = None
    sources: tuple[tuple[str, int | Known], ...] = ()
    observed: Setting | None = None  # the same rule on the values that people really had

    @property
    def reads(self) -> int:
        return mask_of(source for _, source in self.sources if isinstance(source, int))

    @property
    def natural(self) -> bool:
        return any(source == self.vertex for _, source in self.sources)


def shifted(arms: tuple[Arm, ...], numbers: tuple[int, ...]) -> set[str]:
    """The treatments that some rule reads at their natural value, with and without their visit."""
    found = set()
    for key, rule in ((k, s) for arm in arms for k, s in arm.policy.items() if isinstance(s, Rule)):
        stem = reference(key).variable
        stems = {stem, *(stem.removesuffix(str(number)) for number in numbers)}
        if key in rule.reads or any(
            reference(name) in [(s, 0) for s in stems] for name in rule.reads
        ):
            found |= stems
    return found


@dataclass(frozen=True, eq=False)
class _Resolver:
    timeline: Timeline
    variables: Mapping[str, Variable]
    roles: Roles
    visits: Sequence[Any]
    who: str
    found: dict[int, Setting]

    def setting(self, i: int, given: Any) -> Setting:
        variable = self.variables[self.timeline.vertices[i].variable]
        if isinstance(given, Rule):
            sources = tuple((name, self.source(name, i)) for name in given.reads)
            seen = tuple((name, self.under_policy(source)) for name, source in sources)
            setting = Setting(i, None, given, seen, Setting(i, None, given, sources))
        else:
            setting = Setting(i, variable.column.level(given) if variable.column.discrete else None)
        if not variable.column.discrete and not setting.natural:
            raise DataError(
                f"{self.who} sets the continuous {variable.column.name} to a value that hardly "
                "anyone had. Shift it by a rule that reads its natural value, or group its values."
            )
        return setting

    def vertex(self, name: str, step: int) -> Vertex | Known:
        variable, lag = reference(name)
        numbers = self.timeline.numbers
        if variable == VISIT and VISIT not in self.variables:
            at = step - (lag or 0)
            own = self.visits[at] if 0 <= at < len(self.visits) else None
            return Known(None if at < 0 else own if isinstance(own, Real) else numbers[at])
        if variable not in self.variables:
            for other, known in self.variables.items():
                if known.varies and (visit := visit_in(name, other)) in numbers:
                    return Vertex(other, numbers.index(visit))
            raise GraphError(
                f"A rule reads {name!r}, which is neither in the graph nor in covariates=. "
                + suggest(variable, self.variables)
            )
        if not self.variables[variable].varies:
            return Vertex(variable)
        if lag is None:
            raise OptionError(f"A rule reads {name}, which changes. Say when, as in '{name}[t]'.")
        if lag > step:
            return Known(0 if variable in self.roles.treated else None)
        return Vertex(variable, step - lag)

    def source(self, name: str, reader: int) -> int | Known:
        vertex = self.vertex(name, self.timeline.steps[reader])
        if isinstance(vertex, Known):
            return vertex
        if self.timeline.index.get(vertex, reader + 1) > reader:
            raise GraphError(
                f"The rule for {self.timeline.name(reader)} reads {name}, which is not known by "
                "then. Read it at the visit before, or list the treatments in their order."
            )
        return self.timeline.index[vertex]

    def level(self, vertex: Vertex) -> int | None:
        setting = self.found.get(self.timeline.index.get(vertex, -1))
        return setting.level if setting else None

    def under_policy(self, source: int | Known) -> int | Known:
        """A test that the policy skips has no result, whatever the person had."""
        if isinstance(source, Known):
            return source
        name, step = vertex = self.timeline.vertices[source]
        if (level := self.level(vertex)) is not None:
            return Known(level, name)
        test = self.variables[name].test
        if test and step is not None and self.level(Vertex(test.variable, step - test.lag)) == 0:
            if test.unseen is Unseen.CARRIED and step:
                return self.under_policy(self.timeline.index[Vertex(name, step - 1)])
            return Known(None if np.isnan(test.constant) else test.constant, name)
        return source


def settings_of(
    arm: Arm,
    timeline: Timeline,
    variables: Mapping[str, Variable],
    roles: Roles,
    visits: Sequence[Any],
) -> dict[int, Setting]:
    """By vertex, in the order of time."""
    resolver = _Resolver(timeline, variables, roles, visits, f"The policy {arm.name!r}", {})
    numbers, used = timeline.numbers, set()
    policy = dict(arm.policy)
    for vertex, i in timeline.index.items():
        name, step = vertex
        terms = [term for term in roles.treatments if term.variable == name]
        if step is None:
            given = policy.get(name) if terms else None
        elif any(term.when is When.LAG or term.number == numbers[step] for term in terms):
            own = {k: s for k, s in policy.items() if k != name}
            given = setting_at(own, name, step, numbers[step])
        else:
            continue
        used |= {timeline.name(i), f"{name}[t]"}
        if given is not None:
            resolver.found[i] = resolver.setting(i, given)
    for key in policy.keys() - used:
        first, last = numbers[0], numbers[len(visits) - 1]
        raise OptionError(
            f"{resolver.who} sets {key}, which the graph or the cohort lacks. Its visits run from "
            f"{first} to {last}."
        )
    return resolver.found
