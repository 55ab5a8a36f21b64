"""A vertex, as every picture of a graph draws it. Lengths are in inches."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.patches import FancyBboxPatch

from pyroverma.drawing.figures import GREY, literal

CHARACTER, LINE = 0.09, 0.19


def lines_of(name: str, width: int = 14) -> list[str]:
    return textwrap.wrap(name, width, break_long_words=len(name) > width + 8) or [name]


def half_size(lines: list[str], margin: float = 0.115) -> np.ndarray:
    width = max(0.21, CHARACTER * max(map(len, lines)) / 2 + 0.12)
    return np.array([width, margin + LINE * len(lines) / 2])


def draw_vertex(
    axes: Any, lines: list[str], centre: Any, half: Any, fixed: bool = False, hidden: bool = False
) -> FancyBboxPatch:
    box = FancyBboxPatch(
        tuple(centre - half),
        2 * half[0],
        2 * half[1],
        boxstyle="square,pad=0" if fixed else f"round,pad=0,rounding_size={min(half[1], 0.21)}",
        facecolor="#e4e4e4" if fixed else "white",
        edgecolor=GREY if hidden else "black",
        linestyle="--" if hidden else "-",
        zorder=2,
    )
    axes.add_patch(box)
    level = "center" if len(lines) > 1 else "center_baseline"
    axes.text(*centre, literal("\n".join(lines)), ha="center", va=level, size=10, zorder=3)
    return box
