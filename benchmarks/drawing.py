"""The time to draw a graph over many visits."""

import pyroverma as pv
from benchmarks.timing import duration, report, seconds
from pyroverma.drawing.figures import render

CLINIC = """
    H[t] [latent];  {age, H[t-1], drug[t-1]} -> H[t];  H[t] -> {symptom[t], marker[t], death[t]}
    {symptom[t], symptom[<t], test[<t], marker[<t], drug[<t]} -> {test[t], drug[t]}
    test[t] -> {marker[t], drug[t]};  marker[t] -> drug[t]
    {symptom[t], drug[t]} -> lost[t];  {age, drug[t]} -> death[t]
"""


def graph_over_time() -> None:
    few, many = (pv.ADMG.parse(CLINIC, visits) for visits in (3, 120))
    short, long = (
        seconds(lambda: render(few.plot(), "png")),
        seconds(lambda: render(many.plot(), "png")),
    )
    width, height = many.plot().get_size_inches()
    what = f"Drawing a graph of 120 visits ({width:.1f} by {height:.1f} inches)"
    report(what, duration(long), f"3 visits: {duration(short)}", f"{long / short:.2f}×")


if __name__ == "__main__":
    graph_over_time()
