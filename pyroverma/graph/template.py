"""A graph that repeats over visits, as it was written: `X[t-1] -> X[t]`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from pyroverma.errors import GraphError
from pyroverma.graph.mixed import MixedGraph
from pyroverma.graph.sketch import Sketch

MOST_VISITS = 1000


class When(Enum):
    ONCE = auto()  # X
    AT = auto()  # X[3]
    LAG = auto()  # X[t-1]
    UNTIL = auto()  # X[<t], X[<=t]


class Term(NamedTuple):
    """`number` is a visit for `AT`. For `LAG` and `UNTIL` it counts back from t."""

    variable: str
    when: When = When.ONCE
    number: int = 0

    @property
    def repeats(self) -> bool:
        return self.when in (When.LAG, When.UNTIL)

    def steps(self, step: int, numbers: Sequence[int]) -> Sequence[int]:
        """The positions among the visits `numbers` that it names when t is at position `step`."""
        if self.when is When.AT:
            return [numbers.index(self.number)] if self.number in numbers else []
        last = step - self.number
        if self.when is When.UNTIL:
            return range(min(last + 1, len(numbers)))
        return [last] if 0 <= last < len(numbers) else []

    def __str__(self) -> str:
        index = {
            When.ONCE: "",
            When.AT: f"[{self.number}]",
            When.LAG: f"[t{-self.number:+d}]" if self.number else "[t]",
            When.UNTIL: "[<t]" if self.number else "[<=t]",
        }
        return self.variable + index[self.when]


class Edge(NamedTuple):
    tail: Term
    head: Term
    bidirected: bool = False

    def __str__(self) -> str:
        return f"{self.tail} {'<->' if self.bidirected else '->'} {self.head}"


@dataclass
class Template:
    """`statements` has the terms of each statement, in the order of the text."""

    statements: list[list[Term]] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    latent: list[Term] = field(default_factory=list)
    exposures: list[Term] = field(default_factory=list)
    outcomes: list[Term] = field(default_factory=list)

    @staticmethod
    def of(graph: Sketch | MixedGraph) -> Template:
        """A graph with no notion of visits."""
        arrows = [Edge(Term(a), Term(b)) for a, b in sorted(graph.directed)]
        arcs = [Edge(Term(a), Term(b), True) for a, b in sorted(map(sorted, graph.bidirected))]
        marks = (getattr(graph, mark, ()) for mark in ("latent", "exposures", "outcomes"))
        terms = [[Term(v) for v in marked] for marked in marks]
        return Template([[Term(v) for v in graph.vertices]], arrows + arcs, *terms)

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(term for statement in self.statements for term in statement))

    @property
    def depth(self) -> int:
        """The most visits that an edge is written to span."""
        spans = (
            e.tail.number - e.head.number for e in self.edges if e.tail.repeats and e.head.repeats
        )
        return max(map(abs, spans), default=0)

    def renamed(self, rename: Callable[[Term], Term]) -> Template:
        new = {term: rename(term) for term in self.terms}
        marks = (
            [new[term] for term in marked]
            for marked in (self.latent, self.exposures, self.outcomes)
        )
        edges = [Edge(new[e.tail], new[e.head], e.bidirected) for e in self.edges]
        return Template([[new[term] for term in s] for s in self.statements], edges, *marks)

    def unrolled(self, numbers: Sequence[int]) -> Sketch:
        """With a vertex `X3` for each variable at each of the visits `numbers`."""
        origins: dict[str, tuple[str, int]] = {}

        def named(term: Term, step: int) -> list[str]:
            if term.when is When.ONCE:
                return [term.variable]
            visits = (numbers[s] for s in term.steps(step, numbers))
            found = []
            for visit in [term.number] if term.when is When.AT else visits:
                found.append(name := f"{term.variable}{visit}")
                if (other := origins.setdefault(name, (term.variable, visit))) != (
                    term.variable,
                    visit,
                ):
                    raise GraphError(
                        f"{name} would be both {term.variable}[{visit}] and {other[0]}[{other[1]}]."
                    )
            return found

        def each(terms: Sequence[Term]) -> Iterator[list[list[str]]]:
            for step in range(len(numbers) if any(term.repeats for term in terms) else 1):
                yield [named(term, step) for term in terms]

        def flat(terms: Sequence[Term]) -> list[str]:
            return list(dict.fromkeys(v for row in each(terms) for found in row for v in found))

        sketch = Sketch({}, [], [], *map(flat, (self.latent, self.exposures, self.outcomes)))
        for edge in self.edges:
            for tails, heads in each([edge.tail, edge.head]):
                sketch.join(tails, "<->" if edge.bidirected else "->", heads)
        vertices = [v for statement in self.statements for v in flat(statement)]
        vertices.sort(key=lambda v: (v in origins, origins.get(v, ("", 0))[1]))
        sketch.vertices = dict.fromkeys(vertices)
        return sketch

    def __str__(self) -> str:
        tails: dict[tuple[Term, bool], list[str]] = {}
        for edge in dict.fromkeys(self.edges):
            tails.setdefault((edge.head, edge.bidirected), []).append(str(edge.tail))
        lines = [f"{term} [latent]" for term in dict.fromkeys(self.latent)]
        for (head, bidirected), named in tails.items():
            left = named[0] if len(named) == 1 else "{" + ", ".join(named) + "}"
            lines.append(f"{left} {'<->' if bidirected else '->'} {head}")
        joined = {term for edge in self.edges for term in edge[:2]} | set(self.latent)
        return "; ".join(lines + [str(term) for term in self.terms if term not in joined])
