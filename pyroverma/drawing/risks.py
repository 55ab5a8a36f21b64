"""Risk curves above their numbers at risk, and a policy's followers over the visits."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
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

_COLOURS, _DASHES = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY), ("-", "--", "-.")
_MOST_SHADED, _MOST_CRUDE, _MOST_MARKED = 4, 2, 15  # curves, curves, visits
_LONGEST_ROW, _LEGEND_WIDTH = 28, 80  # characters


@dataclass(frozen=True)
class Axis:
    """`ticks` has the text at some places. The k-th visit ends at k."""

    title: str
    ticks: Mapping[int, str]


def _style(i: int) -> dict[str, Any]:
    return {"color": _COLOURS[i % len(_COLOURS)], "linestyle": _DASHES[i // len(_COLOURS) % 3]}


def _keyed(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """For the legend, and for the rows of a table, where a number stands for a long name."""
    if max(map(len, names)) <= _LONGEST_ROW:
        return list(names), list(names)
    keys = [f"({i + 1})" for i in range(len(names))]
    return [f"{key} {name}" for key, name in zip(keys, names)], keys


def _with_legend(width: float, height: float, names: Sequence[str]) -> Figure:
    """A figure with so much room below a legend of the curves."""
    # A legend drops a label that starts with an underscore.
    labels = [" " + textwrap.fill(name, _LEGEND_WIDTH) for name in names]
    columns = min(len(names), max(1, (_LEGEND_WIDTH + 10) // (max(map(len, names)) + 8)))
    rows = -(-sum(label.count("\n") + 1 for label in labels) // columns)
    figure, lines = (
        blank(width, height + 0.2 * rows),
        [Line2D([], [], **_style(i)) for i in range(len(names))],
    )
    figure.legend(
        lines,
        map(literal, labels),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
    return figure


def _mark(axes: Any, time: Axis) -> None:
    axes.set_xticks(list(time.ticks), [literal(textwrap.fill(t, 10)) for t in time.ticks.values()])
    axes.set_xlabel(literal(time.title))
    tidy(axes)


def draw_risks(
    curves: Mapping[str, pd.DataFrame],
    at_risk: Mapping[str, Mapping[int, float]],
    time: Axis,
    what: str,
    counted: str,
) -> Figure:
    """Each curve has `estimate`, `ci_low`, `ci_high` and `crude`, by place on the axis of time."""
    (names, keys), below = _keyed(list(curves)), 0.1 + 0.2 * len(curves)
    figure = _with_legend(6.8, 4.1 + below, names)
    axes, table = figure.subplots(2, height_ratios=[3.0, below])
    for i, (name, curve) in enumerate(curves.items()):
        x, style = curve.index, _style(i)
        if len(curves) <= _MOST_SHADED:
            axes.fill_between(
                x, curve.ci_low, curve.ci_high, color=style["color"], alpha=0.14, lw=0
            )
        if len(curves) <= _MOST_CRUDE:
            axes.plot(x, curve.crude, ":", color=style["color"], linewidth=1.2)
        marker = "o" * (len(curve) <= _MOST_MARKED)
        axes.plot(x, curve.estimate, marker=marker, markersize=3.5, **style)
        for place in at_risk[name].keys() & time.ticks.keys():
            count = f"{at_risk[name][place]:,.0f}"
            table.text(place, i, count, ha="center", va="center", size=8.5)
    key = ["shaded: 95% intervals"] * (len(curves) <= _MOST_SHADED)
    key += ["dotted: not adjusted"] * (len(curves) <= _MOST_CRUDE)
    axes.set_title("; ".join(key).capitalize(), size=8, color=GREY, loc="right")
    first, last = (end(end(c.index) for c in curves.values()) for end in (min, max))
    margin = 0.06 * max(last - first, 1)
    axes.set(xlim=(first - margin, last + margin), ylabel=literal(textwrap.fill(what, 40)))
    if first == 0:
        axes.set_ylim(bottom=0)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)
    _mark(axes, time)
    table.set(xlim=axes.get_xlim(), ylim=(len(curves) - 0.5, -0.5), xticks=[])
    table.set_yticks(range(len(curves)), map(literal, keys), size=8.5)
    for i, label in enumerate(table.get_yticklabels()):
        label.set_color(_style(i)["color"])
    table.tick_params(length=0)
    table.spines[:].set_visible(False)
    table.set_title(counted, size=9, loc="left")
    return figure


def draw_followers(policies: Mapping[str, pd.DataFrame], time: Axis) -> Figure:
    """Each table has a row for each visit, with `following`, `effective_n` and `largest_weight`."""
    figure = _with_legend(7.2, 2.7, list(policies))
    titles = {
        "following": "People following",
        "effective_n": "Effective number",
        "largest_weight": "Largest weight",
    }
    for axes, (column, title) in zip(figure.subplots(1, 3), titles.items()):
        logarithmic = column == "largest_weight"
        for i, table in enumerate(policies.values()):
            values = table[column].where(table[column] > 0) if logarithmic else table[column]
            marker = "o" * (len(table) <= _MOST_MARKED)
            axes.plot(np.arange(len(table)) + 1, values, marker=marker, ms=3, **_style(i))
        high = axes.get_ylim()[1]
        if logarithmic and high > 30:
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(0, 1.05 * high)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
        axes.set_title(title, size=10)
        axes.tick_params(labelsize=8.5)
        _mark(axes, time)
    return figure
