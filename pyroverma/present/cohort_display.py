"""A cohort's results as text, and as a paragraph of methods."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from pyroverma.errors import listing
from pyroverma.markup import html_block
from pyroverma.present import display, stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.cohort_details import Analysed, CohortDetails
from pyroverma.present.display import Answers, _line
from pyroverma.present.rounding import number
from pyroverma.version import __version__

_MOST_VISITS_SHOWN = 4


def chosen_steps(steps: Sequence[int]) -> Sequence[int]:
    """Evenly spaced, and ending with the last."""
    return steps[:: -len(steps) // _MOST_VISITS_SHOWN][::-1]


def _details(e: Answer) -> CohortDetails:
    details = e._solved.details
    assert isinstance(details, CohortDetails)
    return details


def followed(e: Answer, place: int) -> str:
    """How many kept to a policy, and for how long."""
    details = _details(e)
    step, visits = details.quantity.step, details.analysed.cohort.visits
    at_risk = details.analysed.tally.followers[place].at_risk
    steps = dict.fromkeys([0, step // 2, step])
    return "Followed by " + listing(f"{at_risk[s]:,.0f} at visit {visits[s]}" for s in steps) + "."


def _policies(answers: Sequence[Answer]) -> Iterator[str]:
    last = {(repr(e.subgroup), place): e for e in answers for place in e._places}
    for (_, place), e in last.items():
        name, among = wording.arm_name(e, place), _among(e)
        words = wording.policies(e).get(name, "")
        if e._solved.subject.arms[place].policy:
            yield _line(
                "policy", f"{among}“{name}”. {words} ".replace("  ", " ") + followed(e, place)
            )


def _among(e: Answer) -> str:
    return "".join(f"{name} = {value}: " for name, value in e.subgroup.items())


def _people(e: Answer) -> str:
    details = _details(e)
    cohort, step = details.analysed.cohort, details.quantity.step
    counts = cohort.at_risk()[: step + 1].sum()
    ends = ((counts.events, cohort.event), (counts.competing, cohort.competing))
    each = [*(f"{count:,} with {name}" for count, name in ends if name), f"{counts.lost:,} lost"]
    dropped = f", of whom {e.dropped:,} were dropped" * bool(e.dropped)
    return (
        f"{_among(e)}{cohort.n:,} people{dropped}; by visit {cohort.visits[step]}, {listing(each)}"
    )


def footnotes(answers: Answers, refused: Mapping[Any, str], spelt_out: bool) -> list[str]:
    every = list(answers.values())
    groups = list({repr(e.subgroup): e for e in every}.values())
    first, gains = every[0], any(map(wording.has_gain, every)) and len(every) > 1
    lines = [_line("gain", "how many times as many people the g-formula would need")] * gains
    lines += [*display._doubts(answers), *_policies(every)]
    lines += [_line("cohort", _people(e)) for e in groups]
    lines += [*display._fitting(first), *display._columns(first)]
    for e in groups:
        lines += [_line("assumed", text) for text in wording.about_gaps(e)]
    for e in groups:
        lines += [_line("constraints", _among(e) + e.checks.headline())] * bool(e.checks.checks)
        lines += [_line("overlap", _among(e) + repr(e.overlap))]
    lines += [_line("note", text) for e in groups for text in e.notes]
    lines += display._warned([_among(e) + text for e in groups for text in e.warnings], spelt_out)
    lines += [_line("REFUSED", why) for why in refused.values()]
    return list(dict.fromkeys(lines))


def summary(e: Answer, spelt_out: bool) -> str:
    value = f"{number(e.estimate, e.se)} (se {number(e.se, e.se)}, n = {e.n:,.10g})"
    arms = display.arms(e).rename(columns={"rows": "followed"})
    arms = arms.drop(columns="crude") if _details(e).quantity.costs else arms
    lines = [
        textwrap.fill(wording.sentence(e), 96),
        "",
        textwrap.indent(arms.to_string(), "  "),
        "",
    ]
    lines += [_line("estimand", f"{e.estimand} = {value}")]
    lines += [_line("gain", wording.gain(e))] if wording.has_gain(e) else []
    return "\n".join(lines + footnotes({(): e}, {}, spelt_out))


def _title(answers: Answers, visits: int) -> str:
    *_, last = answers.values()
    what = wording.quantity(last)
    if visits > 1:
        what = what.replace(
            f"visit {_details(last).analysed.cohort.visits[_details(last).quantity.step]}",
            "each visit",
        )
    if len({e.levels for e in answers.values()}) > 1 or (
        last.options.policies and len(last.levels) == 1
    ):
        arms = ", under each policy" if len(last.levels) == 1 else ", first level against second"
    else:
        arms = ": " + " against ".join(wording.arm_name(last, i) for i in last._places)
    measure = f" ({wording.measure(last)})" * (len(last.levels) > 1)
    return f"{what[0].upper()}{what[1:]}{arms}{measure}"


def _formatted(answers: Answers) -> pd.DataFrame:
    table = display.formatted(display.distinct(answers)).drop(columns="n")
    return table.rename(columns=lambda name: "followed" if name.startswith("rows") else name)


def _rest(answers: Answers, visits: int) -> list[str]:
    shown = len({e.outcome for e in answers.values()})
    text = f"{shown} of {visits}. See .at(visit), .to_frame() and .plot()."
    return [_line("visits shown", text)] * (shown < visits)


def table(answers: Answers, refused: Mapping[Any, str], visits: int, spelt_out: bool) -> str:
    lines = [_title(answers, visits), _formatted(answers).to_string(), *_rest(answers, visits)]
    return "\n".join(lines + footnotes(answers, refused, spelt_out))


def html_table(answers: Answers, refused: Mapping[Any, str], visits: int) -> str:
    heading = f"<b>{html.escape(_title(answers, visits))}</b>"
    body = _formatted(answers).to_html(escape=True, border=0)
    notes = html_block("\n".join(_rest(answers, visits) + footnotes(answers, refused, True)))
    return f'<div class="tex2jax_ignore">{heading}{body}{notes}</div>'


def methods(e: Answer, analysed: Analysed) -> str:
    """A paragraph for a paper, from what was run."""
    reading, options, subject = analysed.tally.reading, e.options, e._solved.subject
    arms = " against ".join(wording.arm_name(e, i) for i in e._places)
    arms = (
        f"under each policy ({listing(options.policies, 20, '; ')})"
        if options.policies
        else f"for {arms}"
    )
    parts = [
        f"We estimated the {wording.quantity(e)} {arms}, from {e.n:,} people"
        + f", after leaving out {e.dropped:,} with missing values" * bool(e.dropped)
        + f", separately by {listing(options.by)}" * bool(options.by)
        + "."
    ]
    if reading.roles.template.terms:
        covariates = f", and adjusted for {listing(subject.covariates, 60)}"
        covariates *= bool(subject.covariates)
        parts.append(f"We assumed the causal graph {analysed.template}{covariates}.")
    parts += [text.partition(" effect='direct'")[0] for text in wording.about_gaps(e)]
    parts.append(
        "We used a cross-fitted one-step estimator, with sequential regressions and inverse "
        "probability weights (Bang and Robins, Doubly Robust Estimation in Missing Data and Causal "
        f"Inference Models). The nuisance functions were {e.nuisance.partition(' ')[2][1:-1]}."
    )
    if reading.freed and e.method != "g-formula":
        parts.append(
            f"Where a policy's {listing(reading.freed)} could not affect the outcome, it was left "
            "as observed (Caniglia and others, Emulating a Trial of Joint Dynamic Strategies)."
        )
    if reading.forgets and e.method != "g-formula":
        parts.append(
            "Weights were averaged over the part of the past that no later regression reads "
            "(Kallus and Uehara, Double Reinforcement Learning for Efficient Off-Policy Evaluation "
            "in Markov Decision Processes)."
        )
    parts += ["A risk was not allowed to fall below an earlier visit's."] * e._solved.curve
    parts += [f"Standard errors came from the {e.inference_details}.", *stakes.methods(e)]
    parts += [f"The constraints were {e.checks.headline()}."] * bool(e.checks.df)
    parts.append(f"The analysis used pyroverma {__version__}, with the seed {options.seed}.")
    return " ".join(parts)
