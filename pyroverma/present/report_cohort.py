"""What the report on a cohort shows."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyroverma.drawing.estimates import draw_balance
from pyroverma.drawing.graphs import draw_graph
from pyroverma.drawing.templates import draw_template
from pyroverma.errors import listing
from pyroverma.present import cohort_display, display, report_people, report_protocol, wording
from pyroverma.present import report_curves as curves
from pyroverma.present.answer import Answer
from pyroverma.present.clock import spaced
from pyroverma.present.cohort_results import CohortEstimates
from pyroverma.present.report_curves import analysed_of, arm_at, steps_of
from pyroverma.present.report_doubts import doubts, e_values
from pyroverma.present.results import Estimate
from pyroverma.present.rounding import interval, number

_MOST_SENTENCES, _VISITS_ACROSS, _VISITS_DOWN, _MOST_ROWS = 4, 4, 12, 26
_WEIGHTS = {
    "following": ("following", 0),
    "used": ("weighted", 0),
    "effective_n": ("effective", 0),
    "mean_weight": ("mean weight", 1),
    "largest_weight": ("largest weight", 1),
}


def contents(estimates: CohortEstimates) -> dict[str, Any]:
    everything = list(estimates._last().values())
    final = [e for e in everything if e.method == everything[-1].method]
    first, arms = final[0], curves.arms(final)
    analysed, labels = analysed_of(first), first._labels
    roles, contrasts = analysed.roles, _contrasts(final)
    outcome = labels.name(roles.target.term.variable)
    treatments = listing(map(labels.name, roles.treated), 8, " and ")
    groups = {labels.settings(e.subgroup): e for e in final}
    over_time = len(steps_of(analysed)) > 1
    graph = roles.template if roles.template.terms else None
    compared = display.distinct(dict(enumerate(everything)))
    return {
        "heading": f"The effect of {treatments} on {outcome}"
        if treatments
        else f"{outcome}, as observed",
        "question": _question(final),
        "answers": _answers(final),
        "quantity": wording.quantity(first),
        "arms": _arms(arms),
        "contrasts": _contrast_table(contrasts) if contrasts else None,
        "lacks_ratio": any(
            e._solved.curve and e._defined(e._places, "ratio") is None for e in contrasts
        ),
        "compared": cohort_display.formatted(compared) if len(compared) > len(final) else None,
        "warnings": [
            (where, notice.text) for where, e in groups.items() for notice in analysed_of(e).notices
        ],
        "refused": estimates.refused.values(),
        "protocol": report_protocol.protocol(first),
        "strategies": report_protocol.strategies(arms) if roles.treatments else {},
        "groups": [_group(where, e, final) for where, e in groups.items()],
        "clock": analysed.clock,
        "is_risk": analysed.tally.reading.is_risk,
        "risks": (curves.plot_risks(final), _risks(arms)) if over_time else None,
        "followers": curves.plot_followers(final) if over_time else None,
        "weights": _weights(arms),
        "graph": graph,
        "picture": graph and _picture(first),
        "assumptions": report_protocol.assumptions(first),
        "doubts": doubts(contrasts or final) + [(text, None) for text in e_values(contrasts)],
        "methods": estimates.methods(),
        "columns": first.columns,
        "labels": labels,
    }


def _question(final: Sequence[Answer]) -> str:
    first, subject = final[0], final[0]._solved.subject
    names = dict.fromkeys(
        f"with {wording.arm_name(e, i)}"
        if subject.arms[i].is_level
        else f"under “{wording.arm_name(e, i)}”"
        for e in final
        for i in e._places
    )
    *rest, last = names
    arms = f"{', '.join(rest)}, and {last}" if rest else last
    arms = f"under each of {len(names)} policies" if len(names) > _MOST_SENTENCES else arms
    arms = arms if subject.treatments else "if no one were lost to follow-up"
    people = analysed_of(first).whole.n
    return (
        f"In this cohort of {people:,} people, what would the {wording.quantity(first)} be {arms}?"
    )


def _answers(final: Sequence[Answer]) -> list[str]:
    first = final[0]
    if 1 < len(final) <= _MOST_SENTENCES and len(first.levels) == 1 and not first.subgroup:
        *rest, last = (f"{_cell(e)} under “{wording.arm_name(e, *e._places)}”" for e in final)
        doubt = " that allow for the doubt" * any(first.doubt.values())
        return [
            f"The {wording.quantity(first)} would be {', '.join(rest)}, and {last}. In brackets "
            f"are 95% intervals{doubt}."
        ]
    if len(final) <= _MOST_SENTENCES:
        return list(map(wording.sentence, final))
    ordered = sorted(final, key=lambda e: e.estimate)
    ends = {"least": ordered[0], "greatest": ordered[-1]}
    return [
        f"The {end} of the {len(final)} estimates: {wording.sentence(e)}" for end, e in ends.items()
    ]


def _arms(arms: dict[str, tuple[Answer, int]]) -> pd.DataFrame:
    each = {name: e._of((place,)) for name, (e, place) in arms.items()}
    se = min((e.se for e in each.values() if e.se > 0), default=0.0)
    rows = []
    for e in each.values():
        row = {
            "following": cohort_display.following(e)[0],
            "weighted": f"{e.visits().used.iloc[-1]:,}" if analysed_of(e).borrows else "–",
            "not adjusted": number(e.crude, se),
            "adjusted": number(e.estimate, se),
            "95% interval": interval(e, se),
        }
        gains = any(map(wording.has_gain, each.values()))
        rows.append(row | ({"gain": f"{e.efficiency:.2f}×"} if gains else {}))
    table = pd.DataFrame(rows, list(each))
    return table.loc[:, (table != "–").any()]


def _contrasts(final: Sequence[Estimate]) -> list[Estimate]:
    """Those that were asked for; or else each policy against the first."""
    if len(final[0].levels) == 2:
        return list(final)
    (first,) = final[0]._places
    return [e._of((*e._places, first)) for e in final if e._places != (first,)]


def _contrast_table(contrasts: Sequence[Estimate]) -> pd.DataFrame:
    rows = {}
    for e in contrasts:
        name = " against ".join(wording.arm_name(e, i) for i in e._places)
        name = ", ".join(filter(None, [e._labels.settings(e.subgroup), name]))
        scales = [
            "difference",
            *[e.scale if e.scale != "difference" else "ratio"]
            * (e._solved.curve or e.scale != "difference"),
        ]
        each = [e._defined(e._places, scale) for scale in scales]
        rows[name] = {
            f"{wording.measure(one)} (95% interval)": _cell(one) for one in each if one is not None
        } | {"p": wording.p_value(e)}
    table = pd.DataFrame.from_dict(rows, "index").fillna("–")
    return table[[*table.columns.drop("p"), "p"]]


def _cell(e: Answer, se: float | None = None, gap: str = " ") -> str:
    return f"{number(e.estimate, e.se if se is None else se)}{gap}({interval(e, se)})"


def _risks(arms: dict[str, tuple[Answer, int]]) -> pd.DataFrame:
    analysed = max((analysed_of(e) for e, _ in arms.values()), key=lambda one: one.steps[-1])
    clock, steps = analysed.clock, [k - 1 for k in spaced(analysed.steps[-1] + 1, _VISITS_ACROSS)]
    when = (lambda s: f"by {clock.end(s)}") if analysed.roles.event else clock.visit
    ends = (arm_at(e, place, analysed_of(e).steps[-1]).se for e, place in arms.values())
    se = min(filter(None, ends), default=0.0)
    rows = [
        [
            _cell(arm_at(e, place, s), se, "\n") if s in steps_of(analysed_of(e)) else "–"
            for s in steps
        ]
        for e, place in arms.values()
    ]
    return pd.DataFrame(rows, list(arms), list(map(when, steps)))


def _weights(arms: dict[str, tuple[Answer, int]]) -> dict[str, pd.DataFrame]:
    found, most = {}, max(min(_MOST_ROWS // len(arms) - 1, 6), 1)
    for name, (e, place) in arms.items():
        table, clock = curves.by_visit(e, place).fillna(0), analysed_of(e).clock
        steps = list(dict.fromkeys(k - 1 for k in [1, *spaced(len(table), most)]))
        columns = {
            heading: [f"{value:,.{digits}f}" for value in table[column][steps]]
            for column, (heading, digits) in _WEIGHTS.items()
        }
        found[name] = pd.DataFrame(columns, list(map(clock.visit, steps)))
    return found


def _group(where: str, e: Estimate, final: Sequence[Estimate]) -> dict[str, Any]:
    analysed = analysed_of(e)
    own = [one for one in final if one.subgroup == e.subgroup]
    arms = {wording.arm_name(one, place): place for one in own for place in one._places}
    in_memory, read = (
        analysed.cohort.in_memory,
        (*analysed.cohort.notes, *analysed.tally.reading.notes),
    )
    return {
        "where": f", where {where}" * bool(where),
        "flow": report_people.flow(analysed),
        "periods": report_people.periods(analysed, spaced(analysed.steps[-1] + 1, _VISITS_DOWN)),
        "baseline": report_people.baseline(analysed, arms),
        "notes": [note for note in e.notes if note in read],
        "remarks": [note for note in e.notes if note not in (*read, *e.checks.notes)],
        "checks": e.checks,
        "balance": _balance(own) if in_memory and analysed.roles.treatments else None,
    }


def _balance(final: Sequence[Estimate]) -> tuple[pd.DataFrame, Any, str] | None:
    """For the comparison that is left the least balanced, with its name."""
    tables = [(e.balance(), e) for e in _contrasts(final)]
    if not any(table.before.any() for table, _ in tables):  # the arms start alike
        tables = [(e.balance(), e) for e in final]
    if not len(tables[0][0]):
        return None
    table, e = max(tables, key=lambda pair: [abs(pair[0][c]).max() for c in ("after", "before")])
    groups = [*(f"“{wording.arm_name(e, i)}”" for i in e._places), "everyone"][:2]
    return table, draw_balance(table, e._labels.term), " and ".join(groups)


def _picture(e: Answer) -> Any:
    analysed = analysed_of(e)
    template, name = analysed.roles.template, analysed.labels.name
    if any(term.repeats for term in template.terms):
        return draw_template(template, name, analysed.clock.noun)
    return draw_graph(e.graph, name=name)
