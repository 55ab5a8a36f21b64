"""A policy's rules, applied to those at risk."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyroverma.ask import rules
from pyroverma.graph.timeline import Timeline
from pyroverma.longitudinal.features import Overrides
from pyroverma.longitudinal.policy_settings import Known, Setting
from pyroverma.longitudinal.risk_sets import RiskSets
from pyroverma.longitudinal.variables import Variable


class World(NamedTuple):
    """One way in which a stage's treatments may be assigned, and each person's chance of it."""

    chance: float | np.ndarray
    given: Overrides


@dataclass(frozen=True, eq=False)
class Hints:
    """What a rule would say of each person. Those who chose the treatments may well have used the
    same thresholds, and a smooth model that missed them would give wild weights.
    """

    lines: tuple[np.ndarray, ...]


class Assigner:
    """Calls each rule once for each thing that it is asked."""

    def __init__(self, sets: RiskSets, timeline: Timeline) -> None:
        self.sets, self.timeline = sets, timeline
        self._answers: dict[Hashable, tuple[Setting, dict[int, np.ndarray]]] = {}
        self._hints: dict[Hashable, Hints] = {}

    def variable(self, i: int) -> Variable:
        return self.sets.variables[self.timeline.vertices[i].variable]

    def observed(self, i: int, step: int | None = None) -> np.ndarray:
        at = self.timeline.steps[i] if step is None else step
        return self.sets.values(self.timeline.vertices[i], at)

    def _rows(self, setting: Setting, given: Overrides) -> pd.DataFrame:
        step = self.timeline.steps[setting.vertex]
        count, columns = len(self.sets.visits[step]), {}
        for name, source in setting.sources:
            if isinstance(source, Known):
                values = np.full(count, np.nan if source.value is None else source.value)
                known = self.sets.variables.get(source.variable or "")
                columns[name] = known.shown(values.astype(float)) if known else values
            else:
                own = given[source] if source in given else self.observed(source, step)
                columns[name] = self.variable(source).shown(np.broadcast_to(own, count) + 0.0)
        return pd.DataFrame(columns, pd.RangeIndex(count), copy=False)

    def _answer(self, setting: Setting, given: Overrides) -> dict[int, np.ndarray]:
        """The chance of each level; or for a continuous treatment, its dose under the key 0."""
        assert setting.rule is not None
        read = {i: value for i, value in given.items() if setting.reads >> i & 1}
        # A dose among them is itself an answer that is kept, so its identity lasts.
        values = tuple((i, v if np.isscalar(v) else id(v)) for i, v in read.items())
        key = setting.vertex, id(setting.rule), setting.sources, values
        if key not in self._answers:
            column, rows = self.variable(setting.vertex).column, self._rows(setting, read)
            who = f"The rule for {self.timeline.name(setting.vertex)}"
            answer = (
                rules.chances(setting.rule, rows, who, column.level)
                if column.discrete
                else {0: rules.values(setting.rule, rows, who)}
            )
            self._answers[key] = setting, answer
        return self._answers[key][1]

    def doses(self, setting: Setting) -> np.ndarray:
        return self._answer(setting, {})[0]

    def worlds(self, settings: Sequence[Setting]) -> list[World]:
        found = [World(1.0, {})]
        for setting in settings:
            i = setting.vertex
            if setting.level is not None:
                found = [World(p, {**given, i: setting.level}) for p, given in found]
            elif not self.variable(i).column.discrete:
                found = [World(p, {**given, i: self.doses(setting)}) for p, given in found]
            else:
                found = [
                    World(chance, {**given, i: level})
                    for p, given in found
                    for level, q in self._answer(setting, given).items()
                    if (chance := p * q).any()
                ]
        return found

    def agreement(self, setting: Setting, natural: int | None = None) -> np.ndarray:
        """The chance that the policy does as was done, were that the `natural` value, or else had
        the natural value been what was done. Everyone counts as following a shift of a dose.
        """
        done = self.observed(setting.vertex)
        if setting.level is not None:
            return (done == setting.level).astype(float)
        if not self.variable(setting.vertex).column.discrete:
            return np.ones(len(done))
        answer = self._answer(setting, {} if natural is None else {setting.vertex: natural})
        return sum((p * (done == level) for level, p in answer.items()), np.zeros(len(done)))

    def hints(self, setting: Setting, inputs: int) -> Hints | None:
        """For a model of the treatment on some `inputs`. Rules that say the same share one."""
        i, rule, size = setting.vertex, setting.observed, self.variable(setting.vertex).column.size
        if rule is None or rule.reads & ~(inputs | 1 << i) or (rule.natural and size != 2):
            return None
        nobody = np.zeros(len(self.observed(i)))
        answers = [self._answer(rule, {i: level}) for level in range(1 + rule.natural)]
        lines = tuple(answer.get(level, nobody) for answer in answers for level in range(1, size))
        return self._hints.setdefault((i, *(hash(line.tobytes()) for line in lines)), Hints(lines))

    def prepare(self, settings: Sequence[Setting]) -> None:
        """Ask all that a stage will need, so that users' rules are called on one thread."""
        self.worlds(settings)
        for setting in settings:
            levels = range(self.variable(setting.vertex).column.size * setting.natural)
            for natural in (None, *levels):
                self.agreement(setting, natural)
