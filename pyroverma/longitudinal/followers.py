"""Who kept to a policy as it is written, and whether its doses lie within the data."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyroverma.cohort.crude import crude_risks
from pyroverma.cohort.endings import Ending
from pyroverma.errors import Notice, PositivityWarning, listing
from pyroverma.graph.timeline import Vertex
from pyroverma.longitudinal.assignments import Assigner
from pyroverma.longitudinal.policy_settings import Setting
from pyroverma.longitudinal.roles import Measure, Target
from pyroverma.longitudinal.tallies import Followers

_STRAYING = 0.01  # the share of doses that may leave the data's range, or pile up, unremarked


def keeping(settings: Mapping[int, Setting], assigner: Assigner) -> Iterator[np.ndarray]:
    """At each visit, who of those at risk has always been treated as the policy could have."""
    sets, by_step = assigner.sets, dict[int, list[Setting]]()
    for i, setting in settings.items():
        by_step.setdefault(assigner.timeline.steps[i], []).append(setting)
    kept = np.ones(sets.n, bool)
    for step, visit in enumerate(sets.visits):
        for setting in by_step.get(step, ()):
            column = assigner.variable(setting.vertex).column
            naturals = range(column.size) if setting.natural and column.discrete else [None]
            kept[visit.who] &= sum(assigner.agreement(setting, level) for level in naturals) > 0
        yield kept[visit.who]


def followers(
    settings: Mapping[int, Setting], assigner: Assigner, target: Target, direct: bool
) -> Followers:
    sets, rows = assigner.sets, []
    weight = np.zeros(len(sets.cohort.person))
    for step, (visit, kept) in enumerate(zip(sets.visits, keeping(settings, assigner))):
        sampled = kept * sets.sampled[visit.who]
        np.add.at(weight, visit.rows, sampled)
        ended = kept & np.isin(visit.ending, (Ending.EVENT, Ending.COMPETING))
        mean, seen = np.nan, sampled * visit.seen
        if target.measure is Measure.MEAN and step in target.steps and seen.any():
            name = target.term.variable
            values = sets.values(Vertex(name, step if target.term.repeats else None), step)
            mean = np.average(sets.variables[name].amounts(values), weights=seen)
        rows.append((kept.sum(), ended.sum(), mean, sampled.sum()))
    at_risk, ended, crude, total = np.array(rows).T
    if target.measure is Measure.RISK:
        crude, total = (
            crude_risks(sets.cohort, weight, direct)[: len(rows)],
            np.full(len(rows), total[0]),
        )
    return Followers(at_risk, at_risk + ended.cumsum() - ended, crude, total)


def stray_doses(name: object, settings: Mapping[int, Setting], assigner: Assigner) -> list[Notice]:
    outside, heaped = [], []
    for i, setting in settings.items():
        live = assigner.timeline.steps[i] < len(assigner.sets.visits)
        if not live or assigner.variable(i).column.discrete:
            continue
        doses, seen, where = (
            assigner.doses(setting),
            assigner.observed(i),
            assigner.timeline.name(i),
        )
        if (share := np.mean((doses < seen.min()) | (doses > seen.max()))) > _STRAYING:
            outside.append(f"{where} ({share:.0%} outside {seen.min():.3g} to {seen.max():.3g})")
        values, counts = np.unique(doses, return_counts=True)
        most = values[counts.argmax()]
        if counts.max() > max(_STRAYING * len(doses), 1) and np.sum(seen == most) <= 1:
            heaped.append(f"{where} (at {most:.3g})")
    found = []
    if outside:
        found.append(
            f"“{name}” gives doses out of the data's range at {listing(outside, 4)}, so the "
            "estimate rests on extrapolation. Shift only the doses that stay within it."
        )
    if heaped:
        found.append(
            f"“{name}” gives many people one dose that almost no one had: {listing(heaped, 4)}. No "
            "weight can correct for that, so the interval may be too short."
        )
    return [Notice(text, PositivityWarning) for text in found]
