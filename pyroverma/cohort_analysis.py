"""The analysis of a cohort: ask, tally each subgroup, check, present."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from pyroverma.admg import GraphSource, as_template
from pyroverma.ask.options import Options
from pyroverma.ask.policies import Arm, reference
from pyroverma.ask.question import arms_of
from pyroverma.check.constraints import Checks
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError, OptionError, PositivityWarning, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.graph.template import Template
from pyroverma.longitudinal.applicability import idle_options
from pyroverma.longitudinal.quantities import Quantity
from pyroverma.longitudinal.roles import term_of
from pyroverma.longitudinal.runner import Runner
from pyroverma.longitudinal.study import Request
from pyroverma.longitudinal.variables import levels_of
from pyroverma.plan.estimands import MOST_PAIRWISE_LEVELS
from pyroverma.present.clock import labels_of
from pyroverma.present.cohort_details import Analysed
from pyroverma.present.cohort_results import CohortEstimates, Entry
from pyroverma.present.results import key_of
from pyroverma.read import policy_file, subgroups

AS_OBSERVED = "as observed"


def _treatments(
    given: Names | None, template: Template | None, options: Options
) -> tuple[str, ...]:
    """Where none is named, the graph's marks or the policies say which they are."""
    if given is not None:
        found = names(given)
    elif template and template.exposures:
        found = tuple(map(str, template.exposures))
    else:
        levels = options.levels if isinstance(options.levels, list | tuple) else [options.levels]
        each = (options.policies or {}).values() or levels
        keys = dict.fromkeys(
            key for policy in each if isinstance(policy, Mapping) for key in policy
        )
        stems = {reference(key).variable for key in keys if reference(key).lag is not None}
        found = tuple(
            k for k in keys if reference(k).lag is not None or k.rstrip("0123456789") not in stems
        )
    if len(set(found)) < len(found):
        raise OptionError(f"A treatment is listed twice: {', '.join(found)}.")
    return found


def _arms(
    treatments: tuple[str, ...], cohort: Cohort, options: Options
) -> tuple[tuple[Arm, ...], list[tuple[int, ...]]]:
    """Also the arms or contrasts that are wanted, by their places."""
    if not treatments:
        policies = options.policies or {AS_OBSERVED: {}}
        if {"levels", "scale"} & options.changed().keys() or any(
            p != {} for p in policies.values()
        ):
            raise OptionError(
                "Name the treatment (--treatment), or mark it [exposure] in the graph."
            )
        arms = tuple(Arm(name, {}) for name in policies)
    elif options.pairwise:
        if len(treatments) > 1:
            raise OptionError("levels='pairwise' compares the levels of one treatment.")
        levels = levels_of(cohort, term_of(treatments[0], cohort), options)
        if not 2 <= len(levels) <= MOST_PAIRWISE_LEVELS:
            raise OptionError(
                f"Pairwise contrasts need 2 to {MOST_PAIRWISE_LEVELS} levels, and {treatments[0]} "
                f"has {len(levels)}."
            )
        arms = tuple(Arm.of(level, treatments) for level in levels)
        return arms, [(b, a) for a, b in combinations(range(len(arms)), 2)]
    else:
        arms = arms_of(treatments, options)
    places = tuple(range(len(arms)))
    return arms, [(i,) for i in places] if options.policies else [places]


def _subgroups(cohort: Cohort, options: Options) -> Iterator[tuple[dict[str, Any], Cohort]]:
    if not options.by:
        yield {}, cohort
        return
    people = cohort.people[[]].assign(**{name: cohort.per_person(name) for name in options.by})
    people.attrs = cohort.people.attrs
    for subgroup, rows in subgroups.split(people.reset_index(drop=True), options):
        yield subgroup, cohort.subset(np.isin(np.arange(cohort.n), rows.index))


def _analyse(
    source: GraphSource | None,
    cohort: Cohort,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
) -> tuple[list[Analysed], list[tuple[int, ...]], dict[Any, str]]:
    asked = tuple(idle_options(options, cohort))
    template = None if source is None else as_template(source)
    labels_of(cohort, options.labels, [t.variable for t in (template or Template()).terms])  # warns
    treatments = _treatments(treatment, template, options)
    arms, wanted = _arms(treatments, cohort, options)
    request = Request(template, treatments, names(outcome or ()), arms, options)
    found, refused, said = [], {}, list(asked)
    for subgroup, people in _subgroups(cohort, options):
        where = "Where " + ", ".join(f"{name} = {value}" for name, value in subgroup.items())
        analysed = Analysed(Runner(people, request), cohort, subgroup, asked)
        try:
            notices = analysed.notices[len(asked) :]
            if options.unsupported == "raise":
                for text, _ in (n for n in notices if n.category is PositivityWarning):
                    raise DataError(text)
        except DataError as error:
            if not subgroup or isinstance(error, OptionError):
                raise
            refused[key_of(*subgroup.values())] = f"{where}: {error}"
            continue
        found.append(analysed)
        said += [n._replace(text=f"{where}: {n.text}") if subgroup else n for n in notices]
    if not found:
        raise DataError(next(iter(refused.values())))
    if unmet := policy_file.unmet(options.policies):
        found = [replace(one, asked=(*asked, *unmet)) for one in found]
    for notice in (*said, *unmet):
        warn(*notice)
    for reason in refused.values():
        warn(f"A subgroup was left out. {reason}", PositivityWarning)
    return found, wanted, refused


def answer_cohort(
    source: GraphSource | None,
    cohort: Cohort,
    treatment: Names | None,
    outcome: Names | None,
    options: Options,
    everything: bool,
) -> CohortEstimates:
    groups, wanted, refused = _analyse(source, cohort, treatment, outcome, options)
    named, entries = bool(options.policies or options.pairwise), []
    for group in groups:
        kinds = [True] * (everything and group.plain is not None) + [False]
        entries += [
            Entry(group, places, Quantity(step), options.scale, plain, named)
            for places in wanted
            for step in group.steps
            for plain in kinds
        ]
    one_visit = isinstance(outcome, str) and reference(outcome).lag is None
    one_visit = one_visit and len(groups[0].roles.target.steps) == 1
    by_outcome = groups[0].roles.target.term.repeats and not one_visit
    return CohortEstimates.of(entries, refused, by_outcome, everything)


def check_cohort(
    source: GraphSource | None,
    cohort: Cohort,
    treatment: Names | None,
    outcome: str | None,
    options: Options,
) -> Checks:
    """The tests of what an estimate would rely on."""
    if options.by:
        raise OptionError("check_constraints takes no by=. Pass those columns as covariates=.")
    template = None if source is None else as_template(source)
    treatments = _treatments(treatment, template, options)
    arms = _arms(treatments, cohort, options)[0]
    for notice in idle_options(options, cohort):
        warn(*notice)
    request = Request(template, treatments, names(outcome or ()), arms, options)
    checks = Analysed(Runner(cohort, request), cohort, {}).checks
    if not treatments and template is not None:
        note = "Name the treatments and policies= too, to test the edges that their gain rests on."
        return replace(checks, notes=(*checks.notes, note))
    return checks
