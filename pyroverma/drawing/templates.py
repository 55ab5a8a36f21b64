"""A graph over time as its template: one visit on the right, and its causes on the left."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from pyroverma.drawing.figures import BLUE, GREEN, GREY, RED, Picture, literal
from pyroverma.drawing.nodes import draw_vertex, half_size, lines_of
from pyroverma.graph.mixed import MixedGraph, visits_of
from pyroverma.graph.template import Edge, Template, Term, When

_MOST_UNFOLDED = 12  # vertices
_MOST_LAGS = 2  # with more, an edge is drawn as coming from all earlier visits
_SPAN, _SPACE, _HEADING, _WRAP = 2.1, 0.12, 0.34, 20
_TALLEST = 9.0


def folded(graph: MixedGraph, latent: Collection[str] = ()) -> Template | None:
    """With each edge that any visit has. None if the graph is small, or is not one over time."""
    visit = visits_of(graph) if len(graph.vertices) > _MOST_UNFOLDED and not graph.fixed else {}
    step = {number: i for i, number in enumerate(sorted(set(visit.values())))}
    term = {
        v: Term(v.rstrip("0123456789"), When.LAG) if v in visit else Term(v) for v in graph.vertices
    }
    lags: dict[Edge, set[int]] = defaultdict(set)
    for pairs, both in ((graph.directed, False), (graph.bidirected, True)):
        for a, b in pairs:
            if both and (visit.get(a, -1), a) > (visit.get(b, -1), b):
                a, b = b, a
            lag = step[visit[b]] - step[visit[a]] if a in visit and b in visit else 0
            lags[Edge(term[a], term[b], both)].add(lag)
    if len(step) < 3 or not any(map(any, lags.values())):
        return None
    edges = []
    for edge, own in sorted(lags.items(), key=str):
        if len(own - {0}) > _MOST_LAGS or (own >= {1, 2} and len(step) == 3):
            tails = [Term(edge.tail.variable, When.UNTIL, int(0 not in own))]
        else:
            tails = [edge.tail._replace(number=lag) for lag in sorted(own)]
        edges += [edge._replace(tail=tail) for tail in tails]
    return Template([list(dict.fromkeys(term.values()))], edges, [term[v] for v in latent])


class _Link(NamedTuple):
    """With `history`, the tail stands for all its earlier values too."""

    tail: Term
    head: Term
    bidirected: bool
    history: bool


def _age(term: Term) -> tuple[bool, int]:
    return term.when is When.UNTIL, term.number


def _links(template: Template) -> list[_Link]:
    """With the later end of each edge at visit t."""
    found = []
    for tail, head, both in template.edges:
        if both and tail.repeats and head.repeats and _age(head) > _age(tail):
            tail, head = head, tail
        shift = head.number if head.repeats else 0
        head = Term(head.variable, When.LAG) if head.repeats else head
        if not tail.repeats:
            found.append(_Link(tail, head, both, False))
            continue
        lag, history = max(tail.number - shift, 0), tail.when is When.UNTIL
        if not (history and lag):
            found.append(_Link(Term(tail.variable, When.LAG, lag), head, both, False))
        if history and (lag or head.repeats):
            found.append(_Link(Term(tail.variable, When.LAG, max(lag, 1)), head, both, True))
    whole = {link[:3] for link in found if link.history}
    kept = (link for link in found if link.history or link[:3] not in whole)
    return [link for link in dict.fromkeys(kept) if link.tail != link.head]


def _groups(
    template: Template, links: Sequence[_Link], time: str
) -> tuple[list[tuple[str, list[Term]]], list[tuple[str, list[Term]]]]:
    """The left column's headed groups of vertices, and the right column's."""
    terms = [Term(t.variable, When.LAG) if t.repeats else t for t in template.terms]
    dag = nx.DiGraph()
    dag.add_nodes_from([*terms, *(link.tail for link in links)])
    dag.add_edges_from(link[:2] for link in links if not link.bidirected)
    listed = {term: i for i, term in enumerate(dag)}
    order = list(dag)
    if nx.is_directed_acyclic_graph(dag):
        order = list(nx.lexicographical_topological_sort(dag, key=listed.__getitem__))
    now = [t for t in order if t.repeats and not t.number]
    later = set().union(*(nx.descendants(dag, t) for t in order if t.repeats))
    once = [t for t in order if not t.repeats]
    left = [("baseline", [t for t in once if t not in later])]
    for lag in sorted({t.number for t in order if t.repeats} - {0, 1}, reverse=True):
        left.append((f"{time} t − {lag}", [t for t in order if t.repeats and t.number == lag]))
    left.append((f"{time} t − 1", [t._replace(number=1) for t in now]))
    right = [(f"{time} t", now), ("afterwards", [t for t in once if t in later])]
    return [group for group in left if group[1]], [group for group in right if group[1]]


def draw_template(
    template: Template, name: Callable[[str], str] = str, time: str = "visit", note: str = ""
) -> Figure:
    """`name` gives a variable's label, and `time` is what a visit is called."""
    links = _links(template)
    left, right = _groups(template, links, time)
    lines = {
        t: lines_of(name(t.variable) + f" at {time} {t.number}" * (t.when is When.AT), _WRAP)
        for _, terms in left + right
        for t in terms
    }
    halves = {t: half_size(own, 0.05) for t, own in lines.items()}
    width = max(0.5, 0.045 * len(left[-1][0]), *(half[0] for half in halves.values()))
    span = 2 * width + _SPAN
    place, boxes = {}, []
    for x, groups in ((0.0, left), (span, right)):
        # Each variable is level with its own last value.
        y = sum(_height(terms, halves) for _, terms in left[:-1]) if x == 0 else 0.0
        for title, terms in groups:
            boxes.append((title, x, y, _height(terms, halves) - _SPACE))
            y -= _HEADING
            for t in terms:
                place[t], halves[t][0] = np.array([x, y - halves[t][1]]), width
                y -= 2 * halves[t][1] + _SPACE
            y -= _SPACE
    paths = [_path(place[link.tail], place[link.head], width) for link in links]
    hidden = {t.variable for t in template.latent}
    keys = [(GREEN, f"a green arrow comes from every earlier {time}")] * any(
        link.history and not link.bidirected for link in links
    )
    keys += [(RED, "a red arc is a hidden common cause")] * any(link.bidirected for link in links)
    keys += [(RED, f"a dashed arc reaches every earlier {time}")] * any(
        link.history and link.bidirected for link in links
    )
    keys += [(GREY, "a dashed variable is hidden")] * bool(hidden) + [(GREY, note)] * bool(note)
    reach = np.concatenate([[-width, span + width], *(p.get_extents().intervalx for p in paths)])
    bottom = min(y - height for _, _, y, height in boxes)
    low = np.array([reach.min() - 0.15, bottom - 0.2 * len(keys) - 0.12])
    high = np.array([reach.max() + 0.15, boxes[0][2] + 0.05])
    shrunk = min(1.0, _TALLEST / (high - low).max())
    figure = Picture(figsize=tuple((high - low) * shrunk))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.axis("off")
    for title, x, y, height in boxes:
        corner = (x - width - 0.08, y - height)
        axes.add_patch(Rectangle(corner, 2 * width + 0.16, height, color="#f1f1f1", zorder=0))
        axes.text(x, y - _HEADING / 2, literal(title), ha="center", va="center", color=GREY, size=9)
    for t, centre in place.items():
        draw_vertex(axes, lines[t], centre, halves[t], hidden=t.variable in hidden)
    for link, path in zip(links, paths):
        _draw_link(axes, link, path, link.tail.variable in hidden)
    for i, (colour, text) in enumerate(keys):
        said = literal(text[0].upper() + text[1:] + ".")
        axes.text(-width, bottom - 0.2 * (i + 1), said, color=colour, size=9)
    for label in axes.texts:
        label.set_fontsize(label.get_fontproperties().get_size() * shrunk)
    return figure


def _height(terms: Sequence[Term], halves: dict[Term, np.ndarray]) -> float:
    return _HEADING + _SPACE + sum(2 * halves[t][1] + _SPACE for t in terms)


def _path(tail: np.ndarray, head: np.ndarray, width: float) -> Path:
    """Across the gap between the columns, or in a bow on a column's outer side."""
    if tail[0] != head[0]:
        out = np.array([np.sign(head[0] - tail[0]), 0.0])
        slant = np.array([0.0, 0.07 * np.tanh(tail[1] - head[1])])  # keeps arrowheads apart
        return Path([tail + width * out, head - width * out + slant])
    out, down = np.array([1.0 if tail[0] else -1.0, 0.0]), np.sign(tail[1] - head[1])
    start, end = tail + width * out - [0, 0.05 * down], head + width * out + [0, 0.05 * down]
    bow = out * (0.25 + 0.55 * abs(tail[1] - head[1]) ** 0.8)
    return Path([start, start + bow, end + bow, end], [Path.MOVETO, *[Path.CURVE4] * 3])


def _draw_link(axes: Any, link: _Link, path: Path, from_hidden: bool) -> None:
    colour = GREEN if link.history else GREY if from_hidden else BLUE
    arrow = FancyArrowPatch(
        path=path,
        arrowstyle="<|-|>" if link.bidirected else "-|>",
        mutation_scale=10,
        color=RED if link.bidirected else colour,
        linestyle="--" if link.history and link.bidirected else "-",
        linewidth=1.0,
        zorder=2.5,
    )
    axes.add_patch(arrow)
