"""The analysis of a plain table: ask, read, plan, fit, solve, quantify, check, present."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from pyroverma.admg import GraphSource, as_graph
from pyroverma.ask.options import Options
from pyroverma.ask.question import Question, ask, ask_of_graph
from pyroverma.check.applicability import idle_in_checks, idle_in_effects
from pyroverma.check.checking import check
from pyroverma.check.constraints import Checks, judge
from pyroverma.doubt.missing_edges import require_doubtable
from pyroverma.errors import DataError, OptionError, PositivityWarning, warn
from pyroverma.fit.fitting import fit
from pyroverma.graph.identify import Intervention
from pyroverma.graph.mixed import Names
from pyroverma.plan.routing import plan, plan_checks
from pyroverma.present.assembly import Analysis, Presented, gathered, present
from pyroverma.present.labels import Labels
from pyroverma.present.results import Estimates, key_of
from pyroverma.quantify.inference import quantify
from pyroverma.read import policy_file, subgroups
from pyroverma.read.frames import Data, as_frame
from pyroverma.read.table import Table, read
from pyroverma.solve.solving import solve, test_constraints
from pyroverma.solve.statistics import SPARSE


@torch.inference_mode(False)
def answer_table(
    source: GraphSource,
    data: Data,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> Estimates:
    question = ask(as_graph(source), treatment, outcome, options)
    require_doubtable(question)
    by_outcome = len(question.outcomes) > 1 or isinstance(outcome, list | tuple)
    groups: list[tuple[Mapping[str, Any], Presented]] = []
    refused, frame = {}, as_frame(data)
    known = [*frame.columns, *question.graph.vertices, *getattr(source, "latent", ())]
    labels = Labels.of(options.labels, getattr(frame, "attrs", None), known, warns=True)
    for subgroup, rows in subgroups.split(frame, options):
        where = "Where " + ", ".join(f"{name} = {value}" for name, value in subgroup.items())
        try:
            asked = question.within(subgroup)
            table = read(asked, rows)
            analyses = [analyse(asked, table, y, everything) for y in asked.outcomes]
            idle = idle_in_effects(analyses, everything)
            analyses = [replace(a, findings=a.findings.warning_of(idle)) for a in analyses]
            groups.append((subgroup, present(asked, analyses, everything, by_outcome, labels)))
        except DataError as error:
            if not subgroup or isinstance(error, OptionError):
                raise
            refused[key_of(*subgroup.values())] = f"{where}: {error}"
            continue
        for text, category in groups[-1][1].notices:
            warn(f"{where}: {text}" if subgroup else text, category)
    if not groups:
        raise DataError(next(iter(refused.values())))
    for reason in refused.values():
        warn(f"A subgroup was left out. {reason}", PositivityWarning)
    for notice in policy_file.unmet(options.policies):
        warn(*notice)
    return gathered(question, groups, refused, everything)


def analyse(question: Question, table: Table, outcome: str, everything: bool) -> Analysis:
    """The steps between reading and presenting, for one outcome."""
    planned = plan(question, table, outcome)
    fits = fit(planned, table.data)
    solution = solve(planned, fits, table.data, everything)
    uncertainty = quantify(planned, fits, solution, table.data)
    findings = check(question, table.data, planned, fits, solution, uncertainty)
    return Analysis(table, planned, fits, solution, uncertainty, findings)


@torch.inference_mode(False)
def check_table(
    source: GraphSource, data: Data, treatment: Names | None, outcome: str | None, chosen: Options
) -> Checks:
    graph = as_graph(source)
    if chosen.by:
        raise OptionError("check_constraints takes no by=. Pass those columns as covariates=.")
    if chosen.censoring or chosen.missing == "at_random":
        raise OptionError(
            "check_constraints needs complete rows, and takes no censoring= or "
            "missing='at_random'. estimate tests what it relies on."
        )
    treatments = graph.require(treatment or ())
    question = ask_of_graph(graph, outcome, replace(chosen, inference="wald", event=None))
    table = read(question, as_frame(data))
    planned = plan_checks(question, table)
    for notice in (*table.data.notices, *idle_in_checks(chosen, planned)):
        warn(*notice)
    if planned is None:
        return Checks((), 0.0, 0, True, table.data.notes)
    statistics = test_constraints(planned, fit(planned, table.data), table.data)
    if SPARSE in statistics.notes:
        warn(SPARSE)
    effects = (
        [Intervention.of(dict.fromkeys(treatments), outcome)] if treatments and outcome else []
    )
    found = judge(statistics, question, effects)
    return replace(found, notes=table.data.notes + found.notes)
