"""Numbers as text, to the digits that their precision deserves."""

import math

from pyroverma.present.answer import Answer


def number(value: float, se: float) -> str:
    """To about two digits of the standard error."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    places = 1 - math.floor(math.log10(se)) if se > 1e-300 else 4
    return f"{value:,.{max(places, 0)}f}" if places < 10 and abs(value) < 1e18 else f"{value:.4g}"


def interval(e: Answer, se: float | None = None) -> str:
    return " to ".join(number(end, e.se if se is None else se) for end in e.ci())
