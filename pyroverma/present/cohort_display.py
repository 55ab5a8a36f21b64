"""A cohort's results as text, and as a paragraph of methods."""

import html
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from pyroverma.errors import listing
from pyroverma.markup import html_block
from pyroverma.present import cohort_wording, display, stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.cohort_details import Analysed, details_of
from pyroverma.present.display import Answers, _line
from pyroverma.present.rounding import number
from pyroverma.version import __version__

_EARLIER = "Earlier (.at(visit), .to_frame() and .plot() have every visit, with intervals)"


def followed(e: Answer, place: int) -> str:
    """How many kept to a policy, and for how long."""
    details = details_of(e)
    step, clock = details.quantity.step, details.analysed.clock
    at_risk = details.analysed.tally.followers[place].at_risk
    steps = dict.fromkeys([0, step // 2, step])
    return "Followed by " + listing(f"{at_risk[s]:,.0f} at {clock.visit(s)}" for s in steps) + "."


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
    return f"{e._labels.settings(e.subgroup)}: " * bool(e.subgroup)


def _people(e: Answer) -> str:
    details = details_of(e)
    cohort, step = details.analysed.cohort, details.quantity.step
    counts = cohort.at_risk()[: step + 1].sum()
    ends = ((counts.events, cohort.event), (counts.competing, cohort.competing))
    each = [
        *(f"{count:,} with {e._labels.name(name)}" for count, name in ends if name),
        f"{counts.lost:,} lost",
    ]
    dropped = f", of whom {e.dropped:,} were dropped" * bool(e.dropped)
    end = details.analysed.clock.end(step)
    return f"{_among(e)}{cohort.n:,} people{dropped}; by {end}, {listing(each)}"


def _each(
    topic: str, groups: Sequence[Answer], said: Callable[[Answer], Sequence[str]]
) -> list[str]:
    """What holds of some subgroups alone says of which."""
    return [
        _line(topic, _among(e) * any(text not in said(other) for other in groups) + text)
        for e in groups
        for text in said(e)
    ]


def following(e: Answer) -> list[str]:
    """For each arm, those at risk at the visit who have kept to it."""
    return [f"{e._solved.rows.survivors[i]:,.0f}" for i in e._places]


def footnotes(answers: Answers, refused: Mapping[Any, str], spelt_out: bool) -> list[str]:
    every = list(answers.values())
    groups = list({repr(e.subgroup): e for e in every}.values())
    first, gains = every[0], any(map(wording.has_gain, every)) and len(every) > 1
    lines = [_line("gain", "how many times as many people the g-formula would need")] * gains
    lines += [*display._doubts(answers), *_policies(every)]
    lines += [_line("cohort", _people(e)) for e in groups]
    lines += [*display._fitting(first), *display._columns(first)]
    lines += _each("assumed", groups, wording.about_gaps)
    for e in groups:
        lines += [_line("constraints", _among(e) + e.checks.headline())] * bool(e.checks.checks)
        lines += [_line("overlap", _among(e) + repr(e.overlap))]
    lines += _each("note", groups, lambda e: e.notes)
    lines += display._warned([_among(e) + text for e in groups for text in e.warnings], spelt_out)
    lines += [_line("REFUSED", why) for why in refused.values()]
    return list(dict.fromkeys(lines))


def summary(e: Answer, spelt_out: bool) -> str:
    value = f"{number(e.estimate, e.se)} (se {number(e.se, e.se)}, n = {e.n:,.10g})"
    arms = display.arms(e).rename(columns={"rows": "following"})
    arms["following"] = following(e) + [""] * (len(e.levels) - 1)
    arms = arms.drop(columns="crude") if details_of(e).quantity.costs else arms
    lines = [
        textwrap.fill(wording.sentence(e), 96),
        "",
        textwrap.indent(arms.to_string(), "  "),
        "",
    ]
    lines += [_line("estimand", f"{e.estimand} = {value}")]
    lines += [_line("gain", wording.gain(e))] if wording.has_gain(e) else []
    return "\n".join(lines + footnotes({(): e}, {}, spelt_out))


def title(answers: Answers, over_time: bool = False) -> str:
    *_, last = answers.values()
    what = wording.quantity(last)
    if over_time:
        outcome = last._labels.titled(details_of(last).analysed.roles.target.term.variable)
        what = f"{'risk' if wording.is_risk(last) else 'mean'} of {outcome}"
    if len({e.levels for e in answers.values()}) > 1 or (
        last.options.policies and len(last.levels) == 1
    ):
        arms = ", under each policy" if len(last.levels) == 1 else ", first level against second"
    else:
        arms = ": " + " against ".join(wording.arm_name(last, i) for i in last._places)
    measure = f" ({wording.measure(last)})" * (len(last.levels) > 1)
    return f"{what[0].upper()}{what[1:]}{arms}{measure}"


def formatted(answers: Answers) -> pd.DataFrame:
    answers = display.distinct(answers)
    table = display.formatted(answers).iloc[:, :-2]
    return table.assign(following=[" / ".join(following(e)) for e in answers.values()])


def _earlier(earlier: Mapping[str, Answers], last: Answers) -> pd.DataFrame:
    """The estimates alone, at some visits before the last."""
    se = min((e.se for e in last.values() if e.se > 0), default=0.0)
    columns = {
        when: dict(
            zip(display.names(own, labelled=True), (number(e.estimate, se) for e in own.values()))
        )
        for when, own in earlier.items()
    }
    return pd.DataFrame(columns).fillna("–")


def table(
    last: Answers, earlier: Mapping[str, Answers], refused: Mapping[Any, str], spelt_out: bool
) -> str:
    lines = [title(last), formatted(last).to_string()]
    lines += ["", _EARLIER, _earlier(earlier, last).to_string(), ""] if earlier else []
    return "\n".join(lines + footnotes(last, refused, spelt_out))


def html_table(last: Answers, earlier: Mapping[str, Answers], refused: Mapping[Any, str]) -> str:
    tables = {title(last): formatted(last)} | (
        {_EARLIER: _earlier(earlier, last)} if earlier else {}
    )
    body = "".join(
        f"<b>{html.escape(name)}</b>{frame.to_html(escape=True, border=0)}"
        for name, frame in tables.items()
    )
    notes = html_block("\n".join(footnotes(last, refused, True)))
    return f'<div class="tex2jax_ignore">{body}{notes}</div>'


def methods(e: Answer, analysed: Analysed) -> str:
    """A paragraph for a paper, from what was run."""
    reading, options, name = analysed.tally.reading, e.options, e._labels.name
    arms = " against ".join(wording.arm_name(e, i) for i in e._places)
    arms = (
        f"under each policy ({listing(options.policies, 20, '; ')})"
        if options.policies
        else f"for {arms}"
    )
    parts = [
        f"We estimated the {wording.quantity(e)} {arms}, from {e.n:,} people"
        + f", after leaving out {e.dropped:,} with missing values" * bool(e.dropped)
        + f", separately by {listing(map(name, options.by))}" * bool(options.by)
        + "."
    ]
    if reading.roles.template.terms:
        given = cohort_wording.adjusted(reading.roles, options, e._labels, analysed.clock)
        covariates = f", and adjusted for {'; and '.join(given)}" * bool(given)
        parts.append(f"We assumed the causal graph {analysed.template}{covariates}.")
    parts += [text.partition(" effect='direct'")[0] for text in wording.about_gaps(e)]
    parts.append(
        "We used a cross-fitted one-step estimator, with sequential regressions and inverse "
        "probability weights (Bang and Robins, Doubly Robust Estimation in Missing Data and Causal "
        f"Inference Models). The nuisance functions were {e.nuisance.partition(' ')[2][1:-1]}."
    )
    if reading.freed and e.method != "g-formula":
        parts.append(
            f"Where a policy's {listing(map(name, reading.freed))} could not affect the outcome, "
            "it was left as observed (Caniglia and others, Emulating a Trial of Joint Dynamic "
            "Strategies)."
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
