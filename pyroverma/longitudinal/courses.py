"""One policy by one route, with the models that it needs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from pyroverma.graph.timeline import members
from pyroverma.longitudinal.assignments import Assigner
from pyroverma.longitudinal.nuisances import Lesson, Model, Response
from pyroverma.longitudinal.routes import Route, Router


@dataclass(frozen=True, eq=False)
class Course:
    """`models` are keyed by their response, and a treatment's by its name."""

    route: Route
    models: Mapping[Response | str, Model]

    @staticmethod
    def of(route: Route, router: Router, assigner: Assigner, settable: int) -> Course:
        """`settable` are the vertices that any policy sets. A treatment is modelled at them all,
        so that policies which set it at different visits share one model.
        """
        for stage in route.stages:
            assigner.prepare(stage.settings)
        return Course(
            route, _treatments(route, router, assigner, settable) | _endings(route, router)
        )


def _treatments(
    route: Route, router: Router, assigner: Assigner, settable: int
) -> dict[Response | str, Model]:
    timeline, made = router.timeline, defaultdict[str, dict[int, Lesson]](dict)
    for stage in route.stages:
        for setting, inputs in zip(stage.settings, stage.causes):
            name = timeline.vertices[i := setting.vertex].variable
            shift = None if assigner.sets.variables[name].column.discrete else setting
            made[name][i] = Lesson(stage.step, inputs, i, shift, assigner.hints(setting, inputs))
    found: dict[Response | str, Model] = {}
    for name, lessons in made.items():
        discrete = assigner.sets.variables[name].column.discrete
        for i in members(timeline.series[name] & settable if discrete else 0):
            if i not in lessons and timeline.steps[i] < router.visits:
                lessons[i] = Lesson(timeline.steps[i], router.blanket(i, route.kept), i)
        response = Response.TREATMENT if discrete else Response.SHIFT
        found[name] = Model(response, name, tuple(lessons[i] for i in sorted(lessons)))
    return found


def _endings(route: Route, router: Router) -> dict[Response | str, Model]:
    roles, lessons = router.roles, defaultdict[tuple[Response, str], list[Lesson]](list)
    for stage in route.stages:
        if (closing := stage.closing) is None:
            continue
        for name, inputs in zip(router.held, closing.losses):
            response = Response.FOLLOWED if name == roles.lost else Response.SPARED
            lessons[response, name].append(Lesson(stage.step, inputs))
        lessons[Response.RETURNS, roles.lost].append(Lesson(stage.step, stage.known))
        for response, ending in (
            (Response.COMPETING, roles.competing),
            (Response.EVENT, roles.event),
        ):
            if ending and ending not in router.held:
                lessons[response, ending].append(Lesson(stage.step, closing.outcome))
        if closing.reward is not None:
            name = router.timeline.vertices[closing.reward].variable
            lessons[Response.OUTCOME, name].append(
                Lesson(stage.step, closing.outcome, closing.reward)
            )
    return {key[0]: Model(*key, tuple(each)) for key, each in lessons.items()}
