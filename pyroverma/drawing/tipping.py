"""The figure of an interval as the doubt grows."""

import textwrap
from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from pyroverma.drawing.figures import BLUE, GREY, RED, blank, literal, tidy


def draw_sensitivity(
    table: pd.DataFrame,
    title: str,
    axis: str,
    null: float | None,
    tipping_point: float | None,
    marks: Mapping[str, float],
) -> Figure:
    """`marks` are named sizes of doubt, to compare with."""
    figure = blank(6.0, 3.8)
    axes, table = figure.subplots(), table[table.doubt < float("inf")]
    axes.fill_between(
        table.doubt, table.ci_low, table.ci_high, color=BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(table.doubt, table.estimate, color=BLUE, label="estimate")
    if null is not None:
        axes.axhline(null, color=GREY, linestyle=":", linewidth=1)
    if tipping_point and tipping_point <= table.doubt.max():
        label = f"tipping point, {tipping_point:.2g}"
        axes.axvline(tipping_point, color=RED, linestyle="--", linewidth=1, label=label)
    most, start = table.doubt.max(), 0.0
    for name, size in sorted(marks.items(), key=lambda mark: mark[1]):
        if size <= most:
            axes.axvline(size, color=GREY, linewidth=0.6)
            start, place = max(start, size + 0.005 * most), axes.get_xaxis_transform()
            axes.text(
                start, 0.99, literal(name[:30]), transform=place, rotation=90, va="top", size=8
            )
            start += 0.03 * most  # the width of a label
    axes.set_ylabel("estimate")
    axes.set_xlabel(literal(textwrap.fill(axis, 70)))
    axes.margins(x=0)
    axes.locator_params(axis="x", nbins=6)
    figure.suptitle(literal(textwrap.fill(title, 70)), size=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    tidy(axes)
    return figure
