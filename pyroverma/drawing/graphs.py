"""Graphs in layers from left to right, with edges bent around the vertices."""

from collections.abc import Callable, Collection, Mapping, Sequence

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from pyroverma.drawing.figures import BLUE, GREY, RED, Picture, literal
from pyroverma.drawing.nodes import CHARACTER, draw_vertex, half_size, lines_of
from pyroverma.drawing.templates import draw_template, folded
from pyroverma.graph.mixed import MixedGraph, visits_of

_BENDS = (0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)
_CROWDED = 40  # edges, past which each is drawn faintly
_GAP, _ROW = 0.65, 0.95  # inches
Places = dict[str, np.ndarray]


def _by_visit(graph: MixedGraph, visit: Mapping[str, int], half: Places) -> Places:
    """Time runs from left to right, and each repeated variable keeps a row of its own."""
    stems = list(dict.fromkeys(v.rstrip("0123456789") for v in graph.vertices if v in visit))
    before = graph.ancestors([v for v in visit if visit[v] == min(visit.values())])
    when = dict(visit)
    for v in (v for v in graph.vertices if v not in visit):
        later = graph.descendants(v).intersection(visit)
        early = v in before or (later and not graph.parents[v])
        when[v] = (
            min(visit.values()) - 1
            if early
            else max((when[p] for p in graph.parents[v]), default=0) + (not later)
        )
    place, x = {}, 0.0
    for t in sorted(set(when.values())):
        for i, v in enumerate(v for v in graph.vertices if when[v] == t):
            row = (
                stems.index(v.rstrip("0123456789"))
                if v in visit
                else (len(stems) - 1) / 2 + (-1) ** i * 1.1 * ((i + 1) // 2)
            )
            place[v] = np.array([x + half[v][0], -row * _ROW * 1.2])
            x += half[v][0] + (0.25 if v in visit else _GAP)
        x += _GAP + 0.2
    return place


def positions(graph: MixedGraph, half: Places) -> Places:
    if visit := visits_of(graph):
        return _by_visit(graph, visit, half)
    dag = nx.DiGraph(list(graph.directed))
    dag.add_nodes_from(graph.vertices)
    depth = {v: i for i, layer in enumerate(nx.topological_generations(dag)) for v in layer}
    for v in graph.vertices:  # a root sits just before its first child
        if graph.children[v] and not graph.parents[v]:
            depth[v] = min(depth[c] for c in graph.children[v]) - 1
    place: dict[str, np.ndarray] = {}
    x = 0.0
    for i in sorted(set(depth.values())):
        layer = [v for v in graph.vertices if depth[v] == i]
        layer.sort(key=lambda v: np.mean([place[p][1] for p in graph.parents[v]] or [9.0]))
        widest = max(half[v][0] for v in layer)
        for k, v in enumerate(layer):
            place[v] = np.array([x + widest, (k - (len(layer) - 1) / 2) * _ROW])
        x += 2 * widest + _GAP
    return place


def _curve(a: np.ndarray, b: np.ndarray, bend: float) -> np.ndarray:
    """Points on matplotlib's arc3 path."""
    control = (a + b) / 2 + bend * np.array([b[1] - a[1], a[0] - b[0]])
    t = np.linspace(0, 1, 41)[:, None]
    return (1 - t) ** 2 * a + 2 * t * (1 - t) * control + t**2 * b


def _route(
    graph: MixedGraph, place: Places, half: Places
) -> list[tuple[str, str, bool, float, np.ndarray]]:
    """For each edge, the least bend that clears the other vertices and the edges so far."""
    edges = [(a, b, False) for a, b in sorted(graph.directed)]
    edges.sort(key=lambda e: float(np.linalg.norm(place[e[0]] - place[e[1]])))
    edges += [(a, b, True) for a, b in sorted(map(graph.ordered, graph.bidirected))]
    routes: list[tuple[str, str, bool, float, np.ndarray]] = []
    for a, b, both in edges:
        others = [v for v in graph.vertices if v not in (a, b)]
        centres = np.array([place[v] for v in others]).reshape(-1, 1, 2)
        halves = np.array([half[v] + 0.1 for v in others]).reshape(-1, 1, 2)
        drawn = np.concatenate([np.full((1, 2), 1e9), *(r[4][6:-6] for r in routes)])[:, None]
        costs = []
        for bend in _BENDS:
            curve = _curve(place[a], place[b], bend)
            hits = (abs(curve - centres) < halves).all(-1).any(-1).sum()
            near = (np.linalg.norm(curve[6:-6] - drawn, axis=-1) < 0.07).any(0).sum()
            # Hidden causes arch above, and direct effects below.
            wrong_side = bend * (1 if both else -1) > 0 or (both and abs(bend) < 0.2)
            costs.append(100 * hits + near + 8 * abs(bend) + 3 * wrong_side)
        bend = _BENDS[int(np.argmin(costs))]
        routes.append((a, b, both, bend, _curve(place[a], place[b], bend)))
    return routes


def draw_graph(
    graph: MixedGraph,
    latent: Collection[str] = (),
    title: str = "",
    like: MixedGraph | None = None,
    name: Callable[[str], str] = str,
) -> Figure:
    """`like` lends its layout, so that a graph after fixing lines up with the graph before.

    `name` gives a vertex's label.
    """
    if like is None and (template := folded(graph, latent)):
        return draw_template(template, name, note="an edge that any visit has is drawn for all")
    lines = {v: lines_of(name(v)) for v in (like or graph).vertices}
    half = {v: half_size(own) for v, own in lines.items()}
    place = positions(like or graph, half)
    routes = _route(graph, place, half)
    points = np.concatenate(
        [
            *(r[4] for r in routes),
            *([place[v] - half[v], place[v] + half[v]] for v in place),
        ]
    )
    low, high = points.min(0) - 0.12, points.max(0) + np.array([0.12, 0.42 if title else 0.12])
    high[0] = max(high[0], low[0] + CHARACTER * len(title))
    figure = Picture(figsize=tuple(high - low))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.axis("off")
    if title:
        axes.text(low[0] + 0.1, high[1] - 0.08, literal(title), va="top", size=10, color=GREY)
    boxes = {
        v: draw_vertex(axes, lines[v], place[v], half[v], v in graph.fixed, v in latent)
        for v in graph.vertices
    }
    for a, b, both, bend, _ in routes:
        arrow = FancyArrowPatch(
            tuple(place[a]),
            tuple(place[b]),
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="<|-|>" if both else "-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=13,
            color=RED if both else GREY if a in latent else BLUE,
            linewidth=1.3 if len(routes) <= _CROWDED else 0.7,
            alpha=1.0 if len(routes) <= _CROWDED else 0.45,
        )
        axes.add_patch(arrow)
    return figure


def draw_fixings(
    graph: MixedGraph, vertices: Sequence[str], name: Callable[[str], str] = str
) -> list[Figure]:
    """The graph after each fixing in turn."""
    order = graph.fixing_sequence(vertices)
    steps = (order[: i + 1] for i in range(len(order)))
    return [
        draw_graph(
            graph.fix(*step),
            title=f"after fixing {', '.join(map(name, step))}",
            like=graph,
            name=name,
        )
        for step in steps
    ]
