"""Who was studied: the flow of people through a cohort, and their baseline table."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pyroverma.cohort.endings import Ending
from pyroverma.longitudinal.followers import keeping
from pyroverma.longitudinal.variables import Variable
from pyroverma.present.cohort_details import Analysed
from pyroverma.present.labels import Labels
from pyroverma.present.rounding import number
from pyroverma.read import dates

_MOST_LEVELS, _MOST_GROUPS = 6, 4


def at_risk(analysed: Analysed) -> pd.DataFrame:
    """As `Cohort.at_risk`, of the people analysed. On Dask it is of everyone."""
    cohort = analysed.cohort
    if analysed.tally.reading.dropped and cohort.in_memory:
        cohort = cohort.subset(analysed.runner.study.completed.people)
    return cohort.at_risk()[: analysed.steps[-1] + 1]


def _endings(analysed: Analysed) -> dict[str, str]:
    cohort, name = analysed.cohort, analysed.labels.name
    lost = {"lost": "lost"} if cohort.at_risk().lost.any() else {}
    named = {"events": cohort.event, "competing": cohort.competing}
    return {key: name(column) for key, column in named.items() if column} | lost


def flow(analysed: Analysed) -> list[tuple[str, int]]:
    """From everyone in the table to what became of those analysed."""
    counts, dropped = at_risk(analysed), analysed.tally.reading.dropped
    rows = [("In the cohort", analysed.cohort.n)]
    rows += [("Left out for missing values", dropped)] * bool(dropped)
    rows += [("Analysed", analysed.tally.n)]
    end, left = analysed.clock.end(len(counts) - 1), int(counts.at_risk.iloc[0])
    for key, name in _endings(analysed).items():
        role = {"events": f"With {name}", "competing": f"With {name}, a competing event,"}
        rows.append((f"{role.get(key, 'Lost to follow-up')} by {end}", int(counts[key].sum())))
        left -= rows[-1][1]
    return [*rows, ("Still followed at the end", left)]


def periods(analysed: Analysed, ends: Sequence[int]) -> pd.DataFrame:
    """Who starts each run of visits, and how many leave in it. `ends` count from 1."""
    counts, clock, rows = at_risk(analysed), analysed.clock, {}
    for start, stop in zip([0, *ends], ends):
        name = clock.visit(start) + f" to {clock.names[stop - 1]}" * (stop > start + 1)
        own = counts[start:stop]
        rows[name] = [own.at_risk.iloc[0], *(own[key].sum() for key in _endings(analysed))]
    table = pd.DataFrame(rows.values(), list(rows), ["at risk", *_endings(analysed).values()])
    return table.map("{:,}".format)


def last_followers(analysed: Analysed, place: int) -> list[int]:
    """How many follow an arm to the end of the last visit. Nothing on Dask."""
    if not analysed.cohort.in_memory:
        return []
    study = analysed.runner.study
    *_, kept = keeping(study.settings[place], study.assigner)
    return [int((kept & np.isin(study.sets.visits[-1].ending, (Ending.NONE, Ending.LEFT))).sum())]


def baseline(analysed: Analysed, arms: Mapping[str, int]) -> pd.DataFrame | None:
    """At the first visit: everyone analysed, and those who start as each of the `arms` would."""
    if not analysed.cohort.in_memory:
        return None
    study, roles = analysed.runner.study, analysed.roles
    first = study.sets.visits[0]
    groups = {
        name: next(keeping(study.settings[place], study.assigner)) for name, place in arms.items()
    }
    if len(groups) > _MOST_GROUPS or len({kept.tobytes() for kept in groups.values()}) < 2:
        groups = {}
    masks = [np.ones(len(first.rows), bool), *groups.values()]
    rows = [("People", [f"{mask.sum():,}" for mask in masks])]
    for name, variable in study.completed.variables.items():
        if name not in (*roles.treated, roles.target.term.variable):
            at = first.rows if variable.varies else analysed.cohort.person[first.rows]
            values = variable.values[at]
            if variable.filled is not None:
                values = np.where(variable.filled[at], np.nan, values)
            rows += _described(name, variable, [values[mask] for mask in masks], analysed.labels)
    return pd.DataFrame([cells for _, cells in rows], [name for name, _ in rows], ["all", *groups])


def _share(holds: np.ndarray) -> str:
    return f"{holds.sum():,} ({holds.mean():.1%})" if len(holds) else "–"


def _described(
    name: str, variable: Variable, groups: Sequence[np.ndarray], labels: Labels
) -> Iterator[tuple[str, list[str]]]:
    column, known = variable.column, [values[~np.isnan(values)] for values in groups]
    levels = list(enumerate(column.labels or ()))
    counted = len(levels) <= _MOST_LEVELS or variable.numbers is None or labels.has_levels(name)
    if column.discrete and counted:
        for code, level in levels[variable.is_switch :]:
            yield f"{labels.setting(name, level)}, n (%)", [_share(x == code) for x in known]
    elif column.unit == dates.DAYS:
        middles = dates.as_dates([np.median(x) if len(x) else np.nan for x in known])
        yield f"{labels.name(name)}, median", list(middles.strftime("%Y-%m-%d").fillna("–"))
    elif len(known[0]) > 1:
        known = list(map(variable.amounts, known))
        grain = known[0].std() / 3
        cells = [
            f"{number(x.mean(), grain)} ({number(x.std(ddof=1), grain)})" if len(x) > 1 else "–"
            for x in known
        ]
        yield f"{labels.titled(name)}, mean (SD)", cells
    if np.isnan(groups[0]).any():
        why = "not measured" if variable.test else "missing"
        yield f"{labels.name(name)}, {why}", [_share(np.isnan(values)) for values in groups]
