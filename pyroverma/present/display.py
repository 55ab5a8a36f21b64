"""Results as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyroverma.errors import listing
from pyroverma.markup import html_block
from pyroverma.present import stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.labels import Labels
from pyroverma.present.rounding import number

Answers = Mapping[Any, Answer]
_WIDTH = 96


def _line(name: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)


def _fitting(e: Answer) -> list[str]:
    lines = [_line("models", e.nuisance)]
    if e._held_out:
        fits = (f"{r['column']} {r['held_out']:.3f} ({r['baseline']:.3f})" for r in e._held_out)
        lines.append(
            _line("held-out loss", listing(fits, 12) + "; in brackets, that of a constant")
        )
    df = "" if math.isinf(e.df) else f", t with {e.df:g} df"
    return [*lines, _line("inference", e.inference_details + df)]


def _columns(e: Answer) -> list[str]:
    lines = []
    for i, (why, rows) in enumerate(e.columns.groupby(["kind", "why"], sort=False)):
        lines.append(
            _line("columns" * (i == 0), f"{listing(rows.column, 12)}: {why[0]} ({why[1]})")
        )
    return lines


def _reading(e: Answer) -> list[str]:
    lines = _columns(e)
    if e.lost:
        lines.append(_line("lost", wording.losses(e)))
    return lines + [_line("assumed", text) for text in wording.about_gaps(e)]


def _policies(answers: list[Answer]) -> list[str]:
    one_each = {e.levels: e for e in answers}.values()
    said = {name: text for e in one_each for name, text in wording.policies(e).items()}
    return [_line("policy", f"“{name}”. {text}") for name, text in said.items()]


def last_fitted(answers: Answers) -> list[dict[str, Answer]]:
    """For each subgroup, the last estimator's results for the last outcome, by name."""
    groups: dict[str, list[Answer]] = {}
    for e in answers.values():
        groups.setdefault(repr(e.subgroup), []).append(e)
    found = []
    for group in groups.values():
        last = group[-1].outcome, group[-1].method
        own = [e for e in group if (e.outcome, e.method) == last]
        found.append(dict(zip(names(dict(enumerate(own))) if len(own) > 1 else [""], own)))
    return found


def _doubts(answers: Answers) -> list[str]:
    lines = []
    for group in last_fitted(answers):
        last = max(reversed(group.values()), key=lambda e: e.max_bias)
        where = "".join(f"{name} = {value}: " for name, value in last.subgroup.items())
        where += f"For {last.outcome}: " * any(e.outcome != last.outcome for e in answers.values())
        if said := stakes.doubts(last, group.values()):
            worst = f" The worst bias is {number(last.max_bias, last.se)}." * (len(answers) == 1)
            lines.append(_line("doubt", where + " ".join(said) + worst))
        if stake := stakes.at_stake(group):
            lines.append(_line("at stake", where + stake))
    return lines


def arms(e: Answer) -> pd.DataFrame:
    """Each arm's count, and its crude and adjusted risk or mean."""
    se = min((s for s in (e._of((i,)).se for i in e._places) if s > 0), default=0.0)
    rows = [
        (
            f"{a.rows:,.0f}",
            number(a.crude, se),
            number(a.adjusted, se),
            f"{number(a.ci_low, se)} to {number(a.ci_high, se)}",
        )
        for a in e.arms.itertuples()
    ]
    names = [wording.arm_name(e, i) for i in e._places]
    if len(names) == 2:
        names.append(wording.measure(e))
        rows.append(("", number(e.crude, e.se), number(e.estimate, e.se), wording.interval(e)))
    return pd.DataFrame(rows, names, ["rows", "crude", "adjusted", "95% interval"])


def _warned(texts: list[str], spelt_out: bool) -> list[str]:
    if spelt_out or not texts:
        return [_line("WARNING", text) for text in texts]
    return [_line("WARNING", f"{len(texts)} given on standard error")]


def summary(e: Answer, spelt_out: bool = True) -> str:
    """Without `spelt_out` the warnings are only counted, as they have been given already."""
    lines = [
        textwrap.fill(wording.sentence(e), _WIDTH),
        "",
        textwrap.indent(arms(e).to_string(), "  "),
        "",
        _line(
            "estimand",
            f"{e.estimand} = {number(e.estimate, e.se)} (se {number(e.se, e.se)}, n = {e.n:,.10g})",
        ),
    ]
    if e.method != "verma" or e.options.targeted or wording.has_gain(e):
        basis = f", which reads the constraints through {e.basis}" if e.basis else ""
        lines.append(_line("estimator", e.method + ", targeted" * e.options.targeted + basis))
    if wording.has_gain(e):
        lines.append(_line("gain", wording.gain(e)))
    lines += _doubts({(): e}) + _policies([e]) + _fitting(e) + _reading(e)
    if e.checks.checks:
        lines.append(_line("constraints", e.checks.headline()))
    lines.append(_line("overlap", repr(e.overlap)))
    lines += [_line("note", text) for text in e.notes]
    return "\n".join(lines + _warned(list(e.warnings), spelt_out))


def names(answers: Answers, labelled: bool = False) -> list[str]:
    """In the table's own names, which programs look results up by; or `labelled`, for people."""
    several, outcomes, methods = (
        len({getattr(e, part) for e in answers.values()}) > 1
        for part in ("levels", "outcome", "method")
    )

    def name(e: Answer) -> str:
        labels, subject = e._labels if labelled else Labels(), e._solved.subject
        parts = [labels.setting(key, value, "=") for key, value in e.subgroup.items()]
        levels = (
            labels.level(subject.treatments[0], level) if subject.arms[i].is_level else str(level)
            for i, level in zip(e._places, e.levels)
        )
        parts += [" vs ".join(levels)] * (several or bool(e.options.policies))
        parts += [labels.name(e.outcome)] * outcomes
        if not parts and not methods:
            return e.method if wording.has_gain(e) or e.method != "verma" else wording.measure(e)
        return ", ".join(parts + [e.method] * methods)

    return [name(e) for e in answers.values()]


def distinct(answers: Answers) -> dict[Any, Answer]:
    """Without the estimators that only repeat the last one for the same question."""

    def question(e: Answer) -> str:
        return repr((e.subgroup, e.levels, e.outcome))

    last = {question(e): e for e in answers.values()}

    def repeats(e: Answer, other: Answer) -> bool:
        return (
            e is not other
            and abs(e.estimate - other.estimate) + abs(e.se - other.se) <= 1e-6 * e.se
        )

    alike = {
        q: all(repeats(e, one) or e is one for e in answers.values() if question(e) == q)
        for q, one in last.items()
    }
    return {
        key: e for key, e in answers.items() if not alike[question(e)] or e is last[question(e)]
    }


def formatted(answers: Answers) -> pd.DataFrame:
    finest = min((e.se for e in answers.values() if e.se > 0), default=0.0)
    rows = []
    gains = any(map(wording.has_gain, answers.values()))
    biased = any(e.max_bias for e in answers.values())
    for e in answers.values():
        row = {
            "estimate": number(e.estimate, finest),
            "se": number(e.se, finest),
            "95% interval": wording.interval(e, finest),
        }
        if len(e.levels) == 2:
            row["p"] = wording.p_value(e)
        if biased:
            row["worst bias"] = number(e.max_bias, finest)
        if gains:
            row["gain"] = f"{e.efficiency:.2f}×"
        row["rows in arm" + "s" * (len(e.levels) - 1)] = " / ".join(
            f"{e._solved.rows.rows[i]:,.0f}" for i in e._places
        )
        rows.append(row | {"n": f"{e.n:,.10g}"})
    return pd.DataFrame(rows, names(answers, labelled=True))


def title(answers: Answers) -> str:
    first = next(iter(answers.values()))
    labels, treatments = first._labels, first._solved.subject.treatments
    timed = bool(first._solved.subject.quantity)
    if len({e.estimand for e in answers.values()}) == 1 and not (labels.entries or timed):
        return first.estimand
    outcomes = listing(dict.fromkeys(labels.titled(e.outcome) for e in answers.values()), 4)
    what = f"{wording.measure(first).capitalize()} of {outcomes}"
    if len(quantities := set(map(wording.quantity, answers.values()))) == 1 and timed:
        what = f"The {min(quantities)}" + f" ({wording.measure(first)})" * (len(first.levels) > 1)
    if len({e.levels for e in answers.values()}) == 1:
        return f"{what}: {' against '.join(wording.arm_name(first, i) for i in first._places)}"
    if len(first.levels) == 1:
        return f"{what} under each policy"
    return f"{what} by {listing(map(labels.name, treatments))}, first level against second"


def _attributed(topic: str, answers: Answers, texts: list[str]) -> list[str]:
    """A line for each distinct text, one of which each answer has. Several say whose they are."""
    shown = list(zip(names(answers), answers.values(), texts))
    lines: list[str] = []
    for text in dict.fromkeys(texts):
        methods = dict.fromkeys(e.method for _, e, own in shown if own == text)
        whole = all(own == text for _, e, own in shown if e.method in methods)
        whose = methods if whole else [f"({name})" for name, _, own in shown if own == text]
        prefix = f"{listing(whose, 6)}: " * (len(set(texts)) > 1)
        lines.append(_line(topic * (not lines), prefix + text))
    return lines


def footnotes(answers: Answers, refused: Mapping[Any, str], spelt_out: bool = True) -> list[str]:
    every, warned = list(answers.values()), list[str]()
    references = (wording.REFERENCES[e.reference or ""] for e in every if wording.has_gain(e))
    lines = [_line("gain", f"how many times as many people {r} would need") for r in references]
    lines += _doubts(answers) + _policies(every)
    # Models of one kind differ only in the terms that they picked, so the fullest speaks for all.
    kinds = {t.split()[0]: t for t in sorted((e.nuisance for e in every), key=len)}
    lines += _attributed("models", answers, [kinds[e.nuisance.split()[0]] for e in every])
    lines += _attributed("inference", answers, [e.inference_details for e in every])
    lines += _reading(every[0]) if every else []
    shared = {text for e in every[:1] for text in e.notes if all(text in o.notes for o in every)}
    for e in every:
        among = "".join(f"{name} = {value}: " for name, value in e.subgroup.items())
        if e.checks.checks:
            lines.append(_line("constraints", among + e.checks.headline()))
        lines += [_line("note", among * (text not in shared) + text) for text in e.notes]
        warned += [among + text for text in e.warnings]
    lines += _warned(list(dict.fromkeys(warned)), spelt_out)
    lines += [_line("REFUSED", f"{label}: {why}") for label, why in refused.items()]
    return list(dict.fromkeys(lines))


def table(answers: Answers, refused: Mapping[Any, str], spelt_out: bool = True) -> str:
    body = formatted(distinct(answers)).to_string()
    return "\n".join([title(answers), body, *footnotes(answers, refused, spelt_out)])


def html_table(answers: Answers, refused: Mapping[Any, str]) -> str:
    heading = f"<b>{html.escape(title(answers))}</b>"
    body = formatted(distinct(answers)).to_html(escape=True, border=0)
    notes = html_block("\n".join(footnotes(answers, refused)))
    return f'<div class="tex2jax_ignore">{heading}{body}{notes}</div>'
