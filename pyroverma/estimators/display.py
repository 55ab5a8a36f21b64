"""Results as text and as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING

from pyroverma.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from pyroverma.estimators.results import Estimate, Estimates

_WIDTH = 96


def number(value: float, se: float) -> str:
    """To about three digits of the standard error."""
    places = 2 - math.floor(math.log10(se)) if se > 1e-300 else 4
    return f"{value:,.{max(places, 0)}f}" if places < 10 else f"{value:.4g}"


def _line(name: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<13}", subsequent_indent=" " * 15)


def _context(e: Estimate, alone: bool = True) -> list[str]:
    df = "" if math.isinf(e.df) or not alone else f", t with {e.df:g} df"
    lines = [_line("nuisance", e.nuisance)]
    if e._held_out:
        fits = (f"{r['column']} {r['held_out']:.3f} ({r['baseline']:.3f})" for r in e._held_out)
        lines.append(
            _line("held-out loss", " " + listing(fits, 12) + "; in brackets, that of a constant")
        )
    return [*lines, _line("inference", e.inference_details + df)]


def summary(e: Estimate) -> str:
    low, high = (number(end, e.se) for end in e.ci())
    among = "".join(f", {name} = {value}" for name, value in e.subgroup.items())
    method = (
        e.method + ", targeted" * e.options.targeted + (f", basis {e.basis}" if e.basis else "")
    )
    against = f"{e.gain:+.1f}% in precision against the optimal indexed estimator"
    lines = [
        f"{e.estimand} = {number(e.estimate, e.se)}{among}",
        _line(
            "95% interval",
            f"{low} to {high} (se {number(e.se, e.se)}, p = {e.p_value:.2g}, n = {e.n:,.10g})",
        ),
        _line("estimator", method),
        _line(
            "gain", against if e.reference else "no indexed estimator is supported to compare with"
        ),
        *_context(e),
        _line("constraints", e.checks.headline()),
        _line("overlap", repr(e.overlap)),
    ]
    lines += [_line("note", text) for text in e.notes]
    return "\n".join(lines + [_line("WARNING", text) for text in e.warnings])


def formatted(estimates: Estimates) -> pd.DataFrame:
    import pandas as pd

    finest = min(e.se for e in estimates.values())
    rows = [
        (
            number(e.estimate, finest),
            number(e.se, finest),
            " to ".join(number(end, finest) for end in e.ci()),
            f"{e.gain:+.1f}%",
            f"{e.n:,.10g}",
        )
        for e in estimates.values()
    ]
    return pd.DataFrame(rows, estimates.names(), ["estimate", "se", "95% interval", "gain", "n"])


def title(estimates: Estimates) -> str:
    first = next(iter(estimates.values()))
    if len({e.estimand for e in estimates.values()}) == 1:
        return first.estimand
    scale = first.scale.replace("_", " ")
    return f"{first.outcome} by {first.treatment}: {scale}, first level against second"


def footnotes(estimates: Estimates) -> list[str]:
    lines = [_line("gain", "in precision against the optimal indexed estimator")]
    for e in estimates.values():
        among = "".join(f"{name} = {value}: " for name, value in e.subgroup.items())
        lines += [*_context(e, alone=False), _line("constraints", among + e.checks.headline())]
        lines += [_line("note", among + text) for text in e.notes]
        lines += [_line("WARNING", among + text) for text in e.warnings]
    lines += [_line("REFUSED", f"{label}: {why}") for label, why in estimates.refused.items()]
    return list(dict.fromkeys(lines))


def table(estimates: Estimates) -> str:
    return "\n".join([title(estimates), formatted(estimates).to_string(), *footnotes(estimates)])


def html_block(text: str) -> str:
    return f'<pre class="tex2jax_ignore" style="white-space: pre-wrap">{html.escape(text)}</pre>'


def html_table(estimates: Estimates) -> str:
    heading = f"<b>{html.escape(title(estimates))}</b>"
    body = formatted(estimates).to_html(escape=True, border=0)
    notes = html_block("\n".join(footnotes(estimates)))
    return f'<div class="tex2jax_ignore">{heading}{body}{notes}</div>'
