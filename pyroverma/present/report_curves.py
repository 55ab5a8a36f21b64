"""A cohort's curves over the visits, as tables and as figures."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from pyroverma.drawing.risks import Axis, draw_followers, draw_risks
from pyroverma.longitudinal.quantities import Quantity
from pyroverma.longitudinal.roles import Measure
from pyroverma.present import wording
from pyroverma.present.answer import Answer, derived
from pyroverma.present.clock import Clock, spaced
from pyroverma.present.cohort_details import Analysed, details_of
from pyroverma.present.report_people import last_followers


def analysed_of(e: Answer) -> Analysed:
    return details_of(e).analysed


def arm_at(e: Answer, place: int, step: int) -> Answer:
    """One of a result's arms: its outcome at any visit."""
    analysed = analysed_of(e)
    solved = analysed.solved(Quantity(step), e.method == "g-formula")
    return replace(e, outcome=solved.means.outcome, **derived(solved, (place,), "difference", e.n))


def arms(answers: Sequence[Answer]) -> dict[str, tuple[Answer, int]]:
    """By name, each arm of each subgroup: a result that has it, and its place."""
    found = {}
    for e in answers:
        for place in e._places:
            name = ", ".join(
                filter(None, [e._labels.settings(e.subgroup), wording.arm_name(e, place)])
            )
            found[name] = e, place
    return found


def steps_of(analysed: Analysed) -> list[int]:
    return [step for step in analysed.tally.horizons if step <= analysed.steps[-1]]


def _axis(clock: Clock, count: int, elapsed: bool, most: int) -> Axis:
    places = spaced(count, most)
    if elapsed and clock.length:
        return Axis(clock.axis, {k: f"{k * clock.length:,.4g}" for k in [0, *places]})
    places = [1] * ((places[0] - 1) * 1.5 * most >= count) + places
    title = clock.noun.capitalize() if clock.length else clock.axis
    return Axis(title, {k: clock.names[k - 1] for k in places})


def plot_risks(answers: Sequence[Answer]) -> Figure:
    """Each arm's risk, or mean, over all the visits."""
    analysed = analysed_of(answers[-1])
    clock, target = analysed.clock, analysed.roles.target
    is_risk, curves, at_risk = target.measure is Measure.RISK, {}, {}
    elapsed = is_risk and clock.length is not None
    reading, borrows = analysed.tally.reading, analysed.borrows
    for name, (e, place) in arms(answers).items():
        own = analysed_of(e)
        followers, rows = own.tally.followers[place], {0: (0.0,) * 4} if is_risk else {}
        for step in steps_of(own):
            one = arm_at(e, place, step)
            rows[step + 1] = (one.estimate, *one.ci(), followers.crude[step])
        curves[name] = pd.DataFrame.from_dict(
            rows, "index", columns=["estimate", "ci_low", "ci_high", "crude"]
        )
        counts = list(own.tally.curves[place].sums.used if borrows else followers.at_risk)
        # On a true axis of time, a visit's people are counted where it starts.
        counts += last_followers(own, place) if elapsed and not borrows else []
        at_risk[name] = dict(enumerate(counts, 0 if elapsed else 1))
    time = _axis(clock, max(int(curve.index[-1]) for curve in curves.values()), elapsed, 8)
    outcome = analysed.labels.titled(target.term.variable)
    what = f"{'Risk' if reading.is_risk else 'Mean'} of {outcome}"
    counted = "Number at risk"
    if borrows:
        counted += " whom the estimate draws on"
    elif any(term.repeats for term in analysed.roles.treatments):
        counted += " and following the strategy"
    return draw_risks(curves, at_risk, time, what, counted)


def by_visit(e: Answer, place: int) -> pd.DataFrame:
    """The followers and the weights of one arm, a row for each visit."""
    return arm_at(e, place, steps_of(analysed_of(e))[-1]).visits()


def plot_followers(answers: Sequence[Answer]) -> Figure:
    tables = {name: by_visit(*arm) for name, arm in arms(answers).items()}
    time = _axis(analysed_of(answers[-1]).clock, max(map(len, tables.values())), False, 5)
    return draw_followers(tables, time)
