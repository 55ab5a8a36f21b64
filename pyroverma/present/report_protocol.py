"""A cohort's analysis as the trial that it stands for: its protocol, and what it assumes."""

from collections.abc import Mapping

from pyroverma.ask.protocols import in_words
from pyroverma.errors import listing
from pyroverma.longitudinal.roles import Measure
from pyroverma.present import cohort_wording, stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.report_curves import analysed_of

_UNTESTABLE = "The data cannot test this."


def strategies(arms: Mapping[str, tuple[Answer, int]]) -> dict[str, str]:
    """Each arm in words, once for all subgroups."""
    found = {}
    for e, place in arms.values():
        arm = e._solved.subject.arms[place]
        found[wording.arm_name(e, place)] = "" if arm.is_level else in_words(arm.policy, e._labels)
    return found


def _assignment(e: Answer) -> str:
    analysed = analysed_of(e)
    roles = analysed.roles
    given = ["the treatment's measured past, as the graph below has it"] * bool(
        roles.template.terms
    )
    given += cohort_wording.adjusted(roles, e.options, analysed.labels, analysed.clock)
    if not roles.template.terms and any(term.repeats for term in roles.treatments):
        given.append("earlier treatment")
    if not given:
        return "Taken to be at random. Nothing is adjusted for."
    return f"Taken to be at random among people who are alike in {'; and in '.join(given)}."


def _follow_up(e: Answer) -> str:
    analysed = analysed_of(e)
    cohort, clock, name = analysed.cohort, analysed.clock, analysed.labels.name
    ends = [*map(name, filter(None, (cohort.event, cohort.competing)))]
    ends += ["loss to follow-up"] * bool(cohort.at_risk().lost.any())
    last = f"the end of {clock.visit(analysed.steps[-1])}"
    until = f"{', '.join(ends)}, or {last}, whichever comes first" if ends else last
    text = f"From the start of {clock.visit(0)} until {until}."
    if cohort.every:
        lasts = f"{clock.span(1)}, which is " * bool(clock.length)
        text += (
            f" Time is cut into intervals of {lasts}{cohort.every:,.6g} in the table's own unit. "
            "Each has the last measurements made by its start."
        )
    return text


def _contrast(e: Answer) -> str:
    analysed = analysed_of(e)
    roles, name = analysed.roles, analysed.labels.name
    kept = ", and had no one been lost" * bool(analysed.cohort.at_risk().lost.any())
    text = f"What would be seen had everyone been treated as they were{kept}."
    if any(term.repeats for term in roles.treatments):
        text = f"Per protocol: had everyone kept to each strategy{kept}."
    elif roles.treatments:
        text = f"Had everyone been given each treatment at the start{kept}."
    if roles.competing and e.options.effect == "direct":
        return f"{text} It is the direct effect: {name(roles.competing)} is eliminated."
    return text + f" It is the total effect: {name(roles.competing)} still happens." * bool(
        roles.competing
    )


def protocol(e: Answer) -> dict[str, str]:
    """All but the strategies, which stand after the eligibility."""
    analysed = analysed_of(e)
    roles, name, options = analysed.roles, analysed.labels.name, e.options
    eligible = f"Everyone in the table who is at risk at {analysed.clock.visit(0)}"
    eligible += " and has no missing value" * bool(e.dropped)
    eligible += f", analysed separately by {listing(map(name, options.by))}" * bool(options.by)
    found = {"Eligibility": f"{eligible}."}
    if roles.treatments:
        found |= {"Assignment": _assignment(e)}
    kind = "cumulative risk" if roles.target.measure is Measure.RISK else "mean"
    return found | {
        "Follow-up": _follow_up(e),
        "Outcome": f"The {kind} of {analysed.labels.titled(roles.target.term.variable)}.",
        "Causal contrast" if roles.treatments else "Estimand": _contrast(e),
        "Analysis": "Regressions, corrected by inverse probability weights. See Methods.",
    }


def assumptions(e: Answer) -> list[tuple[str, str]]:
    """Each with what the data could say of it."""
    analysed, options = analysed_of(e), e.options
    roles, name, found = analysed.roles, analysed.labels.name, []
    tested = "Partly tested, below." if e.checks.df else _UNTESTABLE
    if roles.template.terms:
        text = "The graph is right: there is no direct effect, and no hidden cause, that it omits."
        found.append((text, tested))
    for text in wording.about_gaps(e):
        if not text.startswith("This is the total effect"):  # which is no assumption
            found.append((text, tested if text.startswith("Each variable") else _UNTESTABLE))
    if roles.treatments:
        text = "Whatever their history, some people do as each strategy would (positivity)."
        found.append((text, "See the followers and the weights."))
    units = f"Clusters of {name(options.cluster)}" if options.cluster else "People"
    found.append((f"{units} are independent, and no one's treatment affects another.", _UNTESTABLE))
    if options.weights:
        text = f"Weighting by {name(options.weights)} makes the sample stand for the population."
        found.append((text, _UNTESTABLE))
    if e.dropped:
        found.append(
            (f"The {e.dropped:,} people who were left out are like the rest.", _UNTESTABLE)
        )
    found.append(("The fitted models are close enough to the truth.", "Not tested."))
    return found + [
        (text, "The data cannot confirm such a limit.") for text in stakes.doubts(e)[:1]
    ]
