"""One self-contained HTML page about an analysis."""

import base64
import hashlib
import os
import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from pyroverma.drawing.figures import render
from pyroverma.errors import OptionError
from pyroverma.present import display, report_cohort, report_table, wording
from pyroverma.present.cohort_results import CohortEstimate, CohortEstimates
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
    also: Iterable[Any] = (),
    source: Any = None,
    command: str | None = None,
    data: str | os.PathLike[str] | None = None,
    analysis: str | None = None,
) -> None:
    """Write what `estimate` or `compare` returned as an HTML page that needs no other file.

    :param also: more to show from the same analysis, such as a contrast or `.best()`.
    :param source: a `CausalModel`, to show its DAG too.
    :param command: the command that made the result.
    :param data: the data's file, whose name and checksum are recorded.
    :param analysis: the text of an analysis file that gives the result again.
    """
    require_writable(path, "A report", SUFFIXES)
    result = result._whole if isinstance(result, CohortEstimate) else result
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
    if isinstance(estimates, CohortEstimates):
        template, contents = "report_cohort.html", report_cohort.contents(estimates)
    else:
        template, contents = "report_table.html", report_table.contents(estimates, source)
    page = environment.get_template(template).render(
        **contents,
        also=list(map(_further, also)),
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


def _further(result: Any) -> tuple[str, Any]:
    """A sentence, or a table under its title."""
    if isinstance(result, Estimate):
        return wording.sentence(result), None
    if isinstance(result, Estimates):
        last = [e for group in display.last_fitted(result) for e in group.values()]
        quantity = wording.quantity(last[-1])
        return f"The {quantity}", display.formatted(dict(enumerate(last))).iloc[:, :-2]
    if not hasattr(result, "sentence"):
        raise OptionError(f"also= takes results, such as found.best(), and not {result!r:.60}.")
    return result.sentence(), None


def _picture(figure: Any) -> dict[str, Any]:
    encoded = base64.b64encode(render(figure, "png", 192)).decode()
    return {"src": f"data:image/png;base64,{encoded}", "width": round(96 * figure.get_figwidth())}


def _describe_file(path: Path) -> str:
    if not path.is_file():
        return path.name
    with path.open("rb") as file:
        return f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
