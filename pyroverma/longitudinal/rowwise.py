"""Tables with a row for each person and visit, and the balance that the weights achieve."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyroverma.graph.timeline import Vertex
from pyroverma.longitudinal.nuisances import Response
from pyroverma.longitudinal.study import Study


def _by_row(study: Study, columns: dict[str, dict[int, np.ndarray]]) -> pd.DataFrame:
    """`columns` have each visit's values. The rows are indexed by person and visit."""
    sets, cohort = study.sets, study.cohort
    rows = np.concatenate([visit.rows for visit in sets.visits])
    found = {
        name: np.concatenate(
            [np.broadcast_to(own.get(s, np.nan), len(visit)) for s, visit in enumerate(sets.visits)]
        )
        for name, own in columns.items()
    }
    who = cohort.people[cohort.id].to_numpy()[cohort.person[rows]]
    when = pd.Index(cohort.visits).take(cohort.step[rows])
    index = pd.MultiIndex.from_arrays([who, when], names=[cohort.id, "visit"])
    return pd.DataFrame(found, index).iloc[np.lexsort((cohort.step[rows], cohort.person[rows]))]


def _closing(study: Study, place: int) -> dict[int, np.ndarray]:
    course = study.courses[place]
    pairs = zip(course.route.stages, study.weights([course])[0])
    return {stage.step: weights.weight for stage, weights in pairs if stage.closing}


def weights(study: Study) -> pd.DataFrame:
    """Each policy's weight at the end of each visit."""
    arms = enumerate(study.request.arms)
    return _by_row(study, {str(arm.name): _closing(study, place) for place, arm in arms})


def chances(study: Study) -> pd.DataFrame:
    """The fitted chance of each discrete treatment that was given, and of not being lost."""
    found = {}
    for model in (model for course in study.courses for model in course.models.values()):
        if model.response is Response.FOLLOWED:
            found[f"not {model.variable}"] = study.nuisances(model)
        elif model.response is Response.TREATMENT:
            given = {s.step: study.assigner.observed(s.vertex).astype(int) for s in model.lessons}
            found[model.variable] = {
                step: np.take_along_axis(fitted, given[step][None], 0)[0]
                for step, fitted in study.nuisances(model).items()
            }
    return _by_row(study, found)


def _first_values(study: Study) -> Iterator[tuple[str, np.ndarray]]:
    """Of all that is known before the first treatment."""
    timeline, first = study.timeline, min(i for own in study.settings for i in own)
    for vertex in (v for v, i in timeline.index.items() if i < first and not v.step):
        if (variable := study.sets.variables.get(vertex.variable)) is not None:
            values = study.sets.values(Vertex(*vertex), 0)
            if variable.column.discrete and not variable.is_switch:
                for code, label in enumerate(variable.column.labels or ()):
                    yield f"{vertex.variable} = {label}", 1.0 * (values == code)
            else:
                yield vertex.variable, variable.amounts(values)


def balance(study: Study, places: Sequence[int]) -> pd.DataFrame:
    """At the first visit: one policy's followers against another's, or against everyone."""
    rows, sampled = [], study.sets.visits[0].weight
    after = [_closing(study, place)[0] * sampled for place in places]
    after += [sampled] * (2 - len(after))
    before = [sampled * (weight > 0) for weight in after]
    for name, values in _first_values(study) if any(study.settings) else ():
        with np.errstate(all="ignore"):
            means = [values @ weight / weight.sum() for weight in (*before, *after)]
            spreads = [(values - m) ** 2 @ w / w.sum() for m, w in zip(means, before)]
            gaps = np.array([means[0] - means[1], means[2] - means[3]]) / np.mean(spreads) ** 0.5
        rows.append(
            (", ".join(study.roles.treated), name, *np.nan_to_num(gaps, posinf=0, neginf=0))
        )
    return pd.DataFrame(rows, columns=["treatment", "covariate", "before", "after"])
