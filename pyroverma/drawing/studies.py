"""The figures of a study or of a plan for one, drawn from its table."""

from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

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

_TOP = 20
_ACROSS = 3  # panels


def figures(kind: str, table: pd.DataFrame) -> dict[str, Figure]:
    """By the suffix of the file that each goes to."""
    if kind != "finite-sample":
        return {"": _top_designs(table, relative=kind == "basis")}
    if "n_variance" not in table:
        return {}
    return {"": _by_size(table, "n_variance"), "-coverage": _by_size(table, "coverage")}


def _styles(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    labels = list(table.estimator.unique())
    colours = [c for c, _ in zip(cycle([SKY, PURPLE, GREEN, BLUE, ORANGE, GREY]), labels[:-1])]
    return {
        name: {"color": c, "marker": m, "markersize": 4}
        for name, c, m in zip(labels, [*colours, RED], cycle("v^sDoPX"))
    }


def _finish(figure: Figure, title: str) -> Figure:
    for axes in figure.axes:
        tidy(axes)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(len(labels), 7), frameon=False
    )
    figure.suptitle(title, size=11)
    return figure


def _by_size(table: pd.DataFrame, measure: str) -> Figure:
    estimands, nuisances, sizes = (list(table[c].unique()) for c in ("estimand", "nuisance", "n"))
    figure, styles = blank(3.9 * len(estimands), 0.9 + 2.6 * len(nuisances)), _styles(table)
    panels = figure.subplots(len(nuisances), len(estimands), squeeze=False, sharex=True)
    for (nuisance, estimand), part in table.groupby(["nuisance", "estimand"]):
        axes = panels[nuisances.index(nuisance), estimands.index(estimand)]
        for k, (label, style) in enumerate(styles.items()):
            rows = part[part.estimator == label]
            x = rows.n * 1.07 ** (k - len(styles) / 2 + 0.5)
            if measure == "coverage":
                axes.plot(x, rows.coverage, linewidth=0.8, label=literal(label), **style)
                continue
            error = rows.n_variance_high - rows.n_variance
            axes.errorbar(
                x, rows.n_variance, error, linestyle="", linewidth=1, label=literal(label), **style
            )
            axes.axhline(
                rows.oracle_variance.iloc[0], color=style["color"], linestyle="--", linewidth=0.8
            )
        if measure == "coverage":
            axes.axhline(0.95, color=GREY, linestyle="--", linewidth=0.8)
        failed = (
            f" (up to {part.failed.max()} of {part.replications.max():,} failed)"
            if part.failed.any()
            else ""
        )
        axes.set_title(literal(f"{estimand}, {nuisance}{failed}"), size=9, loc="left")
        axes.set_xscale("log")
        axes.set_xticks(sizes, [f"{n / 1000:g}k" if n >= 1000 else str(n) for n in sizes])
        axes.minorticks_off()
    for axes in panels[-1]:
        axes.set_xlabel("n")
    for axes in panels[:, 0]:
        axes.set_ylabel("coverage" if measure == "coverage" else "n × variance")
    what = (
        "coverage of 95% Wald intervals"
        if measure == "coverage"
        else "n × variance with its Monte Carlo interval; dashed, the oracle's"
    )
    return _finish(figure, f"{literal(table.model.iloc[0])}: {what}")


def _top_designs(table: pd.DataFrame, relative: bool) -> Figure:
    top = table[table["rank"] <= _TOP]
    if relative:
        top = top[top.estimator.str.startswith("verma")]
    estimands, styles = list(top.estimand.unique()), _styles(top)
    figure = blank(3.9 * len(estimands), 5.6)
    for axes, estimand in zip(figure.subplots(1, len(estimands), squeeze=False)[0], estimands):
        part = top[top.estimand == estimand]
        wide = part.pivot(index="rank", columns="estimator", values="variance")
        for label, style in styles.items():
            values = 100 * (wide[next(iter(styles))] / wide[label] - 1) if relative else wide[label]
            axes.plot(values, wide.index, linestyle="", label=literal(label), **style)
        axes.locator_params(axis="x", nbins=4)
        form = "g" if relative else "f"
        about = part.drop_duplicates("rank")
        axes.set_yticks(
            about["rank"],
            [f"{d} ({g:.2{form}}%)" for d, g in zip(about.design, about.gain)],
            size=8,
        )
        axes.invert_yaxis()
        axes.set_title(literal(estimand), size=10, loc="left")
        axes.set_xlabel("gain over the basis Y, %" if relative else "asymptotic variance")
    figure.axes[0].set_ylabel("design (gain)")
    over = "the richest basis over Y" if relative else "verma over the optimal indexed estimator"
    return _finish(
        figure, f"{literal(table.model.iloc[0])}: the designs with the greatest gain of {over}"
    )


def draw_plan(curves: pd.DataFrame, measure: str, goal: float | None, title: str) -> Figure:
    """`measure` against n: a panel for each estimand, and a colour for each design."""
    estimands = curves.groupby("estimand", sort=False)
    colours = dict(zip(curves.design.unique(), cycle([BLUE, RED, GREEN, ORANGE, PURPLE, SKY])))
    across, down = min(len(estimands), _ACROSS), -(-len(estimands) // _ACROSS)
    figure = blank(2.4 + 3.8 * across, 1.1 + 2.9 * down)
    for place, (estimand, part) in enumerate(estimands):
        axes = figure.add_subplot(down, across, place + 1, xscale="log", xlabel="people")
        for design, rows in part.groupby("design", sort=False):
            axes.plot(rows.n, rows[measure], color=colours[design])
            axes.plot(rows.n, rows[f"{measure}_without"], color=colours[design], linestyle="--")
        if goal is None:
            axes.set(ylabel="standard error", ylim=(0, None))
        else:
            axes.axhline(goal, color=GREY, linewidth=0.6)
            axes.set(ylabel="power", ylim=(0, 1.02))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter(lambda n, _: f"{n / 1000:g}k" if n >= 1000 else f"{n:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(literal(estimand), size=10, loc="left")
        tidy(axes)
    keys: list[Any] = [
        (literal(d), colour, "-") for d, colour in colours.items() if len(colours) > 1
    ]
    ink = GREY if keys else BLUE
    keys += [("with the constraints", ink, "-"), ("without", ink, "--")]
    figure.legend(
        [Line2D([], [], color=colour, linestyle=style) for _, colour, style in keys],
        [label for label, _, _ in keys],
        loc="outside lower center",
        ncols=min(len(keys), 1 + 2 * across),
        frameon=False,
    )
    figure.suptitle(literal(title), size=11)
    return figure
