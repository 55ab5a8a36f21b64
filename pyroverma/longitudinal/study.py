"""One question on one block of people: read, plan, fit, and pass forward and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch

from pyroverma.ask.options import Options
from pyroverma.ask.policies import Arm
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError
from pyroverma.graph.template import Template
from pyroverma.graph.timeline import mask_of
from pyroverma.longitudinal import doubted
from pyroverma.longitudinal.assignments import Assigner
from pyroverma.longitudinal.backward import Backward, VisitFits
from pyroverma.longitudinal.blanks import complete
from pyroverma.longitudinal.courses import Course
from pyroverma.longitudinal.features import Featurer
from pyroverma.longitudinal.followers import followers, stray_doses
from pyroverma.longitudinal.forward import Weights, weigh
from pyroverma.longitudinal.moments import Constant, Forgetting, Moment, direct_effect
from pyroverma.longitudinal.nuisances import Nuisances
from pyroverma.longitudinal.ordering import carried_results, timeline_of
from pyroverma.longitudinal.policy_settings import settings_of, shifted
from pyroverma.longitudinal.risk_sets import risk_sets
from pyroverma.longitudinal.roles import Measure, Target, assign_roles, term_of
from pyroverma.longitudinal.routes import NotSequential, Route, Router
from pyroverma.longitudinal.tallies import Curve, Reading, Sums, Tally
from pyroverma.longitudinal.threads import Mapper
from pyroverma.longitudinal.variables import described, read_variables, remarks
from pyroverma.progress import track
from pyroverma.solve.weights import WeightSums


@dataclass(frozen=True, eq=False)
class Request:
    """A call, before any row is read."""

    template: Template | None
    treatments: tuple[str, ...]
    outcomes: tuple[str, ...]
    arms: tuple[Arm, ...]
    options: Options

    @property
    def frees(self) -> bool:
        return self.options.method != "g-formula" and self.options.constraints != ()

    @property
    def forgets(self) -> bool:
        return self.frees and self.options.constraints != "verma"


class Study:
    """It keeps its models, so that a further question about the same policies costs one pass."""

    def __init__(self, cohort: Cohort, request: Request) -> None:
        self.cohort, self.request, options = cohort, request, request.options
        self.roles = roles = assign_roles(
            request.template, cohort, request.treatments, request.outcomes, options
        )
        variables, self._notices = read_variables(
            cohort, roles, options, shifted(request.arms, cohort.numbers)
        )
        self.completed = complete(variables, cohort, roles, options)
        self.sets = sets = risk_sets(cohort, self.completed, roles, options)
        if roles.target.steps[0] >= len(sets.visits):
            raise DataError(
                f"No one's outcome is known after visit {cohort.visits[len(sets.visits) - 1]}."
            )
        self.timeline = timeline_of(roles, variables, cohort.numbers, options)
        self.settings = [
            settings_of(arm, self.timeline, variables, roles, cohort.visits) for arm in request.arms
        ]
        losses = bool(cohort.at_risk().lost.any())
        eliminated = [roles.competing] if roles.competing and options.effect == "direct" else []
        held = (*[roles.lost] * losses, *eliminated)
        carried = carried_results(variables, self.timeline)
        self.router = Router(self.timeline, roles, held, len(sets.visits), carried)
        self.assigner = Assigner(sets, self.timeline)
        featurer = Featurer(sets, self.timeline, self._depth())
        self.nuisances = Nuisances(featurer, self.assigner, options)
        self._settable = mask_of(i for settings in self.settings for i in settings)
        self._weights: dict[Course, list[Weights]] = {}

    def _depth(self) -> int:
        """How far back the graph or a rule looks by name."""
        steps, vertices = self.timeline.steps, self.timeline.vertices
        lags = (
            steps[i] - steps[source]
            for settings in self.settings
            for i, setting in settings.items()
            for _, source in setting.sources
            if isinstance(source, int) and vertices[source].step is not None
        )
        return max(self.roles.template.depth, self.request.options.memory or 0, *lags)

    def _course(self, route: Route, router: Router) -> Course:
        return Course.of(route, router, self.assigner, self._settable)

    def _courses(self, target: Target, router: Router) -> list[Course]:
        found, request = [], self.request
        for settings in self.settings:
            try:
                route = router.route(settings, target, request.frees, request.forgets)
            except NotSequential:  # a treatment that is left alone may open a path
                route = router.route(settings, target, False, request.forgets)
            found.append(self._course(route, router))
        return found

    @cached_property
    def courses(self) -> list[Course]:
        return self._courses(self.roles.target, self.router)

    @cached_property
    def plain(self) -> list[Course] | None:
        """The g-formula's courses, where they differ and it is identified."""
        try:
            found = self._plain(self.roles.target)
        except NotSequential:
            return None
        for i, (plain, own) in enumerate(zip(found, self.courses)):
            route = own.route
            if route.stages == plain.route.stages and not (route.forgets and route.forgotten[-1]):
                found[i] = own
        return None if found == self.courses else found

    def _plain(self, target: Target) -> list[Course]:
        routes = (self.router.route(own, target, False, False) for own in self.settings)
        return [self._course(route, self.router) for route in routes]

    def weights(self, courses: Sequence[Course], each: Mapper = map) -> list[list[Weights]]:
        new = [course for course in dict.fromkeys(courses) if course not in self._weights]
        models = dict.fromkeys(model for course in new for model in course.models.values())
        list(track(each(self.nuisances, models), "Fitting models", len(models)))
        found = each(lambda course: weigh(course, self.nuisances), new)
        self._weights |= zip(new, track(found, "Weighting", len(new)))
        return [self._weights[course] for course in courses]

    def _amount(self, constant: Constant) -> np.ndarray:
        values = self.assigner.observed(constant.tail, constant.step)
        return self.assigner.variable(constant.tail).amounts(values)

    def _loads(
        self, edges: Sequence[str], each: Mapper
    ) -> tuple[dict[int, list[Constant]], list[dict[int, np.ndarray]]]:
        """The constants of each visit; and for each policy, how much more of each constant's tail
        its weights hold than the policy would give.
        """
        constants, timeline = doubted.constants_of(edges, self.router, self.cohort, self.settings)
        by_step: dict[int, list[Constant]] = {}
        for constant in constants:
            by_step.setdefault(constant.step, []).append(constant)
        fixed = [{i: s.level for i, s in own.items() if s.rule is None} for own in self.settings]
        allowing = self.courses
        if any(constant.tail not in levels for levels in fixed for constant in constants):
            allowing = self._courses(self.roles.target, replace(self.router, timeline=timeline))
        weights = self.weights([*self.courses, *allowing], each)
        closing = [
            [w.weight for w, stage in zip(own, course.route.stages) if stage.closing]
            for course, own in zip([*self.courses, *allowing], weights)
        ]
        return by_step, [
            {
                s: np.array([self._load(c, own[s], right[s], levels) for c in held])
                for s, held in by_step.items()
            }
            for own, right, levels in zip(closing, closing[len(fixed) :], fixed)
        ]

    def _load(
        self,
        constant: Constant,
        own: np.ndarray,
        right: np.ndarray,
        levels: Mapping[int, int | None],
    ) -> np.ndarray:
        """`right` are the weights in a graph with the edge, which a fixed tail can do without."""
        if constant.tail not in levels:
            return (own - right) * self._amount(constant)
        level = np.array([levels[constant.tail]], float)
        return own * (self._amount(constant) - self.assigner.variable(constant.tail).amounts(level))

    def tally(
        self, each: Mapper = map, edges: Sequence[str] | None = None, total: str | None = None
    ) -> Tally:
        """Of the outcome, with its tests; or exposed to some `edges`; or of a column's `total`."""
        target, first = self.roles.target, edges is None and total is None
        if target.measure is Measure.RISK or total:
            target = replace(target, steps=tuple(range(len(self.sets.visits))))
        courses, plain = self.courses, self.plain if edges is None else None
        if total:
            target = Target(
                self.roles.counted(term_of(total, self.cohort)), Measure.TOTAL, target.steps
            )
            courses, plain = self._courses(target, self.router), plain and self._plain(target)
        unique = list(dict.fromkeys([*courses, *(plain or ())]))
        weights = self.weights(unique, each)
        constants, loads = self._loads(self.reading.at_stake if first else edges or (), each)
        loads += [{}] * (len(unique) - len(loads))
        passes = [
            Backward(course, own, target, self.nuisances, load)
            for course, own, load in zip(unique, weights, loads)
        ]
        tests = Forgetting(self.router, courses[0].route)
        effects = self._pass_back(
            passes, constants, tests if first and self.request.frees else None, each
        )
        curves = {one.course: self._curve(one, constants) for one in passes}
        order = np.argsort(self.sets.person, kind="stable")
        for moment in (*effects.values(), *tests.moments.values()):
            moment.values = moment.values[order]
        direct = self.request.options.effect == "direct"
        return Tally(
            self.reading,
            tuple(passes[0].horizons),
            tuple(map(curves.__getitem__, courses)),
            tuple(map(curves.__getitem__, plain)) if plain else None,
            tuple(followers(own, self.assigner, target, direct) for own in self.settings),
            effects,
            tuple(constant for held in constants.values() for constant in held),
            tests.moments,
            {name: values[order] for name, values in self.sets.sampling.items()},
            self.sets.n,
        )

    def _pass_back(
        self,
        passes: Sequence[Backward],
        constants: Mapping[int, Sequence[Constant]],
        tests: Forgetting | None,
        each: Mapper,
    ) -> dict[Constant, Moment]:
        effects: dict[Constant, Moment] = {}
        for step in track(range(passes[0].horizons[-1], -1, -1), "Working back over the visits"):
            fits = VisitFits(self.nuisances, step)
            steps = list(each(partial(Backward.visit, fits=fits), passes))
            if tests:
                tests.visit(fits, steps[0])
            amounts = {
                constant.name: self._amount(constant) for constant in constants.get(step, ())
            }
            for k, constant in enumerate(constants.get(step, ())):
                exposed = (
                    i for i, one in enumerate(passes) if one.loads and one.loads[step][k].any()
                )
                if (i := next(exposed, None)) is not None:
                    route = passes[i].course.route
                    moment = direct_effect(constant, amounts, self.router, route, fits, steps[i])
                    effects |= {constant: moment} if moment else {}
        return effects

    def _curve(self, done: Backward, constants: Mapping[int, Sequence[Constant]]) -> Curve:
        sets, slopes = self.sets, dict[str, np.ndarray]()
        sums, largest = np.zeros((len(Sums._fields), len(sets.visits))), np.zeros(len(sets.visits))
        for stage, weights in zip(done.course.route.stages, done.weights):
            sums[-2:, stage.step] += weights.shortfall * sets.n, weights.noise * sets.n**2
            if stage.closing:
                weight = weights.weight * sets.sampled[sets.visits[stage.step].who]
                used = np.count_nonzero(weight)
                sums[:4, stage.step] = weight.sum(), weight @ weight, weights.effective, used
                largest[stage.step] = weights.weight.max()
        sums[4] = done.mass
        for step, found in done.slopes.items():
            padded = np.pad(found, ((0, 0), (len(done.horizons) - found.shape[1], 0)))
            slopes |= {constant.name: row for constant, row in zip(constants[step], padded)}
        scores = done.scores[:, np.argsort(sets.person, kind="stable")]
        variance = (
            np.array([((own - own.mean()) * sets.sampled).var() for own in done.scores]) * sets.n
        )
        last = torch.from_numpy(done.weights[-1].weight)
        none = torch.zeros_like(last)
        summed = WeightSums.of(last, none + 1, none, none)
        return Curve(scores, done.least, done.spare, variance, slopes, Sums(*sums), largest, summed)

    @cached_property
    def _at_stake(self) -> tuple[dict[str, str], dict[str, str]]:
        return doubted.at_stake([course.route for course in self.courses], self.router)

    @cached_property
    def reading(self) -> Reading:
        roles, variables, completed = self.roles, self.sets.variables, self.completed
        routes, outcome = [c.route for c in self.courses], variables.get(roles.target.term.variable)
        freed = (self.timeline.vertices[s.vertex].variable for r in routes for s in r.freed)
        doses = (
            notice
            for arm, settings in zip(self.request.arms, self.settings)
            for notice in stray_doses(arm.name, settings, self.assigner)
        )
        return Reading(
            roles,
            self.request.arms,
            described(variables, roles),
            dict(variables[roles.treated[0]].column.aliases) if roles.treated else {},
            outcome is None or outcome.is_switch,
            tuple(dict.fromkeys(freed)),
            any(route.forgets and route.forgotten[-1] for route in routes),
            tuple(edge for edges in self._at_stake for edge in edges.values()),
            tuple(self._at_stake[0].values()),
            completed.carried,
            int((~completed.people).sum()),
            (*completed.notes, *remarks(variables, self.router.carried)),
            (*self._notices, *completed.notices, *doses),
        )
