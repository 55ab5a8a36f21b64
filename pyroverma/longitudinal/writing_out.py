"""A cohort and its graph over visits, written out as a wide table and a plain graph."""

import numpy as np
import pandas as pd

from pyroverma.admg import ADMG
from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort.endings import Ending
from pyroverma.graph.timeline import Timeline, members
from pyroverma.longitudinal.roles import Roles


def written_out(
    timeline: Timeline, roles: Roles, cohort: Cohort, visits: int
) -> tuple[ADMG, pd.DataFrame, tuple[str, ...]]:
    """The graph without its baseline covariates, the table, and the losses.

    Those who do not come back are lost at a vertex of their own, before the visit's measurements.
    """
    wide, unused = cohort.to_wide(), {c.variable for c in roles.covariates if not c.repeats}
    kept, losses, gates = dict[int, str](), [], dict[int, str]()
    for step in range(visits):
        if step and (left := _marks(cohort, Ending.LEFT, step - 1)).any():
            gates[step] = name = f"absent at {cohort.numbers[step]}"
            wide[name] = np.where(_reached(cohort, step) | left, left, np.nan)
            losses.append(name)
        name = f"{roles.lost}{cohort.numbers[step]}"
        if (lost := _marks(cohort, Ending.LOST, step)).any():
            wide[name] = np.where(_reached(cohort, step), lost, np.nan)
            losses.append(name)
    for vertex, i in timeline.index.items():
        wanted = timeline.name(i) in losses or vertex.variable not in (*unused, roles.lost)
        if wanted and timeline.steps[i] < visits:
            kept[i] = timeline.name(i)
    arrows, arcs = (
        [(kept[j], kept[i]) for i in kept for j in members(ends[i]) if j in kept]
        for ends in (timeline.parents, timeline.siblings)
    )
    for step, gate in gates.items():
        for i, name in kept.items():
            arrows.append((name, gate) if timeline.steps[i] < step else (gate, name))
    return ADMG([*kept.values(), *gates.values()], arrows, arcs), wide, tuple(losses)


def _reached(cohort: Cohort, step: int) -> np.ndarray:
    return np.bincount(cohort.person[cohort.step == step], minlength=cohort.n) > 0


def _marks(cohort: Cohort, ending: Ending, step: int) -> np.ndarray:
    rows = (cohort.step == step) & (cohort.ending == ending)
    return np.bincount(cohort.person[rows], minlength=cohort.n) > 0
