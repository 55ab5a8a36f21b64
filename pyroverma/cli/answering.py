"""Carrying out an analysis: what is estimated, shown and written."""

import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pyroverma as pv
from pyroverma.cli import analysis_file, inputs
from pyroverma.cli.asking import Call, contrasted
from pyroverma.cli.settings import Analysis, chosen, flag
from pyroverma.drawing.figures import save
from pyroverma.errors import OptionError, PyrovermaWarning
from pyroverma.present import cohort_display, display
from pyroverma.present.cohort_results import CohortEstimate, CohortEstimates
from pyroverma.writing import require_writable, write_bytes

_PICTURES = (".png", ".svg", ".pdf")
_ENDINGS = {
    "report": (".html", ".htm", ""),
    "plot": _PICTURES,
    "sensitivity_plot": _PICTURES,
    "export": (".csv", ".tex"),
    "output": (".json",),
}
_NEEDS = {"costs": "best", "highest": "best", "sensitivity_plot": "sensitivity"}


class View(NamedTuple):
    """Something to show, and the keys under which the JSON holds it. The main one has none."""

    keys: tuple[str, ...]
    result: Any


def answer(analysis: Analysis, command: str, as_json: bool, sources: Iterable[Any] = ()) -> None:
    """Nothing is written until everything that was asked for has been worked out."""
    _require_writable(analysis, [analysis["data"], *analysis["sources"], *sources])
    for name, needed in _NEEDS.items():
        if analysis.get(name) and needed not in analysis:
            raise OptionError(f"{flag(name)} is for {flag(needed)}. Give both, or neither.")
    pair = contrasted(analysis)
    call = Call.of(analysis)
    found = call.to(pv.compare if analysis.get("compare") else pv.estimate)
    views = _views(analysis, found, pair)
    _write(analysis, call, found, views, command)
    if as_json:
        print(_as_json(analysis, views, Path()))
    else:
        print("\n\n".join(_as_text(view) for view in views))


def _require_writable(analysis: Analysis, sources: list[Any]) -> None:
    taken = {Path(path).resolve(): "the input" for path in sources}
    for name, path in chosen(analysis, _ENDINGS).items():
        if (place := Path(path).resolve()) in taken:
            raise OptionError(f"{flag(name)} would overwrite {taken[place]} {path}.")
        require_writable(path, flag(name), _ENDINGS[name])
        taken[place] = f"that of {flag(name)},"


def _views(analysis: Analysis, found: Any, pair: list[str]) -> list[View]:
    def of(name: str, *arguments: Any, **keywords: Any) -> Any:
        if not hasattr(found, name):
            raise OptionError(
                f"{flag(name)} is for a cohort's risks over time. Say how the table holds its "
                "visits, as with --id, --visit and --event."
            )
        return getattr(found, name)(*arguments, **keywords)

    views = [View((), of("at", analysis["at"]) if "at" in analysis else found)]
    if "restricted_mean" in analysis:
        views.append(View(("restricted_mean",), of("restricted_mean", analysis["restricted_mean"])))
    views += [View(("uses", name), of("uses", name)) for name in inputs.items(analysis.get("uses"))]
    if pair:
        scale, each, views = analysis.get("scale", "difference"), views, []
        for keys, result in each:
            views += [View((*keys, "by_policy"), result)] * ("contrast" in analysis)
            views.append(View(keys, result.contrast(*pair, scale)))
    if "best" in analysis:
        costs = {name: float(cost) for name, cost in analysis.get("costs", {}).items()} or None
        best = of("best", analysis["best"], costs=costs, lowest=not analysis.get("highest"))
        views.append(View(("best",), best))
    if "sensitivity" in analysis:
        if "policies" in analysis and len(analysis["policies"]) > 1 and not pair:
            raise OptionError("--sensitivity is for one estimate. Choose it with --contrast.")
        views.append(View(("sensitivity",), dict(views)[()].sensitivity(analysis["sensitivity"])))
    return views


def _write(analysis: Analysis, call: Call, found: Any, views: list[View], command: str) -> None:
    results = dict(views)
    main = results[()]
    if "report" in analysis:
        # Two policies named as levels are all that was asked about.
        page = main if "policies" in analysis and "levels" in analysis else found
        if isinstance(call.data, pv.Cohort):
            page = results.get(("by_policy",), main)
        pv.write_report(
            _with_comparison(page, call) if page is found else page,
            analysis["report"],
            also=[
                result for keys, result in views if result is not page and keys != ("sensitivity",)
            ],
            source=call.source,
            command=command,
            data=analysis["data"],
            analysis=analysis_file.as_text(analysis),
        )
    if "plot" in analysis:
        save(found.plot(), analysis["plot"])
    if "sensitivity_plot" in analysis:
        save(results["sensitivity",].plot(), analysis["sensitivity_plot"])
    if path := analysis.get("export"):
        (main.to_csv if path.lower().endswith(".csv") else main.to_latex)(path)
    if path := analysis.get("output"):
        write_bytes(path, f"{_as_json(analysis, views, Path(path).parent)}\n".encode())


def _with_comparison(result: Any, call: Call) -> Any:
    """A single Verma estimate with the other estimators beside it, where they can differ."""
    if (
        not isinstance(result, pv.Estimate)
        or isinstance(call.data, pv.Cohort)
        or result.method != "verma"
        or not (result.gain or (result.functional and result.functional.index))
    ):
        return result
    with warnings.catch_warnings():  # the estimate has already given them
        warnings.simplefilter("ignore", PyrovermaWarning)
        return call.to(pv.compare)


def _as_json(analysis: Analysis, views: list[View], folder: Path) -> str:
    found: dict[str, Any] = {}
    for keys, result in sorted(views, key=lambda view: len(view.keys)):
        place = found
        for key in keys:
            place = place.setdefault(key, {})
        place |= result.to_dict()
    found["analysis"] = analysis_file.stored(analysis, folder)
    return json.dumps(found, indent=2, allow_nan=False)


def _as_text(view: View) -> str:
    """The warnings are on standard error already, and the diagnostics are given once."""
    result = view.result
    if not isinstance(result, pv.Estimate | pv.Estimates):
        return str(result)
    if view.keys:
        each = result if isinstance(result, pv.Estimates) else pv.Estimates({(): result})
        if isinstance(result, CohortEstimate | CohortEstimates):
            last = each._last() if isinstance(each, CohortEstimates) else each
            return f"{cohort_display.title(last)}\n{cohort_display.formatted(last).to_string()}"
        return f"{display.title(each)}\n{display.formatted(display.distinct(each)).to_string()}"
    if isinstance(result, CohortEstimate | CohortEstimates):
        return result.summary(spelt_out=False)
    if isinstance(result, pv.Estimate):
        return display.summary(result, spelt_out=False)
    return display.table(result, result.refused, spelt_out=False)
