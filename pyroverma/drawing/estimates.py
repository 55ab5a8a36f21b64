"""Figures of estimates, risk curves, balance and weights."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from pyroverma.drawing.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    blank,
    literal,
    tidy,
)

_MOST_BALANCED = 40


def _wrapped(text: object) -> str:
    return literal(textwrap.fill(str(text), 30))


def draw_forest(
    table: pd.DataFrame, marked: Sequence[bool], title: str, null: float | None
) -> Figure:
    figure = blank(6.0, 1.2 + 0.38 * len(table))
    axes = figure.subplots()
    for row, (e, special) in enumerate(zip(table.itertuples(), marked)):
        colour = RED if special else BLUE
        axes.plot([e.ci_low, e.ci_high], [row, row], color=colour, linewidth=2)
        axes.plot(e.estimate, row, "o", color=colour)
    low, high = axes.get_xlim()
    if null is not None and low < null < high:
        axes.axvline(null, color=GREY, linestyle=":", linewidth=1)
    axes.set_yticks(range(len(table)), map(_wrapped, table.index))
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel="estimate and 95% interval")
    axes.locator_params(axis="x", nbins=5)
    figure.suptitle(literal(textwrap.fill(title, 70)), size=10)
    tidy(axes)
    return figure


def draw_curves(table: pd.DataFrame, label: Callable[[str], str] = str) -> Figure:
    """Each curve with its pointwise intervals as bars, and its simultaneous band shaded."""
    figure, outcomes = blank(6.0, 4.0), list(table.outcome.unique())
    axes, lines = figure.subplots(), {}
    curves = table.groupby("curve", sort=False)
    for i, ((name, rows), colour) in enumerate(
        zip(curves, cycle([BLUE, RED, GREEN, ORANGE, PURPLE, SKY]))
    ):
        x = rows.outcome.map(outcomes.index) + 0.03 * (i - (len(curves) - 1) / 2)
        axes.fill_between(x, rows.band_low, rows.band_high, color=colour, alpha=0.15, linewidth=0)
        axes.vlines(x, rows.ci_low, rows.ci_high, color=colour, linewidth=1.5)
        lines[_wrapped(name)] = axes.plot(x, rows.estimate, "o-", color=colour, markersize=4)[0]
    axes.set_xticks(
        range(len(outcomes)),
        [literal(label(y)) for y in outcomes],
        rotation=45 * (len(outcomes) > 6),
    )
    axes.set(ylabel="risk", ylim=(0, None))
    axes.set_title("Bars: 95% intervals. Shaded: a band for the whole curve.", size=9, color=GREY)
    # A legend drops a label that starts with an underscore.
    labels = [f" {name}" for name in lines]
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=2, frameon=False)
    tidy(axes)
    return figure


def draw_balance(table: pd.DataFrame, label: Callable[[str], str] = str) -> Figure:
    """The covariates that differ most."""
    several = table.treatment.nunique() > 1
    table = table.loc[table[["before", "after"]].abs().max(axis=1).nlargest(_MOST_BALANCED).index]
    names = [f"{label(t)}: " * several + label(c) for t, c in zip(table.treatment, table.covariate)]
    figure, rows = blank(6.0, 1.4 + 0.22 * len(table)), range(len(table))
    axes = figure.subplots()
    axes.axvspan(-0.1, 0.1, color=GREY, alpha=0.12, linewidth=0)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(table.before, rows, "o", color=RED, markerfacecolor="white", label="before weighting")
    axes.plot(table.after, rows, "o", color=BLUE, label="after weighting")
    axes.set_yticks(
        rows,
        [literal(textwrap.shorten(n, 40)) if " " in n else literal(n[:40]) for n in names],
        size=9,
    )
    axes.set(ylim=(len(table) - 0.4, -0.6), xlabel="standardised difference between the groups")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    tidy(axes)
    return figure


def draw_weights(
    histograms: Mapping[str, Any], effective: Mapping[str, float], label: Callable[[str], str] = str
) -> Figure:
    histograms = dict(list(histograms.items())[:8])
    figure = blank(6.0, 0.7 + 1.2 * max(len(histograms), 1))
    panels = figure.subplots(max(len(histograms), 1), squeeze=False, sharex=True)[:, 0]
    for axes, (vertex, (edges, counts)) in zip(panels, histograms.items()):
        used = counts.nonzero()[:, 0]
        first, last = int(used.min()), int(used.max()) + 1
        axes.stairs(
            counts[first:last].numpy(), edges[first : last + 1].numpy(), fill=True, color=BLUE
        )
        axes.set_title(
            f"{literal(label(vertex))}: effective n {effective[vertex]:,.0f}", loc="left", size=10
        )
        axes.set(xscale="log", ylabel="rows")
        tidy(axes)
    low, high = panels[-1].get_xlim()
    ticks = [t * 10.0**k for k in range(-2, 5) for t in ((1, 2, 5) if high / low < 300 else (1,))]
    low, high = min(low, 0.5), max(high, 2)
    panels[-1].set(xticks=ticks, xlim=(low, high), xlabel="weight")
    panels[-1].xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    panels[-1].xaxis.set_minor_formatter(NullFormatter())
    return figure
