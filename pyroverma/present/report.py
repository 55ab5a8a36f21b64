"""One self-contained HTML page about an analysis."""

import base64
import hashlib
import os
import platform
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2

from pyroverma.admg import ADMG
from pyroverma.drawing.estimates import draw_balance
from pyroverma.drawing.figures import render
from pyroverma.drawing.graphs import draw_fixings, draw_graph
from pyroverma.errors import listing
from pyroverma.present import display, wording
from pyroverma.present.export import FORMAT_VERSION
from pyroverma.present.results import Estimate, Estimates
from pyroverma.version import __version__
from pyroverma.writing import require_writable, write_bytes

_PACKAGES = ("torch", "pyro-ppl", "numpy", "pandas", "scipy", "scikit-learn", "networkx")
_MOST_SENTENCES, _MOST_DRAWN = 8, 40
# More vertices with one hidden cause are drawn with it, and not with an arc for each pair.
_MOST_ARCS = 4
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
    everything = list(estimates.values())
    main = [e for e in everything if e.method == everything[-1].method]
    final = [e for e in main if e.outcome == main[-1].outcome] if estimates.is_curve else main
    first, shown = final[0], display.distinct(estimates)
    groups = {listing((f"{k} = {v}" for k, v in e.subgroup.items()), 9): e for e in main}
    warnings = {
        (listing(f"{k} = {v}" for k, v in e.subgroup.items()), text): None
        for e in main
        for text in e.warnings
    }
    last, template = main[-1], resources.files("pyroverma.present").joinpath("report.html")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"picture": _picture, "number": wording.number}
    over_time = not last._solved.subject.simple or bool(last.lost)
    page = environment.from_string(template.read_text(encoding="utf-8")).render(
        format_version=FORMAT_VERSION,
        first=first,
        treatments=listing(first._solved.subject.treatments, 8),
        outcomes=listing(dict.fromkeys(e.outcome for e in main), 8),
        answers=final if len(final) <= _MOST_SENTENCES else [],
        arms=display.arms(first) if len(final) == 1 else None,
        contrasts=_contrasts(final),
        title=display.title(estimates),
        estimates=estimates,
        table=display.formatted(shown) if len(shown) > 1 else None,
        curves=estimates.curves() if estimates.is_curve else None,
        groups=groups,
        warnings=list(warnings),
        pictures=_pictures(first, source),
        formulas=list(dict.fromkeys(str(e._of((i,)).functional) for e in final for i in e._places))[
            :_MOST_SENTENCES
        ],
        balances={
            where: (b, draw_balance(b)) for where, e in groups.items() if len(b := e.balance())
        },
        visits=estimates.visits() if over_time and len(groups) == 1 else None,
        wording=wording,
        command=command,
        analysis=analysis,
        options=first.options.changed(),
        data=_describe_file(Path(data)) if data else None,
        versions={"pyroverma": __version__, "Python": platform.python_version()}
        | {p: metadata.version(p) for p in _PACKAGES},
    )
    # Many systems have no font with the independence sign.
    write_bytes(path, page.replace(" ⫫ ", " is independent of ").encode())


def _contrasts(final: list[Estimate]) -> Any:
    """Each policy against the first."""
    others = [e for e in final if e.options.policies and e._places != (0,)]
    return (
        display.formatted(dict(enumerate(e._of((*e._places, 0)) for e in others)))
        if len(others)
        else None
    )


def _pictures(first: Estimate, source: Any) -> list[tuple[str, Any]]:
    graph, found = first.graph, []
    if len(graph.vertices) > _MOST_DRAWN:
        return []
    if hasattr(source, "dag"):
        found.append(("The model. Dashed variables are hidden.", source.plot()))
    caption = "The graph. Blue arrows are direct effects; red arcs are hidden common causes."
    if baseline := list(dict.fromkeys([*first.options.by, *first._solved.subject.covariates])):
        name = ", ".join(baseline) if len(baseline) <= 3 else f"{len(baseline)} covariates"
        rest = graph.subgraph(v for v in graph.vertices if v not in baseline)
        arrows = [*rest.directed, *((name, v) for v in rest.vertices)]
        graph = ADMG([name, *rest.vertices], arrows, rest.bidirected)
        caption += f" Adjusted for: {listing(baseline, 200)}."
    if crowds := [group for group in graph.confounded_sets() if len(group) > _MOST_ARCS][:4]:
        hidden = {
            "hidden" + f" ({i + 1})" * (len(crowds) > 1): group for i, group in enumerate(crowds)
        }
        arrows = [*graph.directed, *((u, v) for u, group in hidden.items() for v in group)]
        arcs = [arc for arc in graph.bidirected if not any(arc <= set(group) for group in crowds)]
        figure = draw_graph(ADMG([*hidden, *graph.vertices], arrows, arcs), latent=hidden)
        return [*found, (f"{caption} Dashed variables are hidden.", figure)]
    found.append((caption, graph.plot()))
    verma = [c.constraint for c in first.checks.checks if c.constraint.fixed]
    for constraint in (
        list({c.fixed: c for c in verma}.values())[:2] if len(graph.vertices) <= 8 else ()
    ):
        if constraint.fixed <= graph.position.keys():
            figure = draw_fixings(graph, graph.ordered(constraint.fixed))[-1]
            found.append(
                (f"Boxes are fixed: set by experiment, in effect. Here {constraint}.", figure)
            )
    return found


def _picture(figure: Any) -> dict[str, Any]:
    encoded = base64.b64encode(render(figure, "png", 192)).decode()
    return {"src": f"data:image/png;base64,{encoded}", "width": round(96 * figure.get_figwidth())}


def _describe_file(path: Path) -> str:
    if not path.is_file():
        return path.name
    with path.open("rb") as file:
        return f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
