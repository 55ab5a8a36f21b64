"""The keys and the sizes of `doubt=`."""

import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

from pyroverma.errors import GraphError, OptionError, suggest

_NAME = r"""\s*("[^"]*"|'[^']*'|(?:(?!<->|->|<-).)+?)\s*"""
_EDGE = re.compile(f"{_NAME}(<->|->|<-){_NAME}")
_TIMED = re.compile(r"(.+)\[\s*(<=|<|)\s*t\s*(?:([-+])\s*(\d+))?\s*\]")


class Edge(NamedTuple):
    """An edge as written. Either end may have a visit, as in `test[t-1]`."""

    tail: str
    head: str
    hidden: bool = False

    def __str__(self) -> str:
        ends = (f'"{end}"' if re.search("->|<-", end) else end for end in self[:2])
        return (" <-> " if self.hidden else " -> ").join(ends)


def parse(text: Any) -> Edge:
    """One edge. Its `str` is the spelling under which results and exposures know it.

    >>> str(parse("Y<-T[t]"))
    'T[t] -> Y'
    """
    found = _EDGE.fullmatch(text) if isinstance(text, str) else None
    ends = [_unquoted(end.strip()) for end in found.group(1, 3)] if found else []
    if not found or not all(ends):
        raise OptionError(
            f"A doubt is about one edge, such as 'T -> Y' or 'A <-> Y', not {text!r}."
        )
    tail, head = reversed(ends) if found[2] == "<-" else ends
    return Edge(tail, head, found[2] == "<->")


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] in "\"'" else name


def size_of(edge: Edge, size: Any) -> float:
    if isinstance(size, bool) or not isinstance(size, Real) or not float(size) >= 0:
        raise OptionError(f"The doubt about {edge} must be a size of 0 or more, not {size!r}.")
    if edge.hidden and float(size) >= 1:
        raise OptionError(
            f"The doubt about {edge} is a share of variance, so it must be below 1, not {size!r}."
        )
    return float(size)


def sizes(doubt: Mapping[str, Any] | None) -> dict[str, float]:
    """`doubt=`, checked for all but its names, with each edge in one spelling."""
    found: dict[Edge, float] = {}
    for text, size in (doubt or {}).items():
        if (edge := parse(text)) in found:
            raise OptionError(f"doubt= gives {edge} twice.")
        found[edge] = size_of(edge, size)
    if len(found) > 1 and (hidden := [edge for edge in found if edge.hidden]):
        raise OptionError(f"{hidden[0]} cannot be doubted together with another edge.")
    return {str(edge): size for edge, size in found.items()}


def pairs(edge: Edge, vertices: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of vertices that an edge stands for, where visits are numbers that end names.

    >>> pairs(parse("T[t-1] -> D[t]"), ["T1", "D1", "T2", "D2"])
    [('T1', 'D2')]
    """
    tails, heads = (_matches(end, edge, vertices) for end in edge[:2])
    found = [
        (tail, head)
        for head, (first, last) in heads.items()
        for tail, (earliest, latest) in tails.items()
        if max(first, earliest) <= min(last, latest)
    ]
    if not found:
        raise GraphError(f"The doubted edge {edge} joins no two variables of the graph.")
    return found


def _matches(end: str, edge: Edge, vertices: Collection[str]) -> dict[str, tuple[float, float]]:
    """The vertices that one end may stand for, each with the least and the greatest such t."""
    if end in vertices:
        return {end: (-math.inf, math.inf)}
    found = {}
    if timed := _TIMED.fullmatch(end):
        stem, before, sign, lag = timed.groups()
        for vertex in vertices:
            if number := re.fullmatch(re.escape(stem) + r"[_.]?(\d+)", vertex):
                t = int(number[1]) - int(f"{sign}{lag}" if lag else 0) + (before == "<")
                found[vertex] = (float(t), math.inf if before else t)
    if not found:
        raise GraphError(
            f"The doubted edge {edge} names {end!r}, which is not an observed variable of the "
            f"graph. {suggest(end, vertices)}"
        )
    return found
