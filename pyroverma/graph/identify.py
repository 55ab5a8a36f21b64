"""Complete identification of a policy's value (Tian and Pearl; Shpitser and Pearl)."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx

from pyroverma.errors import GraphError, NotIdentifiedError
from pyroverma.graph import kernels, printing
from pyroverma.graph.expression import Expression, index_of, known, pin, total
from pyroverma.graph.mixed import MixedGraph
from pyroverma.graph.printing import RULE, SELECTION

Reads = tuple[str, ...]


@dataclass(frozen=True)
class Intervention:
    """The shape of a policy: what each treatment's rule reads, or None where it is set to a level.

    `selection` is a vertex whose natural value is weighted, and the weight's other arguments.
    Without an `outcome`, the mean of that weight is wanted.
    """

    sets: tuple[tuple[str, Reads | None], ...]
    outcome: str | None
    selection: tuple[str, Reads] | None = None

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
            self.selection and (self.selection[0], kept(self.selection[1])),
        )

    def reach(self, graph: MixedGraph, idle: bool = False) -> tuple[frozenset[str], frozenset[str]]:
        """The vertices whose natural values matter, and the treatments whose assigned ones do.

        With `idle`, so do the treatments that reach the outcome only through other treatments.
        """
        sets, natural, assigned = dict(self.sets), set[str](), set[str]()
        stack = [self.outcome] if self.outcome else []
        if idle:
            stack += graph.ancestors(stack)
        if self.selection:
            vertex, others = self.selection
            natural.add(vertex)
            stack += [*graph.parents[vertex], *others]
        while stack:
            vertex = stack.pop()
            found = assigned if vertex in sets else natural
            if vertex not in found:
                found.add(vertex)
                stack += (sets[vertex] or ()) if vertex in sets else graph.parents[vertex]
        return frozenset(natural), frozenset(assigned)

    def rule_edges(self) -> list[tuple[str, str]]:
        return [(v, treatment) for treatment, reads in self.sets for v in reads or ()]

    def require_valid(self, graph: MixedGraph) -> None:
        sets = dict(self.sets)
        graph.require([*sets, *(v for v, _ in self.rule_edges()), *filter(None, [self.outcome])])
        if self.outcome in sets:
            raise GraphError(f"{self.outcome} cannot be both the treatment and the outcome.")
        if graph.fixed:
            raise GraphError("Effects are identified in the graph before any fixing.")
        if edges := self.rule_edges():
            changed = nx.DiGraph([*edges, *(e for e in graph.directed if e[1] not in sets)])
            for cycle in nx.simple_cycles(changed):
                raise GraphError(
                    f"A rule would make a cycle: {' -> '.join([*cycle, cycle[0]])}. It can read "
                    "only what is known before its treatment is given."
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
        chosen = self.intervention.selection
        return printing.formula(
            self.expression,
            dict(self.intervention.sets),
            self.outcome or "",
            chosen and chosen[0],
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


def identify(graph: MixedGraph, intervention: Intervention) -> Functional:
    intervention.require_valid(graph)
    graph = graph.subgraph(graph.ordered(graph.ancestors(intervention.reach(graph)[0])))
    return from_kernel(graph, kernels.observed_kernel(kernels.layout(graph)), intervention)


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
    both = natural & dict(intervention.sets).keys()  # set, and also selected on
    parts = (
        _coarse_kernels(graph, observed, natural, both, intervention)
        if coarse
        else _fine_kernels(graph, observed, natural, both, intervention)
    )
    selection = intervention.selection
    weights = [known(SELECTION, *selection)] if selection else []
    factors: list[Expression] = []
    for members, kernel in parts:
        kernel = pin(kernel, graph.ordered(kernel.free - graph.family(members)))
        factors.append(total([kernel, weights.pop()], both) if both & members else kernel)
    rules = [known(RULE, a, r) for a, r in intervention.sets if r is not None and a in assigned]
    summed = (natural - both - {intervention.outcome}) | {rule.vertex for rule in rules}
    order = sorted(summed, key=lambda v: (graph.position.get(v, -1), v))
    expression = total([*rules, *factors, *weights], order)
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


def _clash(graph: MixedGraph, members: frozenset[str], both: frozenset[str]) -> bool:
    """Whether one kernel would need a treatment at its natural and at its assigned value."""
    return any(graph.children[v] & members for v in both & members)


def _fine_kernels(
    graph: MixedGraph,
    observed: kernels.Kernel,
    target: frozenset[str],
    both: frozenset[str],
    intervention: Intervention,
) -> Iterator[Part]:
    for district in graph.districts(target):
        if _clash(graph, district, both):
            raise NotIdentifiedError(
                f"The effect among those with a given value of {min(both)} is not identified. "
                f"Hidden causes join {', '.join(graph.ordered(district))} in one district, which "
                f"holds both {min(both)} and a vertex that it affects directly."
            )
        kernel = kernels.restrict(observed, graph.district(next(iter(district)), observed))
        while len(kernel) > len(district):
            gone = kernel.keys() - graph.ancestors(district, kernel)
            if not gone:
                raise _hedge(graph, kernel, district, intervention)
            kernel = kernels.sum_out(kernel, gone)
            kernel = kernels.restrict(kernel, graph.district(next(iter(district)), kernel))
        yield district, total(kernel.values())


def _hedge(
    graph: MixedGraph, kernel: kernels.Kernel, target: frozenset[str], intervention: Intervention
) -> NotIdentifiedError:
    treatments = list(dict(intervention.sets))
    inside = [a for a in treatments if a in kernel and a not in target]
    return NotIdentifiedError(
        f"The effect of {', '.join(treatments)} on {intervention.outcome} is not identified. "
        f"Hidden causes join {', '.join(kernel)} in one district, in which "
        f"{' and '.join(inside)} is an ancestor of {', '.join(graph.ordered(target))} (a hedge), "
        "so no data can tell the effect from the confounding. Measuring a confounder of these "
        "vertices, or a mediator between them, may remove the obstacle."
    )
