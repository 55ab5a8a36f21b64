"""A template laid out over visits, at a cost that is linear in their number.

Vertices are numbered in the order of time. A set of them is the bits of an integer, so that "the
whole past" is one value, and no list of edges.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, reduce
from itertools import product
from operator import or_
from typing import NamedTuple

from pyroverma.errors import GraphError, listing
from pyroverma.graph.template import Template, Term, When


class Vertex(NamedTuple):
    """`step` is the position of its visit, from 0. It is None for what is measured once."""

    variable: str
    step: int | None = None


class Turn(IntEnum):
    """The order within a visit, where the graph's edges leave it open."""

    COVARIATE = 0
    MEASUREMENT = 1
    TREATMENT = 2
    LOSS = 3
    COMPETING = 4
    OUTCOME = 5


@dataclass(frozen=True)
class Outline:
    """What is known of the variables, beside the graph.

    `undrawn` variables may depend on everything before them, back to `memory` visits. Those that
    are `general` may affect everything after them as well. `endings` end a person's rows, and of
    those the `assigned` are held at 0.
    """

    numbers: tuple[int, ...]
    turns: Mapping[str, Turn]
    undrawn: tuple[Term, ...] = ()
    general: frozenset[str] = frozenset()
    endings: frozenset[str] = frozenset()
    assigned: frozenset[str] = frozenset()
    memory: int | None = None
    last: Mapping[str, int] = field(default_factory=dict)  # the step of what is measured once, late


def members(mask: int) -> Iterator[int]:
    """From the latest to the earliest."""
    while mask:
        yield (i := mask.bit_length() - 1)
        mask ^= 1 << i


def mask_of(indices: Iterable[int]) -> int:
    return reduce(or_, (1 << i for i in indices), 0)


def union(sets: Sequence[int], mask: int) -> int:
    return reduce(or_, (sets[i] for i in members(mask)), 0)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The latent projection: `parents` and `siblings` hold observed vertices alone.

    `steps` gives each vertex the visit at which it is known.
    """

    vertices: tuple[Vertex, ...]
    steps: tuple[int, ...]
    parents: tuple[int, ...]
    siblings: tuple[int, ...]
    hidden: int
    numbers: tuple[int, ...]

    @cached_property
    def index(self) -> Mapping[Vertex, int]:
        return {v: i for i, v in enumerate(self.vertices) if not self.hidden >> i & 1}

    @cached_property
    def series(self) -> Mapping[str, int]:
        """Each observed variable's vertices."""
        found: dict[str, int] = defaultdict(int)
        for vertex, i in self.index.items():
            found[vertex.variable] |= 1 << i
        return dict(found)

    @cached_property
    def _confounded(self) -> int:
        return mask_of(i for i, others in enumerate(self.siblings) if others)

    def name(self, i: int) -> str:
        return _name(self.vertices[i], self.numbers)

    def ancestors(self, mask: int, parents: Mapping[int, int] | None = None, first: int = 0) -> int:
        """Through the vertices from `first` on, where some may be given other `parents`."""
        for i in range(mask.bit_length() - 1, first - 1, -1):
            if mask >> i & 1:
                mask |= (parents or {}).get(i, self.parents[i])
        return mask

    def blanket(self, later: int, cut: int, kept: int) -> tuple[int, int]:
        """The part of the past, before `cut`, that screens the `later` vertices off from the
        rest; and the part that hidden causes join to them. Only `kept` ones are conditioned on.
        """
        past = (1 << cut) - 1
        reached = self.ancestors(later, first=cut)
        district, within = reached & ~past, (reached | past) & kept
        fresh = district & self._confounded
        while fresh := union(self.siblings, fresh) & within & ~district:
            district |= fresh
        joined = district & past
        return (reached | joined | union(self.parents, joined)) & past, joined


def _name(vertex: Vertex, numbers: Sequence[int]) -> str:
    return vertex.variable + ("" if vertex.step is None else str(numbers[vertex.step]))


def vertices_of(
    term: Term, step: int, numbers: Sequence[int], latest: bool = False
) -> list[Vertex]:
    if term.when is When.ONCE:
        return [Vertex(term.variable)]
    steps = term.steps(step, numbers)
    return [Vertex(term.variable, s) for s in (steps[-1:] if latest else steps)]


def _everywhere(terms: Iterable[Term], numbers: Sequence[int]) -> list[Vertex]:
    """A variable that is written with t is there at every visit."""
    each = (Term(t.variable, When.LAG) if t.repeats else t for t in terms)
    named = ((t, s) for t in dict.fromkeys(each) for s in range(len(numbers) if t.repeats else 1))
    return list(dict.fromkeys(v for term, step in named for v in vertices_of(term, step, numbers)))


class _Link(NamedTuple):
    """With `history`, the tail's variable at all earlier visits is joined to the head as well."""

    tail: Vertex
    head: Vertex
    history: bool
    bidirected: bool


def _links(template: Template, numbers: Sequence[int]) -> Iterator[_Link]:
    for tail, head, bidirected in template.edges:
        if bidirected and head.when is When.UNTIL:
            tail, head = head, tail
        for step in range(len(numbers) if tail.repeats or head.repeats else 1):
            for a, b in product(
                vertices_of(tail, step, numbers, True), vertices_of(head, step, numbers)
            ):
                yield _Link(a, b, tail.when is When.UNTIL, bidirected)


def _in_order(
    vertices: Sequence[Vertex], links: Sequence[_Link], outline: Outline
) -> tuple[list[Vertex], list[int]]:
    """By visit, then as the edges demand, then by turn."""
    waiting: dict[Vertex, int] = dict.fromkeys(vertices, 0)
    children = defaultdict(list)
    for tail, head in {link[:2] for link in links if not link.bidirected}:
        children[tail].append(head)
        waiting[head] += 1
    listed = {name: i for i, name in enumerate(outline.turns)}

    def key(i: int, v: Vertex) -> tuple[int, ...]:
        turn = outline.turns.get(v.variable, Turn.MEASUREMENT)
        step = outline.last.get(v.variable, 0) if v.step is None else v.step
        once = v.step is None and turn <= Turn.MEASUREMENT
        return step, not once, turn, listed.get(v.variable, 0), i

    keys = {v: key(i, v) for i, v in enumerate(vertices)}
    ready, order, steps = sorted((keys[v], v) for v in vertices if not waiting[v]), [], [0]
    while ready:
        (step, *_), vertex = heapq.heappop(ready)
        if vertex.step is not None and step < steps[-1]:
            raise GraphError(
                f"{_name(vertex, outline.numbers)} has a cause at a later visit. Reverse the edge."
            )
        order.append(vertex)
        steps.append(max(step, steps[-1]))
        for child in children[vertex]:
            waiting[child] -= 1
            if not waiting[child]:
                heapq.heappush(ready, (keys[child], child))
    if stuck := [_name(v, outline.numbers) for v in vertices if waiting[v]]:
        raise GraphError(f"The graph has a cycle, which leads to {listing(stuck, 4)}.")
    return order, steps[1:]


def lay_out(template: Template, outline: Outline) -> Timeline:
    numbers, links = outline.numbers, list(_links(template, outline.numbers))
    drawn = _everywhere(template.terms, numbers)
    known = list(dict.fromkeys([*drawn, *_everywhere(outline.undrawn, numbers)]))
    order, steps = _in_order(known, links, outline)
    index = {v: i for i, v in enumerate(order)}
    series: dict[str, int] = defaultdict(int)
    for vertex, i in index.items():
        series[vertex.variable] |= 1 << i
    parents, arcs = [0] * len(order), [0] * len(order)
    for tail, head, history, bidirected in links:
        tails = series[tail.variable] & (2 << index[tail]) - 1 if history else 1 << index[tail]
        (arcs if bidirected else parents)[index[head]] |= tails
        for i in members(tails if bidirected else 0):
            arcs[i] |= 1 << index[head]
    hidden = mask_of(index[v] for v in _everywhere(template.latent, numbers))
    _open(parents, order, steps, hidden, set(drawn), outline)
    return Timeline(tuple(order), tuple(steps), *_projected(parents, arcs, hidden), hidden, numbers)


def _open(
    parents: list[int],
    order: Sequence[Vertex],
    steps: Sequence[int],
    hidden: int,
    drawn: set[Vertex],
    outline: Outline,
) -> None:
    """Add the edges that are not drawn."""
    general = mask_of(i for i, v in enumerate(order) if v.variable in outline.general)
    once = mask_of(i for i, v in enumerate(order) if v.step is None)
    starts = {step: i for i, step in reversed(list(enumerate(steps)))}
    for i, vertex in enumerate(order):
        past, ends = (1 << i) - 1, vertex.variable in outline.endings
        natural = ends and vertex.variable not in outline.assigned
        causes = general if vertex in drawn else -1 if natural else ~hidden
        if outline.memory is not None:
            # What happens between two visits has the one just made as its last.
            back = max(outline.memory - (outline.turns[vertex.variable] >= Turn.LOSS), 0)
            causes &= once | -1 << starts.get(steps[i] - back, 0)
        parents[i] |= past & causes


def _projected(
    parents: Sequence[int], arcs: Sequence[int], hidden: int
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The parents and the siblings of each vertex, once the hidden ones are projected out."""
    ends = [0 if hidden >> i & 1 else 1 << i for i in range(len(parents))]
    for i in reversed(range(len(parents))):
        for h in members(parents[i] & hidden):
            ends[h] |= ends[i]
    causes: list[int] = []
    siblings: list[int] = []
    for i, own in enumerate(parents):
        causes.append(own & ~hidden | union(causes, own & hidden))
        joined = union(siblings, own & hidden) | arcs[i] & ~hidden | union(ends, arcs[i] & hidden)
        siblings.append(joined | ends[i] if hidden >> i & 1 else joined)
    return tuple(causes), tuple(mask & ~(1 << i) for i, mask in enumerate(siblings))
