"""Results as JSON, CSV and LaTeX."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyroverma.graph.printing import latex_text
from pyroverma.present import display, stakes, wording
from pyroverma.present.answer import Answer
from pyroverma.present.display import Answers
from pyroverma.writing import csv_text, write_bytes

FORMAT_VERSION = 1
Target = str | os.PathLike[str] | None


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, bool | int | float | str) else str(value)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [{str(k): plain(v) for k, v in row.items()} for row in frame.to_dict("records")]


def as_dict(e: Answer, with_stakes: bool = True) -> dict[str, Any]:
    low, high = e.ci()
    return {
        "format_version": FORMAT_VERSION,
        "estimand": e.estimand,
        "estimate": e.estimate,
        "se": e.se,
        "n": e.n,
        "ci_low": plain(low),
        "ci_high": plain(high),
        "p_value": e.p_value,
        "df": plain(e.df),
        "gain": e.gain,
        "reference": e.reference,
        "method": e.method,
        "treatment": e.treatment if isinstance(e.treatment, str) else list(e.treatment),
        "outcome": e.outcome,
        "levels": list(map(plain, e.levels)),
        "scale": e.scale,
        "subgroup": {name: plain(value) for name, value in e.subgroup.items()},
        "inference": e.inference,
        "nuisance": e.nuisance,
        "nuisance_fit": list(e._held_out),
        "basis": e.basis,
        "targeted": e.options.targeted,
        "dropped": e.dropped,
        "constraints": e.checks.to_dict(),
        "overlap": e.overlap.to_dict(),
        "notes": list(e.notes),
        "warnings": list(e.warnings),
        "sentence": wording.sentence(e),
        "among": {name: plain(level) for name, level in (e.options.among or {}).items()},
        "arms": records(e.arms),
        "crude": plain(e.crude),
        "lost": dict(e.lost),
        "assumed": wording.about_gaps(e),
        "columns": records(e.columns),
        "policies": wording.policies(e),
        "doubt": {edge: stakes.written(size) for edge, size in e.doubt.items()},
        "max_bias": plain(e.max_bias),
        "at_stake": stakes.as_dict(e) if with_stakes else None,
    }


def as_frame(answers: Answers) -> pd.DataFrame:
    rows = [(e.estimate, e.se, *e.ci(), e.p_value, e.gain, e.n) for e in answers.values()]
    columns = ["estimate", "se", "ci_low", "ci_high", "p_value", "gain", "n"]
    frame = pd.DataFrame(rows, pd.Index(display.names(answers), name="label"), columns)
    if any(e.doubt for e in answers.values()):
        frame["max_bias"] = [e.max_bias for e in answers.values()]
    return frame


def _written(text: str, path: Target) -> str:
    if path is not None:
        write_bytes(path, text.encode())
    return text


def as_csv(answers: Answers, path: Target, more: Mapping[str, Any] | None = None) -> str:
    frame = as_frame(answers).reset_index()
    frame.insert(1, "estimand", [e.estimand for e in answers.values()])
    frame["format_version"] = FORMAT_VERSION
    if any(e._labels.entries for e in answers.values()):
        frame["description"] = list(map(wording.sentence, answers.values()))
    return _written(csv_text(frame.assign(**(more or {}))), path)


def as_latex(answers: Answers, path: Target) -> str:
    return latex_table(display.title(answers), display.formatted(display.distinct(answers)), path)


def latex_table(title: str, table: pd.DataFrame, path: Target) -> str:
    def row(cells: Any) -> str:
        text = " & ".join(latex_text(" ".join(str(cell).split())) for cell in cells)
        # The braces keep a name that starts with [ or * from joining the line break before it.
        for sign, command in (("×", r"\times"), ("−", "-"), ("∞", r"\infty")):
            text = text.replace(sign, f"${command}$")
        return "{}" + text + r" \\"

    lines = [
        f"% pyroverma results table, format version {FORMAT_VERSION}",
        rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}",
        r"\hline",
        row([title, *table.columns]),
        r"\hline",
        *map(row, table.itertuples()),
        r"\hline",
        r"\end{tabular}",
    ]
    return _written("\n".join(lines) + "\n", path)
