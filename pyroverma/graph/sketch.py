"""A graph as a user gave it: before hidden vertices are projected out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from pyroverma.errors import GraphError

MOST_NESTING, MOST_EDGES = 50, 200_000
HIDDEN_KEYS = ("latent", "unobserved", "hidden")
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")


@dataclass
class Sketch:
    """`exposures` and `outcomes` are dagitty's marks."""

    vertices: dict[str, None] = field(default_factory=dict)
    directed: list[tuple[str, str]] = field(default_factory=list)
    bidirected: list[tuple[str, str]] = field(default_factory=list)
    latent: list[str] = field(default_factory=list)
    exposures: list[str] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)

    def join(self, left: list[str], arrow: str, right: list[str]) -> None:
        if len(self.directed) + len(self.bidirected) + len(left) * len(right) > MOST_EDGES:
            raise GraphError(f"The graph has over {MOST_EDGES:,} edges, which is the limit.")
        pairs = [(a, b) for a in left for b in right]
        if arrow == "<->":
            self.bidirected += pairs
        else:
            self.directed += pairs if arrow == "->" else [(b, a) for a, b in pairs]

    def mark(self, vertex: str, attributes: Mapping[str, Any]) -> None:
        """Take in the attributes that DOT and networkx give a vertex."""
        self.vertices[vertex] = None
        if any(_says(attributes, key) for key in HIDDEN_KEYS) or _says(attributes, "observed", _NO):
            self.latent.append(vertex)
        self.exposures += [vertex] * _says(attributes, "exposure")
        self.outcomes += [vertex] * _says(attributes, "outcome")


def _says(attributes: Mapping[str, Any], key: str, answers: tuple[str, ...] = _YES) -> bool:
    return str(attributes.get(key)).lower() in answers


def arrow_of(attributes: Mapping[str, Any], tail: object, head: object) -> str:
    """What the attributes that DOT and networkx give an edge make of it."""
    direction, at_head, at_tail = (
        str(attributes.get(key)).strip('"').lower() if key in attributes else ""
        for key in ("dir", "arrowhead", "arrowtail")
    )
    if _says(attributes, "bidirected"):
        return "<->"
    if direction == "both" and "odot" in (at_head, at_tail):
        raise GraphError(
            f"The edge between {tail} and {head} ends in a circle, which leaves open what it is. "
            "Give it one arrowhead, or two for a hidden common cause."
        )
    forward = direction not in ("back", "none") and at_head != "none"
    back = direction in ("back", "both") and at_tail != "none"
    if not (forward or back):
        raise GraphError(
            f"The edge between {tail} and {head} has no direction. Give it one arrowhead, or two "
            "(dir=both) for a hidden common cause."
        )
    return f"{'<' * back}-{'>' * forward}"


def from_networkx(graph: nx.Graph, latent: Iterable[Any] = ()) -> Sketch:
    if not graph.is_directed():
        raise GraphError("The networkx graph is undirected. Use a DiGraph.")
    sketch = Sketch(latent=list(map(str, latent)))
    for vertex, attributes in graph.nodes(data=True):
        if str(vertex) in sketch.vertices:
            raise GraphError(f"Two nodes of the networkx graph are both written {vertex}.")
        sketch.mark(str(vertex), attributes)
    for tail, head, attributes in graph.edges(data=True):
        sketch.join([str(tail)], arrow_of(attributes, tail, head), [str(head)])
    return sketch


def pointer(text: str, at: int, problem: str, notation: str = "graph") -> GraphError:
    """An error that shows a place in the text."""
    start = text.rfind("\n", 0, at) + 1
    number, column = text.count("\n", 0, at) + 1, at - start
    skipped = max(0, column - 60)
    line = text[start:].split("\n", 1)[0][skipped : skipped + 100]
    return GraphError(
        f"Cannot read the {notation} at line {number}, column {column + 1}: {problem}\n"
        f"  {line}\n  {' ' * (column - skipped)}^"
    )
