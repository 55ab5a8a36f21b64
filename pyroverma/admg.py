"""The graph that users hold: its structure, joined to the parsers, algorithms and drawings."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import networkx as nx

from pyroverma.errors import GraphError
from pyroverma.graph import constraints, sketch
from pyroverma.graph import text as notation
from pyroverma.graph.constraints import Constraint
from pyroverma.graph.identify import Functional, Intervention, identify
from pyroverma.graph.mixed import MixedGraph, Names, names
from pyroverma.graph.template import Template

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ADMG(MixedGraph):
    """An acyclic directed mixed graph: immutable, and compared by value.

    >>> ADMG.parse("Z -> A -> M -> Y; A <-> Y").fixable("M")
    True

    `exposures` and `outcomes` are the vertices that the text marked as such.
    """

    exposures: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    _written: Template | None = None  # what it was unrolled from, over too many visits to draw

    @staticmethod
    def parse(text: str, visits: int | None = None) -> ADMG:
        """Read `"A -> M -> Y; A <-> Y"`, dagitty text or DOT. Latents are projected out.

        >>> print(ADMG.parse("A[t-1] -> A[t] -> Y", visits=2))
        A1 -> A2; A1 -> Y; A2 -> Y

        :param visits: a statement that names `X[t]` holds for t = 1 to `visits`.
        """
        graph = _projected(notation.parse(text, visits))
        return _drawn_as(graph, notation.parse_template(text), visits) if visits else graph

    @staticmethod
    def from_networkx(graph: nx.DiGraph, latent: str | Iterable[Any] = ()) -> ADMG:
        """Project a directed graph. A node may also carry the attribute `latent=True`."""
        return _projected(sketch.from_networkx(graph, names(latent)))

    def to_dagitty(self) -> str:
        """The graph as dagitty text."""
        return notation.write_dagitty(self)

    def __str__(self) -> str:
        return notation.write_plain(self)

    def __repr__(self) -> str:
        fixed = f", fixed={list(self.ordered(self.fixed))}" if self.fixed else ""
        return f"ADMG({str(self)!r}{fixed})"

    def _repr_svg_(self) -> str:
        from pyroverma.drawing.figures import as_svg

        return as_svg(self.plot())

    def plot(self) -> Figure:
        """Draw the graph. Fixed vertices are boxes. One over many visits is drawn as a template."""
        from pyroverma.drawing.graphs import draw_graph
        from pyroverma.drawing.templates import draw_template

        return draw_template(self._written) if self._written else draw_graph(self)

    def intrinsic_sets(self) -> list[frozenset[str]]:
        """The districts of every graph that fixing can reach."""
        return constraints.intrinsic_sets(self)

    def constraints(self, last: str | None = None) -> list[Constraint]:
        """A short list of independences that defines the nested Markov model.

        The list depends on a topological order; `last` places one vertex as late as it can go.
        """
        return constraints.find_constraints(self if last is None else self.with_last(last))

    def identify(self, treatment: Names | Mapping[str, Any], outcome: str) -> Functional:
        """The functional of the observed law that equals the outcome's mean under a policy.

        :param treatment: a name, a list of names, or a policy.
        """
        policy = treatment if isinstance(treatment, Mapping) else dict.fromkeys(names(treatment))
        return identify(self, Intervention.of(policy, outcome))


class HasGraph(Protocol):
    admg: ADMG


GraphSource: TypeAlias = ADMG | HasGraph | nx.DiGraph | str | os.PathLike[str]
_FILE_NAME = re.compile(r"(?:(?!->|<-)[^\n;{}→←↔])+\.(?:dot|gv|txt|dag|dagitty|graph)", re.I)
_parse = lru_cache(maxsize=64)(ADMG.parse)


def _projected(drawn: sketch.Sketch) -> ADMG:
    graph = ADMG(drawn.vertices, drawn.directed, drawn.bidirected).project(drawn.latent)
    for role in ("exposures", "outcomes"):
        object.__setattr__(graph, role, tuple(dict.fromkeys(getattr(drawn, role))))
    return graph


def _drawn_as(graph: ADMG, template: Template, visits: int) -> ADMG:
    if visits > 2 and any(term.repeats for term in template.terms):
        object.__setattr__(graph, "_written", template)
    return graph


def as_graph(source: GraphSource, visits: int | None = None) -> ADMG:
    """The ADMG of a model, an ADMG, graph text, a path to such text or a networkx graph."""
    if isinstance(source, str | os.PathLike):
        return _parse(_text(source), visits)
    if isinstance(source, nx.Graph):
        return ADMG.from_networkx(source)
    graph = getattr(source, "admg", source)
    if not isinstance(graph, ADMG):
        raise GraphError(
            f"Expected a CausalModel, an ADMG or graph text, not {type(source).__name__}. "
            "Wrap a Pyro model in pv.CausalModel(model, latent=[...])."
        )
    return graph


def as_template(source: GraphSource) -> Template:
    """The same sources, with their visits left open."""
    source = getattr(source, "template", None) or source
    if isinstance(source, str | os.PathLike):
        return notation.parse_template(_text(source))
    return source if isinstance(source, Template) else Template.of(as_graph(source))


def unroll(template: Template, numbers: Sequence[int]) -> ADMG:
    return _drawn_as(_projected(template.unrolled(numbers)), template, len(numbers))


def _text(source: str | os.PathLike[str]) -> str:
    """A string is the name of a file if it ends as one does, and has no edge."""
    if isinstance(source, str) and not _FILE_NAME.fullmatch(source):
        return source
    return _read(Path(source))


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except OSError as error:
        raise GraphError(f"Cannot read the graph file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise GraphError(f"The graph file {path} is not UTF-8. Save it as UTF-8.") from None
