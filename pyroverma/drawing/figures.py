"""What all figures share."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pyroverma.errors import OptionError
from pyroverma.writing import write_bytes

# Okabe and Ito's colours, which readers with colour-blindness can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", 110)


def blank(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), layout="constrained")


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def render(figure: Figure, form: str, dpi: int = 140) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=dpi, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()


def as_svg(figure: Figure) -> str:
    text = render(figure, "svg").decode()
    return text[text.index("<svg") :]


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    form = Path(path).suffix.lstrip(".").lower()
    if form not in ("png", "svg", "pdf"):
        raise OptionError(f"A figure is written as .png, .svg or .pdf, not as {Path(path).name}.")
    write_bytes(path, render(figure, form))
