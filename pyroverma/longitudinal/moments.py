"""Sums that have mean 0 under the graph: tests of what the gains assume, and effects of edges.

Each is a product of two residuals, so it keeps its mean if either regression is right (Shah and
Peters, *The hardness of conditional independence testing and the generalised covariance measure*).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyroverma.graph.timeline import Timeline, Vertex, members
from pyroverma.longitudinal.backward import Step, VisitFits
from pyroverma.longitudinal.routes import Route, Router, Stage

_LOOK_BACK = 2  # how many of a variable's forgotten values are tested


@dataclass(eq=False)
class Moment:
    """`values` has each person's term. `least` is the variance of their sum that the hazards imply.

    `slopes` are the sum's derivatives in the constants, or for a test in its own under the key "".
    """

    values: np.ndarray
    least: float = 0.0
    slopes: dict[str, float] = field(default_factory=dict)

    def add(
        self, fits: VisitFits, lever: np.ndarray, residual: np.ndarray, spread: np.ndarray
    ) -> None:
        who = fits.visit.who
        self.values[who] += lever * residual
        self.least += float((np.square(lever * fits.nuisances.sets.sampled[who]) * spread).sum())

    def respond(self, fits: VisitFits, lever: np.ndarray, name: str, cause: np.ndarray) -> None:
        sampled = fits.nuisances.sets.sampled[fits.visit.who]
        self.slopes[name] = self.slopes.get(name, 0.0) + float(lever * sampled @ cause)


class Forgotten(NamedTuple):
    """That `response` does not depend on `cause`, `lag` visits earlier, given the frontier."""

    response: str
    cause: str
    lag: int | None
    pieces: tuple[int, int]  # which of the two's lines, where a category has several


def _dropped(timeline: Timeline, mask: int) -> Iterator[int]:
    for series in timeline.series.values():
        yield from islice(members(series & mask), _LOOK_BACK)


class Forgetting:
    """Tests that what has left the frontier says nothing of what follows."""

    def __init__(self, router: Router, route: Route) -> None:
        self.router, self.route, self.timeline = router, route, router.timeline
        self.after = dict(zip(map(id, route.stages), route.stages[1:]))
        self.moments: dict[Forgotten, Moment] = {}

    def visit(self, fits: VisitFits, steps: Sequence[Step]) -> None:
        for stage, _, _, residual, spread in steps:
            past = self._past(stage)
            if stage.closing and residual.any():
                name, seen = self.router.roles.target.term.variable, fits.visit.seen
                responses = [(name, 0, fits.step, residual * seen, spread * seen)]
                self._test(fits, past, stage.closing.outcome, "seen", responses)
            if (following := self.after.get(id(stage))) and past & ~stage.regressors:
                among = "onward" if stage.closing else "all"
                responses = list(self._states(fits, stage, following, past, among))
                self._test(fits, past, stage.regressors, among, responses)

    def _past(self, stage: Stage) -> int:
        lost = self.timeline.index[Vertex(self.router.roles.lost, stage.step)]
        cut = lost if stage.closing else stage.settings[-1].vertex + 1
        return self.route.kept & ~self.router.endings & (1 << cut) - 1

    def _states(
        self, fits: VisitFits, stage: Stage, following: Stage, past: int, among: str
    ) -> Iterator[tuple[str, int, int, np.ndarray, np.ndarray]]:
        featurer = fits.nuisances.featurer
        places = featurer.sets.places(stage.step, following.step)
        for i in members(following.frontier & ~past):
            lines = featurer.lines(vertex := self.timeline.vertices[i], following.step)
            values = np.zeros((len(lines), len(fits.visit)))
            values[:, places] = lines
            for k, residual in enumerate(fits.residuals(values, stage.regressors, among)):
                yield vertex.variable, k, self.timeline.steps[i], residual, np.zeros(1)

    def _test(
        self,
        fits: VisitFits,
        past: int,
        given: int,
        among: str,
        responses: Sequence[tuple[str, int, int, np.ndarray, np.ndarray]],
    ) -> None:
        featurer = fits.nuisances.featurer
        vertices = [self.timeline.vertices[i] for i in _dropped(self.timeline, past & ~given)]
        causes = [(v, *line) for v in vertices for line in enumerate(featurer.lines(v, fits.step))]
        if not causes or not responses:
            return
        levers = fits.residuals(np.array([line for *_, line in causes]), given, among)
        for (vertex, piece, line), lever in zip(causes, levers):
            for name, own, step, residual, spread in responses:
                lag = None if vertex.step is None else step - vertex.step
                key = Forgotten(name, vertex.variable, lag, (own, piece))
                if key not in self.moments:
                    self.moments[key] = Moment(np.zeros(featurer.sets.n))
                self.moments[key].add(fits, lever, residual, spread)
                if name == self.router.roles.target.term.variable and among == "seen":
                    self.moments[key].respond(fits, lever * fits.visit.seen, "", line)


class Constant(NamedTuple):
    """One doubted arrow, from the vertex `tail` into the outcome of a visit.

    Where every policy sets the tail, it is `assigned`, and the arrow cannot bias the g-formula.
    """

    edge: str
    name: str
    tail: int
    step: int
    assigned: bool


def direct_effect(
    constant: Constant,
    amounts: Mapping[str, np.ndarray],
    router: Router,
    route: Route,
    fits: VisitFits,
    steps: Sequence[Step],
) -> Moment | None:
    """A sum that grows with the constant, if the data have one. `amounts` has the value of the
    tail of each of the visit's constants.

    Either the outcome is independent of the tail given its frontier, or it is so once the later
    treatments of the visit are fixed: a Verma constraint.
    """
    timeline, last, tail = router.timeline, steps[-1], constant.tail
    assert last.stage.closing is not None
    own, seen = amounts[constant.name][None], fits.visit.seen
    unkept = timeline.ancestors(1 << tail) & ~route.kept & ~timeline.hidden
    if any(timeline.siblings[i] for i in members(unkept)):
        return None
    if not last.stage.closing.outcome >> tail & 1:
        lever = fits.residuals(own, last.stage.closing.outcome, "seen")[0] * seen
        residual, spread = last.residual, last.spread
    elif timeline.steps[tail] == fits.step and not timeline.siblings[tail]:
        later = [s for s in steps if s.stage.closing or s.stage.settings[0].vertex > tail]
        if any(s.vertex < tail for s in later[0].stage.settings):
            return None
        outcome, ratio = later[0].value, np.ones(len(seen))
        for step in later:
            ratio = ratio * step.weights.ratio
            outcome = outcome + ratio * step.residual
        before = router.blanket(tail, route.kept)
        lever, residual = fits.residuals(np.vstack([own, outcome]), before, "all")
        spread = ratio**2 * last.spread
    else:
        return None
    moment = Moment(np.zeros(fits.nuisances.sets.n))
    moment.add(fits, lever, residual, spread)
    for name, cause in amounts.items():
        moment.respond(fits, lever, name, cause)
    return moment
