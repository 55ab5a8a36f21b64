"""One self-contained HTML page about an analysis."""

import base64
import hashlib
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from pyroverma.drawing.figures import render
from pyroverma.present import report_table, wording
from pyroverma.present.export import FORMAT_VERSION
from pyroverma.present.results import Estimate, Estimates
from pyroverma.version import __version__
from pyroverma.writing import require_writable, write_bytes

_PACKAGES = ("torch", "pyro-ppl", "numpy", "pandas", "scipy", "scikit-learn", "networkx")
SUFFIXES = (".html", ".htm", "")


def write_report(
    result: Estimate | Estimates,
    path: str | os.PathLike[str],
    *,
    source: Any = None,
    command: str | None = None,
    data: str | os.PathLike[str] | None = None,
    analysis: str | None = None,
) -> None:
    """Write what `estimate` or `compare` returned as an HTML page that needs no other file.

    :param source: a `CausalModel`, to show its DAG too.
    :param command: the command that made the result.
    :param data: the data's file, whose name and checksum are recorded.
    :param analysis: the text of an analysis file that gives the result again.
    """
    require_writable(path, "A report", SUFFIXES)
    estimates = result if isinstance(result, Estimates) else Estimates({result.method: result})
    options = next(iter(estimates.values())).options
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pyroverma.present", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"picture": _picture, "number": wording.number}
    environment.filters["term"] = lambda text, labels: labels.term(text)
    page = environment.get_template("report_table.html").render(
        **report_table.contents(estimates, source),
        format_version=FORMAT_VERSION,
        command=command,
        analysis=analysis,
        options={k: v for k, v in options.changed().items() if k != "labels"},
        seed=options.seed,
        data=_describe_file(Path(data)) if data else None,
        versions={"pyroverma": __version__, "Python": platform.python_version()}
        | {p: metadata.version(p) for p in _PACKAGES},
    )
    # Many systems have no font with the independence sign.
    write_bytes(path, page.replace(" ⫫ ", " is independent of ").encode())


def _picture(figure: Any) -> dict[str, Any]:
    encoded = base64.b64encode(render(figure, "png", 192)).decode()
    return {"src": f"data:image/png;base64,{encoded}", "width": round(96 * figure.get_figwidth())}


def _describe_file(path: Path) -> str:
    if not path.is_file():
        return path.name
    with path.open("rb") as file:
        return f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
