"""From an analysis's settings to the arguments of the library."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyroverma as pv
from pyroverma.ask.policies import reference, visit_in
from pyroverma.cli import inputs
from pyroverma.cli.settings import SECTIONS, Analysis, chosen
from pyroverma.errors import OptionError
from pyroverma.read.policy_file import policies_of
from pyroverma.read.text import plain

_ONLY_OF_COHORTS = {
    "time",
    "every",
    "until",
    "status",
    "competing",
    "followed",
    "origin",
    "varying",
}
_ASKED_OF_COHORTS = {"memory", "effect", "restricted_mean", "uses", "best"}


@dataclass(frozen=True)
class Call:
    """What `estimate`, `compare` and `check_constraints` are called with."""

    source: Any
    data: Any
    treatment: Any
    outcome: Any
    options: dict[str, Any]

    @staticmethod
    def of(analysis: Analysis) -> "Call":
        data = read(analysis)
        if is_cohort := _is_cohort(analysis, data.columns):
            data = _cohort(analysis, data)
        elif analysis.keys() & {"id", "visit", "lost", "ended_by", "skipped"}:
            data = widened(analysis, data)
        source = _source(analysis, is_cohort)
        # A cohort knows its visits. For a plain table, X[t] stands for the graph's X1, X2, ….
        known = () if is_cohort or source is None else getattr(source, "admg", source).vertices
        options = _options(analysis)
        treatment = analysis.get("treatment") or _treatments(options.get("policies", {})) or None
        if "censoring" in analysis:
            options["censoring"] = inputs.one_or_more(analysis["censoring"], known)
        if "event" in analysis and not is_cohort:
            options["event"] = analysis["event"]
        outcome = inputs.one_or_more(analysis.get("outcome"), known)
        return Call(source, data, inputs.one_or_more(treatment, known), outcome, options)

    def to(self, function: Any) -> Any:
        return function(self.source, self.data, self.treatment, self.outcome, **self.options)


def read(analysis: Analysis) -> Any:
    return inputs.table(Path(analysis["data"]), **chosen(analysis, SECTIONS["reading"]))


def widened(analysis: Analysis, table: Any) -> Any:
    if not {"id", "visit"} <= analysis.keys():
        raise OptionError("A table with a row for each visit needs both --id and --visit.")
    marks = chosen(analysis, ["lost", "skipped"])
    return pv.widen(
        table, analysis["id"], analysis["visit"], event=analysis.get("ended_by"), **marks
    )


def _is_cohort(analysis: Analysis, columns: Collection[Any]) -> bool:
    """Else the table is plain, or is widened to a plain one, and `event` is an outcome's label."""
    spellings = set(map(plain, columns))

    def names_columns(name: str) -> bool:
        given = inputs.items(analysis.get(name))
        if any(reference(text).lag is not None for text in given):
            return True
        return len(given) > ("visit" not in analysis) and {*map(plain, given)} <= spellings

    if analysis.keys() & _ONLY_OF_COHORTS:
        return True
    if analysis.keys() & {"ended_by", "censoring"} or analysis.get("skipped") == "warn":
        return False
    if names_columns("event") or names_columns("lost"):
        return True
    if "visit" not in analysis:
        return False
    # Widening gives a plain table, which needs a graph that has each visit as a vertex.
    graph, counted = analysis.get("graph", ""), isinstance(analysis.get("visits"), int)
    unrolled = "model" in analysis or (graph and (counted or not inputs.is_over_visits(graph)))
    asked = analysis.keys() & _ASKED_OF_COHORTS or analysis.get("missing") == "carry"
    return bool(asked or not unrolled or ("event" in analysis and "outcome" not in analysis))


def _cohort(analysis: Analysis, table: Any) -> Any:
    given = chosen(analysis, [*SECTIONS["cohort"], "missing_values"])
    if given.pop("ended_by", None):
        raise OptionError("--ended-by is for widening. Name a cohort's event with --event.")
    known = list(map(str, table.columns))
    for name in given.keys() & {"event", "competing", "lost", "followed"}:
        given[name] = _as_listed(given[name], known)
    if "varying" in given:
        given["varying"] = {v: _as_listed(text, known) for v, text in given["varying"].items()}
    return pv.Cohort(table, **given)


def _as_listed(given: Any, known: list[str]) -> Any:
    """A name or a template, or a list of several."""
    found = [given] if given in known else inputs.items(given)
    return found[0] if len(found) == 1 else found


def _source(analysis: Analysis, is_cohort: bool) -> Any:
    model, graph, latent = (analysis.get(name) for name in ("model", "graph", "latent"))
    params, visits = analysis.get("param", {}), analysis.get("visits")
    if model is None and graph is None and not (params or latent):
        return None
    if is_cohort and graph and not (model or params) and inputs.is_over_visits(graph):
        if latent:
            raise OptionError("In a graph over visits, mark what is hidden, as in H[t] [latent].")
        return graph
    return inputs.source(
        model, graph, params, latent, len(visits) if isinstance(visits, list) else visits
    )


def _treatments(policies: dict[str, Any]) -> list[str]:
    """All that the policies set. `drug3` beside `drug[t]` is no other treatment."""
    keys = list(dict.fromkeys(reference(key) for policy in policies.values() for key in policy))
    repeated = [key.variable for key in keys if key.lag is not None]
    return [str(key) for key in keys if all(visit_in(str(key), v) is None for v in repeated)]


def _options(analysis: Analysis) -> dict[str, Any]:
    options = chosen(analysis, [*SECTIONS["options"], "covariates", "labels"])
    for name in options.keys() & {"covariates", "by", "discrete", "continuous"}:
        options[name] = inputs.items(options[name])
    if "basis" in options:
        options["basis"] = inputs.literal(options["basis"])
    if "bounds" in options:
        options["bounds"] = tuple(map(inputs.literal, inputs.items(options["bounds"])))
    if "blocks" in options:
        options["blocks"] = {v: inputs.items(text) for v, text in options["blocks"].items()}
    if "doubt" in analysis:
        options["doubt"] = {edge: float(size) for edge, size in analysis["doubt"].items()}
    if options.get("levels", "pairwise") != "pairwise":
        options["levels"] = tuple(inputs.items(options["levels"]))
    if "policies" in analysis:
        options["policies"] = policies = policies_of(analysis["policies"])
        if pair := contrasted(analysis):
            options.pop("scale", None)
            if options.pop("levels", None):
                options["policies"] = {name: policies[name] for name in pair}
    return options


def contrasted(analysis: Analysis) -> list[str]:
    """The two policies to compare, if any. `levels` names them too, and leaves out the others."""
    if "policies" not in analysis:
        if "contrast" in analysis:
            raise OptionError("--contrast compares two of --policies. For levels, use --levels.")
        return []
    given, policies = chosen(analysis, ["levels", "contrast"]), analysis["policies"]
    if len(given) > 1:
        raise OptionError("With --policies, give --contrast or --levels, not both.")
    if not given and analysis.get("scale", "difference") != "difference":
        raise OptionError("With --policies, --scale is for --contrast FIRST,SECOND.")
    for name, text in given.items():
        pair = inputs.items(text)
        if len(pair) != 2 or len(policies.keys() & pair) != 2:
            raise OptionError(
                f"With --policies, --{name} names two of them: {', '.join(policies)}."
            )
        return pair
    return []
