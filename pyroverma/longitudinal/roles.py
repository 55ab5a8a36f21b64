"""The names of a call, matched to a cohort's variables and visits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from pyroverma.ask.options import Options
from pyroverma.ask.policies import reference
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import DataError, GraphError, OptionError, listing, suggest
from pyroverma.graph.template import Template, Term, When


class Measure(Enum):
    RISK = auto()  # of the event, by each visit
    MEAN = auto()  # of a column, at each visit
    TOTAL = auto()  # of a column over the visits so far, while at risk


@dataclass(frozen=True)
class Target:
    """`steps` are the positions of the visits at which it is wanted."""

    term: Term
    measure: Measure
    steps: tuple[int, ...]


@dataclass(frozen=True)
class Roles:
    """Without a graph, `template` is empty. The endings' names are the cohort's."""

    template: Template
    treatments: tuple[Term, ...]
    covariates: tuple[Term, ...]
    target: Target
    lost: str
    competing: str | None
    event: str | None

    @property
    def endings(self) -> tuple[str, ...]:
        """In their order within a visit."""
        return tuple(name for name in (self.lost, self.competing, self.event) if name)

    @property
    def treated(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.variable for term in self.treatments))

    def counted(self, term: Term) -> Term:
        """A column whose total over the visits can be found."""
        known = [name for name, varies in self.columns.items() if varies]
        if term.when is When.AT or term.variable not in known:
            raise OptionError(
                f"A total needs a treatment, covariate or vertex that is written with [t], and "
                f"{term} is none. {suggest(term.variable, known)}"
            )
        return Term(term.variable, When.LAG)

    @property
    def columns(self) -> dict[str, bool]:
        """The variables that are read, and whether each is read at every visit."""
        hidden = {term.variable for term in self.template.latent}
        found: dict[str, bool] = {}
        for term in (*self.covariates, *self.template.terms, *self.treatments, self.target.term):
            varies = term.when is not When.ONCE
            if term.variable in hidden or term.variable in self.endings:
                continue
            if found.setdefault(term.variable, varies) != varies:
                name = term.variable
                raise GraphError(
                    f"{name} is written both with a visit and without. Write {name}[t] throughout "
                    f"if it can change, and {name} if it cannot."
                )
        return found


def _has(cohort: Cohort, name: str, varying: bool) -> bool:
    try:
        return cohort.variable(name) in (cohort.varying if varying else cohort.baseline)
    except DataError:
        return False


def _ending(cohort: Cohort, name: str) -> str | None:
    """The cohort's own name for an event or a loss, if `name` is one."""
    try:
        own = cohort.variable(name)
    except DataError:
        return None
    return own if own in (cohort.event, cohort.competing, cohort.lost) else None


def resolved(term: Term, cohort: Cohort) -> Term:
    """`drug3` is the drug at visit 3, and `death` is the event at every visit."""
    if ending := _ending(cohort, term.variable):
        return Term(ending, When.LAG) if term.when is When.ONCE else term._replace(variable=ending)
    numbered = re.fullmatch(r"(.*?)\[?(\d+)\]?", term.variable) if term.when is When.ONCE else None
    if numbered is None or _has(cohort, term.variable, varying=True):
        return term
    stem, digits = numbered.groups()
    for cut in range(len(digits)):  # L12 may be L at visit 12, or L1 at visit 2
        name = stem + digits[:cut]
        if (ending := _ending(cohort, name)) or _has(cohort, name, varying=True):
            return Term(ending or name, When.AT, int(digits[cut:]))
    return term


def term_of(name: str, cohort: Cohort) -> Term:
    variable, lag = reference(name)
    if lag:
        raise OptionError(f"Write {variable}[t] for {variable} at each visit, not {name}.")
    term = resolved(Term(variable, When.ONCE if lag is None else When.LAG), cohort)
    if term.when is When.AT and term.number not in cohort.numbers:
        first, last = cohort.numbers[0], cohort.numbers[-1]
        raise OptionError(
            f"{name} is at no visit of the cohort, which runs from {first} to {last}."
        )
    return term


def _covariate(name: str, cohort: Cohort) -> Term:
    """A wide table's `W1` and `W2` may be two traits, and not one trait at two visits."""
    plain = reference(name).lag is None and _has(cohort, name, varying=False)
    return Term(name) if plain else term_of(name, cohort)


def _matched(template: Template, cohort: Cohort, kept: set[Term], treated: set[str]) -> Template:
    caused = {edge.head for edge in template.edges if not edge.bidirected}
    stems = {term.variable for term in template.terms if term.repeats}

    def rename(term: Term) -> Term:
        if term in kept or term in template.latent:
            return term
        found = resolved(term, cohort)
        alone = term not in caused and found.variable not in (*stems, *treated)
        others = (resolved(t, cohort).variable for t in caused if t != term)
        trait = alone and _has(cohort, term.variable, False) and found.variable not in others
        return term if trait and found.when is When.AT else found

    return template.renamed(rename)


def _target(named: Sequence[Term], cohort: Cohort) -> Target:
    if not named and cohort.event is None:
        raise OptionError("The cohort has no event=, so name the outcome (--outcome).")
    terms = list(named) or [Term(cohort.event or "", When.LAG)]
    name, every = terms[0].variable, tuple(range(len(cohort.visits)))
    if any(term.variable != name for term in terms):
        raise OptionError(f"A cohort takes one outcome at a time, not {listing(map(str, terms))}.")
    if name in (cohort.lost, cohort.competing):
        raise OptionError(f"For the risk of {name}, make it the Cohort's event=.")
    if name != cohort.event and cohort.event is not None:
        raise OptionError(
            f"{name} has no value after {cohort.event}, so its mean is undefined. Ask for the risk "
            f"of {cohort.event}, or make a Cohort in which it is a loss (lost=) and no event."
        )
    measure = Measure.RISK if name == cohort.event else Measure.MEAN
    if terms[0].when is When.ONCE:
        return Target(terms[0], measure, every[-1:])
    steps = {s for term in terms for step in every for s in term.steps(step, cohort.numbers)}
    return Target(Term(name, When.LAG), measure, tuple(sorted(steps)))


def assign_roles(
    template: Template | None,
    cohort: Cohort,
    treatments: Sequence[str],
    outcomes: Sequence[str],
    options: Options,
) -> Roles:
    given = tuple(term_of(name, cohort) for name in treatments)
    covariates = tuple(_covariate(c, cohort) for c in options.covariates if c not in options.by)
    covariates += tuple(map(Term, options.by))
    graph = _matched(template or Template(), cohort, set(covariates), {t.variable for t in given})
    target = _target([term_of(name, cohort) for name in outcomes] or graph.outcomes, cohort)
    roles = Roles(graph, given, covariates, target, cohort.lost, cohort.competing, cohort.event)
    for term in (*given, *covariates):
        if term.variable in roles.endings:
            raise OptionError(
                f"{term.variable} ends follow-up, so it is no treatment or covariate."
            )
    if clash := {t.variable for t in covariates} & set(roles.treated):
        raise GraphError(
            f"{min(clash)} is a treatment, and cannot be in covariates= or by=. Its earlier values "
            "are adjusted for anyway."
        )
    if target.term.variable in roles.treated:
        raise GraphError(f"{target.term.variable} cannot be both a treatment and the outcome.")
    if options.memory is not None and template is not None:
        raise OptionError("memory= stands in for a graph. Give one or the other.")
    return replace(
        roles,
        covariates=tuple(c for c in covariates if c.variable != target.term.variable or c.repeats),
    )
