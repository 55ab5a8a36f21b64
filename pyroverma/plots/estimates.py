"""Figures of estimates and of their fixing weights."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from pyroverma.estimators import display
from pyroverma.plots.figures import BLUE, GREY, RED, blank, literal, tidy


def draw_forest(estimates: Any) -> Figure:
    figure = blank(6.0, 1.1 + 0.36 * len(estimates))
    axes = figure.subplots()
    for row, e in enumerate(estimates.values()):
        colour = RED if e.method == "verma" else BLUE
        axes.plot(e.ci(), [row, row], color=colour, linewidth=2)
        axes.plot(e.estimate, row, "o", color=colour)
    null, (low, high) = float(e.scale != "difference"), axes.get_xlim()
    if low < null < high:
        axes.axvline(null, color=GREY, linestyle=":", linewidth=1)
    axes.set_yticks(range(len(estimates)), map(literal, estimates.names()))
    axes.set(ylim=(len(estimates) - 0.5, -0.5), xlabel="estimate and 95% interval")
    axes.locator_params(axis="x", nbins=5)
    figure.suptitle(literal(display.title(estimates)), size=10, wrap=True)
    tidy(axes)
    return figure


def draw_weights(overlap: Any) -> Figure:
    histograms = dict(list(overlap.histograms().items())[:8])
    figure = blank(6.0, 0.7 + 1.2 * max(len(histograms), 1))
    panels = figure.subplots(max(len(histograms), 1), squeeze=False, sharex=True)[:, 0]
    effective = overlap.weights.set_index("vertex").effective_n
    for axes, (vertex, (edges, counts)) in zip(panels, histograms.items()):
        used = counts.nonzero()[:, 0]
        first, last = int(used.min()), int(used.max()) + 1
        axes.stairs(
            counts[first:last].numpy(), edges[first : last + 1].numpy(), fill=True, color=BLUE
        )
        axes.set_title(
            f"{literal(vertex)}: effective n {effective[vertex]:,.0f}", loc="left", size=10
        )
        axes.set(xscale="log", ylabel="rows")
        tidy(axes)
    low, high = panels[-1].get_xlim()
    ticks = [t * 10.0**k for k in range(-2, 5) for t in ((1, 2, 5) if high / low < 300 else (1,))]
    low, high = min(low, 0.5), max(high, 2)
    panels[-1].set(xticks=ticks, xlim=(low, high), xlabel="fixing weight")
    panels[-1].xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    panels[-1].xaxis.set_minor_formatter(NullFormatter())
    return figure
