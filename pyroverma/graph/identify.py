"""Complete identification of a policy's value (Tian and Pearl; Shpitser and Pearl)."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx

from pyroverma.errors import GraphError, NotIdentifiedError
from pyroverma.graph import kernels, printing
from pyroverma.graph.expression import (
    Expression,
    at_natural,
    index_of,
    known,
    natural_name,
    pin,
    total,
    vertex_of,
)
from pyroverma.graph.mixed import MixedGraph
from pyroverma.graph.printing import RULE, SELECTION

Reads = tuple[str, ...]
_MOST_CLASHES = 6  # each one doubles the formulas to fit


@dataclass(frozen=True)
class Intervention:
    """The shape of a policy: what each treatment's rule reads, or None where it is set to a level.

    A rule that reads its own treatment reads the natural value. Each of the `selections` is a
    vertex whose natural value is weighted, with the weight's other arguments. Without an
    `outcome`, the mean of those weights is wanted.
    """

    sets: tuple[tuple[str, Reads | None], ...]
    outcome: str | None
    selections: tuple[tuple[str, Reads], ...] = ()

    @staticmethod
    def of(policy: Mapping[str, Any], outcome: str | None) -> Intervention:
        return Intervention(
            tuple((str(a), getattr(rule, "reads", None)) for a, rule in policy.items()), outcome
        )

    def within(self, vertices: Collection[str]) -> Intervention:
        """The same, where the other columns that rules read are covariates."""

        def kept(reads: Reads) -> Reads:
            return tuple(v for v in reads if v in vertices)

        return Intervention(
            tuple((a, reads and kept(reads)) for a, reads in self.sets),
            self.outcome,
            tuple((v, kept(reads)) for v, reads in self.selections),
        )

    @property
    def modified(self) -> frozenset[str]:
        """The treatments whose rules read their natural values."""
        return frozenset(a for a, reads in self.sets if a in (reads or ()))

    def reach(self, graph: MixedGraph, idle: bool = False) -> tuple[frozenset[str], frozenset[str]]:
        """The vertices whose natural values matter, and the treatments whose assigned ones do.

        With `idle`, so do the treatments that reach the outcome only through other treatments.
        """
        sets, natural, assigned = dict(self.sets), set[str](), set[str]()
        stack = [self.outcome] if self.outcome else []
        if idle:
            stack += graph.ancestors(stack)
        for vertex, others in self.selections:
            natural.add(vertex)
            stack += [*graph.parents[vertex], *others]
        while stack:
            if (vertex := stack.pop()) in (assigned if vertex in sets else natural):
                continue
            if vertex in sets:
                assigned.add(vertex)
                stack += sets[vertex] or ()
            if vertex not in sets or vertex in (sets[vertex] or ()):
                natural.add(vertex)
                stack += graph.parents[vertex]
        return frozenset(natural), frozenset(assigned)

    def rule_edges(self) -> list[tuple[str, str]]:
        return [(v, a) for a, reads in self.sets for v in reads or () if v != a]

    def _changed(self, graph: MixedGraph) -> nx.DiGraph:
        """The directed edges under the policy."""
        cut = dict(self.sets).keys() - self.modified
        changed = nx.DiGraph([*self.rule_edges(), *(e for e in graph.directed if e[1] not in cut)])
        changed.add_nodes_from(graph.vertices)
        return changed

    def require_valid(self, graph: MixedGraph) -> None:
        sets = dict(self.sets)
        graph.require([*sets, *(v for v, _ in self.rule_edges()), *filter(None, [self.outcome])])
        if self.outcome in sets:
            raise GraphError(f"{self.outcome} cannot be both the treatment and the outcome.")
        if graph.fixed:
            raise GraphError("Effects are identified in the graph before any fixing.")
        for cycle in nx.simple_cycles(self._changed(graph)) if self.rule_edges() else ():
            raise GraphError(
                f"A rule would make a cycle: {' -> '.join([*cycle, cycle[0]])}. It can read "
                "only what is known before its treatment is given."
            )

    def clashes(self, graph: MixedGraph) -> list[str]:
        """The treatments that one kernel needs at both their values, in the order of time."""
        natural = self.reach(graph)[0]
        found = {
            a
            for a in natural.intersection(dict(self.sets))
            if graph.children[a] & graph.district(a, natural)
        }
        if len(found) < 2:
            return list(found)
        order = nx.lexicographical_topological_sort(self._changed(graph), graph.position.get)
        return [a for a in order if a in found]

    def cases(self, treatment: str) -> tuple[Intervention, Intervention]:
        """Two shapes that need the treatment at one value each: assigned, and natural.

        Those who are assigned their natural value show its outcome. For the other value of two,
        take everyone's outcome, less that of the people whose natural value it is.
        """
        reads = dict(self.sets)[treatment]
        reads = reads and tuple(v for v in reads if v != treatment)
        others = tuple(pair for pair in self.selections if pair[0] != treatment)
        assigned = tuple((a, reads if a == treatment else own) for a, own in self.sets)
        unset = tuple(pair for pair in self.sets if pair[0] != treatment)
        return (
            Intervention(assigned, self.outcome, others),
            Intervention(unset, self.outcome, (*others, (treatment, reads or ()))),
        )


@dataclass(frozen=True, repr=False)
class Functional:
    """An identifying formula. Inside the model it is the same at every value of `index`.

    The outcome, and the treatments that are set to a level, are free in `expression`.
    """

    intervention: Intervention
    index: tuple[str, ...]
    expression: Expression
    covariates: tuple[str, ...] = ()

    @property
    def treatment(self) -> str | tuple[str, ...]:
        found = tuple(dict(self.intervention.sets))
        return found[0] if len(found) == 1 else found

    @property
    def outcome(self) -> str | None:
        return self.intervention.outcome

    def _formula(self, notation: printing.Notation) -> str:
        return printing.formula(
            self.expression,
            dict(self.intervention.sets),
            self.outcome or "",
            tuple(dict(self.intervention.selections)),
            self.covariates,
            notation,
        )

    def __str__(self) -> str:
        text = self._formula(printing.TEXT)
        return f"{text}   (index: {', '.join(self.index)})" if self.index else text

    __repr__ = __str__

    def latex(self) -> str:
        """The formula as LaTeX, without delimiters."""
        return self._formula(printing.LATEX)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.latex()}$"


class NeedsTwoLevels(NotIdentifiedError):
    """No one formula serves, but those of the `cases` do if the clashing treatments are binary."""


def identify(graph: MixedGraph, intervention: Intervention) -> Functional:
    intervention.require_valid(graph)
    core = graph.subgraph(graph.ordered(graph.ancestors(intervention.reach(graph)[0])))
    try:
        return from_kernel(core, kernels.observed_kernel(kernels.layout(core)), intervention)
    except NotIdentifiedError as refusal:
        clashes = intervention.clashes(graph)
        if not clashes or not all(
            _may_be_identified(graph, c) for c in intervention.cases(clashes[-1])
        ):
            raise
        if len(clashes) > _MOST_CLASHES:
            raise GraphError(
                f"The natural values of over {_MOST_CLASHES} treatments share hidden causes with "
                "what those treatments affect. Each doubles the work, so this is past the limit."
            ) from None
        raise NeedsTwoLevels(
            f"{refusal} Only with two levels of {' and '.join(clashes)} does it follow by "
            "subtraction, which `estimate` then does."
        ) from None


def _may_be_identified(graph: MixedGraph, intervention: Intervention) -> bool:
    try:
        identify(graph, intervention)
    except NotIdentifiedError as refusal:
        return isinstance(refusal, NeedsTwoLevels)
    return True


def from_kernel(
    graph: MixedGraph,
    observed: kernels.Kernel,
    intervention: Intervention,
    coarse: bool = False,
    idle: bool = False,
) -> Functional:
    """Build the outcome's law under the policy from the conditionals of the graph's vertices.

    By default each district of the outcome's ancestors has its own kernel, which shows every
    index. `coarse` splits a kernel only where it must, so that fewer vertices are summed twice.
    """
    natural, assigned = intervention.reach(graph, idle)
    both = natural & dict(intervention.sets).keys()  # needed at both values
    parts = (
        _coarse_kernels(graph, observed, natural, both, intervention)
        if coarse
        else _fine_kernels(graph, observed, natural, both, intervention)
    )
    modified = intervention.modified & assigned
    weights = {v: known(SELECTION, v, reads) for v, reads in intervention.selections}
    factors: list[Expression] = []
    for members, kernel in parts:
        kernel = pin(kernel, graph.ordered(kernel.free - graph.family(members)))
        own = graph.ordered(both & members)
        weighted = [kernel, *(weights.pop(a) for a in own if a in weights)]
        kernel = total(weighted, [a for a in own if a not in modified])
        factors.append(at_natural(kernel, [a for a in own if a in modified]))
    rules = [
        known(RULE, a, (natural_name(v) if v == a else v for v in reads))
        for a, reads in intervention.sets
        if reads is not None and a in assigned
    ]
    summed = {*natural - both - {intervention.outcome}, *(rule.vertex for rule in rules)}
    order = sorted(
        summed.union(map(natural_name, modified)),
        key=lambda v: (graph.position.get(vertex_of(v), -1), v == vertex_of(v), v),
    )
    expression = total([*rules, *factors, *weights.values()], order)
    return Functional(intervention, graph.ordered(index_of(expression)), expression)


Part = tuple[frozenset[str], Expression]


def _coarse_kernels(
    graph: MixedGraph,
    kernel: kernels.Kernel,
    target: frozenset[str],
    both: frozenset[str],
    intervention: Intervention,
) -> Iterator[Part]:
    for district in graph.districts(kernel):
        if members := target & district:
            own = kernels.restrict(kernel, district)
            gone = district - graph.ancestors(members, district)
            if district - gone == members and not _clash(graph, members, both):
                yield members, kernels.marginal(own, gone)
            elif gone:
                margin = kernels.sum_out(own, gone)
                yield from _coarse_kernels(graph, margin, members, both, intervention)
            else:
                yield from _fine_kernels(graph, own, members, both, intervention)


def _clash(graph: MixedGraph, members: frozenset[str], both: frozenset[str]) -> tuple[str, ...]:
    """The treatments that one kernel would need at their natural and at their assigned value."""
    return graph.ordered(v for v in both & members if graph.children[v] & members)


def _fine_kernels(
    graph: MixedGraph,
    observed: kernels.Kernel,
    target: frozenset[str],
    both: frozenset[str],
    intervention: Intervention,
) -> Iterator[Part]:
    for district in graph.districts(target):
        for treatment in _clash(graph, district, both):
            raise _two_worlds(graph, treatment, district, intervention)
        kernel = kernels.restrict(observed, graph.district(next(iter(district)), observed))
        while len(kernel) > len(district):
            gone = kernel.keys() - graph.ancestors(district, kernel)
            if not gone:
                raise _hedge(graph, kernel, district, intervention)
            kernel = kernels.sum_out(kernel, gone)
            kernel = kernels.restrict(kernel, graph.district(next(iter(district)), kernel))
        yield district, total(kernel.values())


def _two_worlds(
    graph: MixedGraph, treatment: str, district: frozenset[str], intervention: Intervention
) -> NotIdentifiedError:
    what = (
        f"A rule that reads the natural value of {treatment}"
        if treatment in intervention.modified
        else f"The effect among those with a given value of {treatment}"
    )
    return NotIdentifiedError(
        f"{what} is not identified. Hidden causes join {', '.join(graph.ordered(district))} in one "
        f"district, which holds both {treatment} and "
        f"{graph.ordered(graph.children[treatment] & district)[0]}, which it affects directly. No "
        f"one shows what would follow one value of {treatment} when they would have had another."
    )


def _hedge(
    graph: MixedGraph, kernel: kernels.Kernel, target: frozenset[str], intervention: Intervention
) -> NotIdentifiedError:
    treatments = list(dict(intervention.sets))
    inside = [a for a in treatments if a in kernel and a not in target]
    read = [a for a in treatments if a in intervention.modified]
    how = f", by a rule on the natural value of {', '.join(read)}," * bool(read)
    return NotIdentifiedError(
        f"The effect of {', '.join(treatments)} on {intervention.outcome}{how} is not identified. "
        f"Hidden causes join {', '.join(kernel)} in one district, in which "
        f"{' and '.join(inside)} is an ancestor of {', '.join(graph.ordered(target))} (a hedge), "
        "so no data can tell the effect from the confounding. Measuring a confounder of these "
        "vertices, or a mediator between them, may remove the obstacle."
    )
