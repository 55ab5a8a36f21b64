"""One self-contained HTML page about an analysis."""

import base64
import hashlib
import os
import platform
import warnings
from collections.abc import Mapping
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2

from pyroverma import __version__
from pyroverma.data.writing import write_bytes
from pyroverma.errors import PyrovermaWarning, listing
from pyroverma.estimators import display
from pyroverma.estimators.api import compare
from pyroverma.estimators.results import FORMAT_VERSION, Estimate, Estimates
from pyroverma.graph.admg import ADMG
from pyroverma.plots.figures import render
from pyroverma.plots.graphs import draw_fixings

_PACKAGES = ("torch", "pyro-ppl", "numpy", "pandas", "scipy", "scikit-learn", "networkx")


def with_comparison(
    result: Estimate | Estimates, source: Any, data: Any, options: Mapping[str, Any]
) -> Estimate | Estimates:
    """A single Verma estimate with the other estimators beside it."""
    if not isinstance(result, Estimate) or result.method != "verma":
        return result
    with warnings.catch_warnings():  # the estimate has already given them
        warnings.simplefilter("ignore", PyrovermaWarning)
        return compare(source, data, result.treatment, result.outcome, **options)


def write_report(
    result: Estimate | Estimates,
    path: str | os.PathLike[str],
    *,
    source: Any = None,
    command: str | None = None,
    data: str | os.PathLike[str] | None = None,
) -> None:
    """Write what `estimate` or `compare` returned as an HTML page that needs no other file.

    :param source: a `CausalModel`, to show its DAG too.
    :param command: the command that made the result.
    :param data: the data's file, whose name and checksum are recorded.
    """
    estimates = result if isinstance(result, Estimates) else Estimates({result.method: result})
    everything = list(estimates.values())
    main = [e for e in everything if e.method == "verma"] or everything
    first = main[0]
    groups = {", ".join(f"{k} = {v}" for k, v in e.subgroup.items()): e for e in main}
    pictures = (
        [("The model. Dashed variables are hidden.", source.plot())]
        if hasattr(source, "dag")
        else []
    )
    pictures.append(
        (
            "The graph. Blue arrows are direct effects; red arcs are hidden common causes.",
            first.graph.plot(),
        )
    )
    verma = [c.constraint for c in first.checks.checks if c.constraint.fixed]
    for constraint in list({c.fixed: c for c in verma}.values())[:4]:
        steps = draw_fixings(first.graph, first.graph.ordered(constraint.fixed))
        pictures += [("Boxes are fixed.", figure) for figure in steps[:-1]]
        pictures.append((f"Here {constraint}.", steps[-1]))
    template = resources.files("pyroverma").joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"picture": _picture, "number": display.number}
    page = environment.from_string(template).render(
        format_version=FORMAT_VERSION,
        first=first,
        headline=first if len(main) == 1 else None,
        title=display.title(estimates),
        estimates=estimates,
        table=display.formatted(estimates),
        groups=groups,
        pictures=pictures,
        assumptions=assumptions(first),
        command=command,
        options=first.options.changed(),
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


def assumptions(estimate: Estimate) -> list[str]:
    """What the graph and the options assume, in plain words."""
    graph: ADMG = estimate.graph
    options, found = estimate.options, []
    baseline = options.covariates + options.by
    vertices = [v for v in graph.vertices if v not in baseline]
    for i, vertex in enumerate(vertices):
        if absent := [v for v in vertices[:i] if v not in graph.parents[vertex]]:
            found.append(f"{vertex} is not directly affected by {listing(absent, 40, ' or ')}.")
    pairs = sorted(" and ".join(graph.ordered(edge)) for edge in graph.bidirected)
    found.append(
        f"Unmeasured common causes may link {listing(pairs, 60, '; ')}. They link no other pair."
        if pairs
        else "No two variables share an unmeasured cause."
    )
    if baseline:
        found.append(
            f"None of the other variables affects {listing(baseline, 60)}, which may affect "
            "them all."
        )
    units = f"Clusters of {options.cluster}" if options.cluster else "Rows"
    found.append(
        f"{units} are independent draws from one population, and one row's treatment does "
        "not affect another."
    )
    found.append("Every combination of values that the formula uses can occur (positivity).")
    if not estimate.nuisance.startswith("saturated"):
        found.append("The nuisance models are close enough to the truth.")
    if estimate.dropped:
        found.append(f"The {estimate.dropped:,} rows dropped for missing values are like the rest.")
    return found
