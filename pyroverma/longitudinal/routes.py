"""From the graph to the stages of an estimator: what each regression and each weight must see.

The graph gives two gains. A treatment that the policy cuts off from the outcome is *freed*: left
to happen as it did. And a weight is needed only given the *frontier*, the part of the past that
the rest of the functional reads, so it forgets whatever leaves the frontier.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from pyroverma.errors import NotIdentifiedError
from pyroverma.graph.timeline import Timeline, Vertex, mask_of, members
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.roles import Measure, Roles, Target


class NotSequential(NotIdentifiedError):
    """Adjusting for the past does not identify the effect. Another formula may."""

    def __init__(self, text: str, timeline: Timeline, roles: Roles) -> None:
        super().__init__(text, timeline, roles)
        self.timeline, self.roles = timeline, roles

    def __str__(self) -> str:
        return self.args[0]


@dataclass(frozen=True)
class Closing:
    """The end of a visit, with the inputs of the models for staying and for the outcome.

    `reward` is the outcome's vertex, where it is measured after the losses and is no event.
    """

    losses: tuple[int, ...]
    outcome: int
    reward: int | None


@dataclass(frozen=True)
class Stage:
    """Treatments with no measurement between them, and the regression that follows.

    `frontier` is what is needed of the past before them, and `regressors` what the regression
    reads, of that and of them. `causes` has the inputs of each treatment's own model. `reward` is
    a vertex that counts towards the target: one of the treatments, or measured just before.
    """

    step: int
    settings: tuple[Setting, ...]
    frontier: int
    regressors: int
    causes: tuple[int, ...]
    closing: Closing | None
    reward: int | None

    @property
    def known(self) -> int:
        return self.frontier | mask_of(setting.vertex for setting in self.settings)


@dataclass(frozen=True, eq=False)
class Route:
    """`freed` are the policy's settings that are not made. With `forgets`, weights are marginal."""

    stages: tuple[Stage, ...]
    freed: tuple[Setting, ...]
    forgets: bool
    kept: int

    @cached_property
    def forgotten(self) -> tuple[int, ...]:
        """For each stage, the vertices that an earlier one used and that it does without."""
        found, used = [], 0
        for stage in self.stages:
            found.append(used & ~stage.frontier)
            used |= stage.known
        return tuple(found)


@dataclass(frozen=True, eq=False)
class Router:
    """`held` are the endings that are set to 0, in their order. `visits` are those with rows.

    `carried` has each result that measures something hidden and is kept between tests, with its
    test and lag. Its edge from its own past is for that keeping alone.
    """

    timeline: Timeline
    roles: Roles
    held: tuple[str, ...]
    visits: int
    carried: Mapping[str, tuple[str, int]]

    @cached_property
    def endings(self) -> int:
        return self._series(*self.roles.endings)

    def _series(self, *names: str) -> int:
        return sum(self.timeline.series.get(name, 0) for name in names)

    def blanket(self, i: int, kept: int) -> int:
        """What a vertex depends on, of all that comes before it."""
        return self.timeline.blanket(1 << i, i, kept | 1 << i)[0] & ~self.endings

    def _aims(self, target: Target, settings: Mapping[int, Setting]) -> int:
        """The vertices whose law is wanted. A level that the policy fixes is known already."""
        natural = [name for name in self.roles.endings[1:] if name not in self.held]
        fixed = mask_of(i for i, setting in settings.items() if setting.rule is None)
        return self._series(*natural) | self._series(target.term.variable) & ~fixed

    def _fresh_results(self, settings: Mapping[int, Setting]) -> Iterator[tuple[int, int]]:
        """The results that the policy has measured anew, with their parents but the old result."""
        timeline = self.timeline
        for name, (test, lag) in self.carried.items():
            for i in members(timeline.series[name]):
                done = settings.get(timeline.index.get(Vertex(test, timeline.steps[i] - lag), -1))
                if done and done.level == 1:
                    yield i, timeline.parents[i] & ~timeline.series[name]

    def route(
        self, settings: Mapping[int, Setting], target: Target, frees: bool, forgets: bool
    ) -> Route:
        timeline, aims, held = self.timeline, self._aims(target, settings), self._series(*self.held)
        rewired = dict.fromkeys(members(self._series(self.roles.lost) | held), 0)
        for i, setting in settings.items():
            rewired[i] = setting.reads | timeline.parents[i] * setting.natural
        rewired |= dict(self._fresh_results(settings))
        matters = timeline.ancestors(aims, rewired) if frees else -1
        made = {i: setting for i, setting in settings.items() if matters >> i & 1}
        reads = mask_of(j for setting in made.values() for j in members(setting.reads))
        kept = timeline.ancestors(aims | mask_of(made) | reads | held)
        kept &= ~self._series(self.roles.lost) | held
        stages = _Sweep(self, made, target, aims, kept, mask_of(made) | held, forgets).stages()
        freed = (
            s for i, s in settings.items() if i not in made and timeline.steps[i] < self.visits
        )
        return Route(tuple(s for s in stages if s.step < self.visits), tuple(freed), forgets, kept)


@dataclass(frozen=True, eq=False)
class _Sweep:
    """From the last visit to the first, carrying the vertices that the later stages read."""

    router: Router
    settings: Mapping[int, Setting]
    target: Target
    aims: int
    kept: int
    assigned: int
    forgets: bool

    def stages(self) -> list[Stage]:
        timeline, roles = self.router.timeline, self.router.roles
        by_step: list[list[Setting]] = [[] for _ in timeline.numbers]
        for i, setting in self.settings.items():
            by_step[timeline.steps[i]].append(setting)
        spans = [0] * len(by_step)
        for i in timeline.index.values():
            spans[timeline.steps[i]] |= 1 << i
        found, needed = list[Stage](), 0
        for step in reversed(range(len(by_step))):
            losses = [
                timeline.index[Vertex(name, step)] for name in (roles.lost, *self.router.held)
            ]
            groups = self._groups(by_step[step], losses[0])
            for k in reversed(range(len(groups))):
                start = groups[k - 1][-1].vertex + 1 if k else 0
                here = spans[step] & -1 << start
                stage = self._stage(step, groups[k], needed, here, losses * (k == len(groups) - 1))
                found.append(stage)
                needed = stage.frontier | mask_of(s.vertex for s in groups[k] if s.natural)
                if stage.reward is not None and stage.reward not in self.settings:
                    needed |= 1 << stage.reward & self.aims
        return found[::-1]

    def _groups(self, settings: list[Setting], loss: int) -> list[list[Setting]]:
        """The last group closes the visit, and may be empty."""

        def adjacent(first: int, second: int) -> bool:
            return not self.kept & (1 << second) - (2 << first)

        groups: list[list[Setting]] = []
        for setting in settings:
            if groups and not setting.natural and adjacent(groups[-1][-1].vertex, setting.vertex):
                groups[-1].append(setting)
            else:
                groups.append([setting])
        return groups if groups and adjacent(groups[-1][-1].vertex, loss) else [*groups, []]

    def _blanket(self, later: int, cut: int) -> int:
        timeline = self.router.timeline
        found, joined = timeline.blanket(later, cut, self.kept)
        if confounded := joined & self.assigned:
            raise NotSequential(
                f"{timeline.name(min(members(confounded)))} shares a hidden cause with what "
                "follows it, even given the past.",
                timeline,
                self.router.roles,
            )
        return found & ~self.router.endings

    def _stage(
        self, step: int, settings: list[Setting], needed: int, here: int, losses: list[int]
    ) -> Stage:
        """`here` has the visit's vertices from the stage before on."""
        router = self.router
        cut = max(losses) + 1 if losses else settings[-1].vertex + 1
        first = settings[0].vertex if settings else cut
        ahead = self.aims & here & -1 << cut if losses else 0
        regressors = frontier = self._blanket(needed | ahead, cut)
        for setting in settings:
            frontier |= setting.reads
            frontier |= router.blanket(setting.vertex, self.kept) if setting.natural else 0
        frontier &= (1 << first) - 1
        known = frontier | mask_of(s.vertex for s in settings)

        def causes(i: int) -> int:
            own = router.blanket(i, self.kept)
            return known & (1 << i) - 1 if self.forgets and own & ~known else own

        counted = router.timeline.series.get(self.target.term.variable, 0) & here
        counted *= self.target.measure is not Measure.RISK
        early, late = (next(members(counted & side), None) for side in ((1 << cut) - 1, ahead))
        closing = None
        if losses:
            closing = Closing(tuple(map(causes, losses[1:])), self._blanket(ahead, cut), late)
        return Stage(
            step,
            tuple(settings),
            frontier,
            regressors,
            tuple(causes(s.vertex) for s in settings),
            closing,
            early,
        )
