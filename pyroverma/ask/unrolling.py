"""Names with `[t]`, on a graph whose vertices are `X1`, `X2` and so on."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

from pyroverma.ask import protocols
from pyroverma.ask.options import Options
from pyroverma.ask.policies import Arm, reference, visit_in
from pyroverma.errors import GraphError, OptionError, listing, suggest
from pyroverma.graph.mixed import MixedGraph


def _visits(variable: str, names: Iterable[str]) -> list[int]:
    return sorted(v for name in names if (v := visit_in(name, variable)) is not None)


def _at_each_visit(name: str, known: tuple[str, ...]) -> list[str]:
    variable, lag = reference(name)
    if lag is None or name in known:
        return [name]
    if lag:
        raise OptionError(f"Only a rule can name {name}. For every visit, write {variable}[t].")
    visits = _visits(variable, known)
    found = [f"{variable}{visit}" for visit in visits]
    if not found:
        repeated = (f"{stem}[t]" for v in known if (stem := v.rstrip("0123456789")) != v)
        raise GraphError(
            f"{name} stands for {variable}1, {variable}2 and so on, and the graph has no such "
            f"observed vertex. {suggest(name, repeated)}"
        )
    if len({b - a for a, b in pairwise(visits)}) > 1:  # as when A[t] would take in A1[t]
        raise GraphError(
            f"{name} would stand for {listing(found, 12)}, whose numbers are not evenly spaced. "
            "Name the vertices one by one."
        )
    return found


def expanded(names: Iterable[str], graph: MixedGraph) -> tuple[str, ...]:
    """The names, with each `X[t]` replaced by the graph's visits of `X`."""
    return tuple(v for name in names for v in _at_each_visit(name, graph.vertices))


def with_plain_names(options: Options, graph: MixedGraph) -> Options:
    """The options that name vertices, for every visit. A key for one visit overrides `X[t]`."""
    changed: dict[str, Any] = {
        option: expanded(getattr(options, option), graph)
        for option in ("censoring", "discrete", "continuous")
    }
    if isinstance(models := options.nuisance, Mapping):
        each = {v: model for name, model in models.items() for v in expanded([name], graph)}
        changed["nuisance"] = {v: models.get(v, model) for v, model in each.items()}
    return replace(options, **changed)


def unrolled(arm: Arm, written: tuple[str, ...], graph: MixedGraph) -> Arm:
    """The arm in plain names. `written` are the treatments as the user named them."""
    named = map(reference, (a for a in (*written, *arm.policy) if a not in graph.position))
    repeated = [variable for variable, lag in named if lag is not None]
    lagged = [r for r in map(reference, arm.reads) if r.lag is not None]
    if not repeated and not lagged:
        return arm
    treatments = expanded(written, graph)
    repeated = repeated or [a.rstrip("0123456789") for a in treatments]
    visits = sorted({v for variable in repeated for v in _visits(variable, graph.vertices)})
    if not visits:
        raise GraphError(
            f"A rule reads {lagged[0]}, and {listing(treatments)} belongs to no visit. Give the "
            f"rule the vertex's own name, such as {lagged[0].variable}1."
        )
    for read in lagged:
        if read.lag and (before := _visits(read.variable, graph.vertices)[:1]) < visits[:1]:
            for visit in before:
                raise GraphError(
                    f"A rule reads {read}, which is empty before the treatments' first visit, "
                    f"although the graph has {read.variable}{visit}. Write a rule for each visit, "
                    "in the vertices' own names."
                )
    policy = protocols.unrolled(arm.policy, visits, [*written, *(f"{a}[t]" for a in repeated)])
    for key in arm.policy:
        if reference(key).lag is None and key not in treatments:
            raise OptionError(
                f"A policy sets {key!r}, which is not among the treatments. "
                + suggest(key, treatments)
            )
    return replace(arm, policy={a: policy[a] for a in graph.ordered(treatments) if a in policy})
