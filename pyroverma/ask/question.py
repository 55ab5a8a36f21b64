"""A call's graph, names and options, checked and brought together."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from pyroverma.admg import ADMG
from pyroverma.ask import unrolling
from pyroverma.ask.options import Options
from pyroverma.ask.policies import Arm
from pyroverma.errors import GraphError, OptionError, listing, suggest
from pyroverma.graph.baseline import given_baseline
from pyroverma.graph.identify import Functional, Intervention, NeedsTwoLevels, identify
from pyroverma.graph.mixed import Names, names


@dataclass(frozen=True)
class Question:
    """`graph` is what remains of `drawn` once the covariates are taken out of it.

    `arms` is empty where every pair of levels is wanted, or no effect at all.
    """

    drawn: ADMG
    graph: ADMG
    treatments: tuple[str, ...]
    outcomes: tuple[str, ...]
    arms: tuple[Arm, ...]
    options: Options

    @property
    def simple(self) -> bool:
        """Whether it sets one treatment to levels, for everyone."""
        plain = all(arm.is_level for arm in self.arms) and not self.options.among
        return plain and len(self.treatments) == 1

    def within(self, subgroup: Mapping[str, Any]) -> "Question":
        """As asked of one subgroup of `by=`."""
        return replace(self, arms=tuple(arm.given(subgroup) for arm in self.arms))

    @cached_property
    def baseline(self) -> tuple[str, ...]:
        """The vertices that could as well be covariates: no hidden cause or treatment precedes."""
        graph = self.graph
        later = graph.descendants([*self.treatments, *self.outcomes, *self.options.censoring])
        confounded = graph.descendants([v for v in graph.vertices if graph.siblings[v]])
        return graph.ordered(set(graph.vertices) - later - confounded) if self.treatments else ()

    @cached_property
    def roots(self) -> tuple[str, ...]:
        """The baseline vertices that the graph claims are independent of one another."""
        return tuple(v for v in self.baseline if not self.graph.parents[v])


@lru_cache(maxsize=256)
def identified(graph: ADMG, order: tuple[str, ...], intervention: Intervention) -> Functional:
    """`order` is the graph's own, which its equality ignores."""
    return identify(graph, intervention)


def ask(drawn: ADMG, treatment: Names | None, outcome: Names | None, options: Options) -> Question:
    """The question of an effect. dagitty's marks stand in for names that are not given.

    `X[t]` stands for the vertices `X1`, `X2` and so on.
    """
    written = names(drawn.exposures if treatment is None else treatment)
    treatments = _named(drawn, written, "treatment")
    treatments = treatments if treatments == written else drawn.ordered(treatments)
    outcomes = _named(drawn, drawn.outcomes if outcome is None else outcome, "outcome")
    options = unrolling.with_plain_names(options, drawn)
    graph = _checked_graph(drawn, treatments + outcomes, options)
    if clash := set(options.censoring) & {*treatments, *outcomes}:
        raise GraphError(f"{min(clash)} is in censoring=, so it is no treatment or outcome.")
    _check_among(graph, treatments, options)
    arms = tuple(unrolling.unrolled(arm, written, drawn) for arm in arms_of(written, options))
    known = [*graph.vertices, *options.covariates, *options.by]
    for name in (v for arm in arms for v in arm.reads if v not in known):
        raise GraphError(
            f"A rule reads {name!r}, which is neither in the graph nor in covariates=. "
            + suggest(name, known)
        )
    for policy in [arm.policy for arm in arms] or [dict.fromkeys(treatments)]:
        for name in outcomes:
            shape = Intervention.of(policy, name).within(graph.position)
            if options.among:  # whose identification also depends on the levels that are set
                shape.require_valid(graph)
            else:
                with suppress(NeedsTwoLevels):  # which only the columns can settle
                    identified(graph, graph.vertices, shape)
    return Question(drawn, graph, treatments, outcomes, arms, options)


def _check_among(graph: ADMG, treatments: tuple[str, ...], options: Options) -> None:
    for name in options.among or ():
        if name not in treatments:
            raise OptionError(
                f"among= names {name!r}, which is no treatment. For subgroups at baseline, use by=."
            )
        if earlier := graph.ancestors(name).intersection(treatments) - {name}:
            raise OptionError(
                f"among= needs a treatment that no other affects, and {listing(sorted(earlier))} "
                f"affects {name}: each policy would be judged on different people."
            )


def ask_of_graph(drawn: ADMG, outcome: str | None, options: Options) -> Question:
    """The question of whether the graph fits, with no effect in view."""
    outcomes = drawn.require([outcome] if outcome else [])
    options = unrolling.with_plain_names(options, drawn)
    return Question(drawn, _checked_graph(drawn, outcomes, options), (), outcomes, (), options)


def _named(drawn: ADMG, given: Names, role: str) -> tuple[str, ...]:
    found = drawn.require(unrolling.expanded(names(given), drawn))
    if not found:
        mark = "exposure" if role == "treatment" else role
        raise OptionError(f"Name the {role} (--{role}), or mark it [{mark}] in the graph.")
    if len(set(found)) < len(found):
        raise OptionError(f"A {role} is listed twice: {listing(found, 20)}.")
    return found


def _checked_graph(drawn: ADMG, named: tuple[str, ...], options: Options) -> ADMG:
    baseline = options.covariates + options.by
    for name in named + drawn.require(options.censoring):
        if name in baseline:
            raise GraphError(
                f"{name} is the treatment or outcome, and cannot be in covariates= or by=."
            )
    if drawn.fixed:
        raise GraphError("Data are analysed with the graph before any fixing.")
    return given_baseline(drawn, baseline)


def arms_of(treatments: tuple[str, ...], options: Options) -> tuple[Arm, ...]:
    if options.policies:
        return tuple(Arm.of(arm, treatments, name) for name, arm in options.policies.items())
    if options.pairwise:
        return ()
    levels: Any = options.levels
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    given = tuple(levels) if isinstance(levels, tuple | list) else (levels,)
    same = len(given) == 2 and isinstance(given[0], Mapping) and given[0] == given[1]
    if len(given) not in (1, 2) or same:
        raise OptionError(
            f"levels must be one level, two different ones, or 'pairwise', not {levels!r}."
        )
    if len(given) == 1 and options.scale != "difference":
        raise OptionError(f"scale={options.scale!r} compares two levels, and one was given.")
    return tuple(Arm.of(arm, treatments) for arm in given)
