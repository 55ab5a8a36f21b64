"""What a cohort's results add to JSON, CSV and LaTeX."""

from typing import Any

import pandas as pd

from pyroverma.present import cohort_display, export, wording
from pyroverma.present.answer import Answer
from pyroverma.present.cohort_details import details_of
from pyroverma.present.display import Answers


def _visit(e: Answer) -> Any:
    details = details_of(e)
    return export.plain(details.analysed.cohort.visits[details.quantity.step])


def placed(e: Answer) -> dict[str, Any]:
    """Which visit an estimate is for, and of what."""
    return {"visit": _visit(e), "quantity": wording.quantity(e), "effect": e.options.effect}


def followed(e: Answer, visits: pd.DataFrame) -> dict[str, Any]:
    """The whole cohort's numbers at risk, and each policy's followers and weights."""
    at_risk = details_of(e).analysed.whole.at_risk().reset_index()
    return {"at_risk": export.records(at_risk), "visits": export.records(visits)}


def columns(answers: Answers) -> dict[str, list[Any]]:
    """For CSV, so that curves can be drawn from it."""
    each = list(answers.values())
    found = {name: [e.subgroup[name] for e in each] for name in each[0].subgroup}
    return {f"by {name}": values for name, values in found.items()} | {
        "arms": [" vs ".join(map(str, e.levels)) for e in each],
        "visit": list(map(_visit, each)),
        "crude": [e.crude for e in each],
    }


def as_latex(answers: Answers, path: export.Target) -> str:
    visits: dict[str, dict[Any, Answer]] = {}
    for key, e in answers.items():
        details = details_of(e)
        visits.setdefault(details.analysed.clock.visit(details.quantity.step), {})[key] = e
    if len(visits) == 1:
        return export.latex_table(
            cohort_display.title(answers), cohort_display.formatted(answers), path
        )
    table = pd.concat({when: cohort_display.formatted(own) for when, own in visits.items()})
    table.index = [f"{when}, {name}" for when, name in table.index]
    title = cohort_display.title(answers, over_time=True)
    return export.latex_table(title, table.fillna(""), path)
