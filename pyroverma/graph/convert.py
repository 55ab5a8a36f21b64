"""Graphs from networkx, from DOT, and from whatever a user passes as `source`."""

import contextlib
import io
import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import networkx as nx

from pyroverma.errors import GraphError
from pyroverma.graph.admg import ADMG

_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_parse = lru_cache(maxsize=64)(ADMG.parse)


def as_graph(source: Any) -> ADMG:
    """The ADMG of a model, an ADMG, graph text, a path to such text or a networkx graph."""
    if isinstance(source, os.PathLike):
        return _parse(_read(Path(source)))
    if isinstance(source, str):
        return _parse(source)
    if isinstance(source, nx.Graph):
        return from_networkx(source)
    graph = getattr(source, "admg", source)
    if not isinstance(graph, ADMG):
        raise GraphError(
            f"Expected a CausalModel, an ADMG or graph text, not {type(source).__name__}. "
            "Wrap a Pyro model in pv.CausalModel(model, latent=[...])."
        )
    return graph


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8")
    except OSError as error:
        raise GraphError(f"Cannot read the graph file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise GraphError(f"The graph file {path} is not UTF-8. Save it as UTF-8.") from None


def _says(attributes: Mapping[str, Any], key: str, answers: tuple[str, ...]) -> bool:
    return str(attributes.get(key)).lower() in answers


def from_networkx(graph: nx.Graph, latent: Iterable[str] = ()) -> ADMG:
    if not graph.is_directed():
        raise GraphError("The networkx graph is undirected. Use a DiGraph.")
    hidden = [str(v) for v in latent] + [
        str(v)
        for v, marks in graph.nodes(data=True)
        if _says(marks, "latent", _YES)
        or _says(marks, "unobserved", _YES)
        or _says(marks, "hidden", _YES)
        or _says(marks, "observed", _NO)
    ]
    directed, bidirected = [], []
    for tail, head, marks in graph.edges(data=True):
        edge = str(tail), str(head)
        if marks.get("dir") == "both" or _says(marks, "bidirected", _YES):
            bidirected.append(edge)
        elif marks.get("dir") == "none":
            raise GraphError(f"The edge between {tail} and {head} has no direction.")
        else:
            directed.append(edge[::-1] if marks.get("dir") == "back" else edge)
    return ADMG(map(str, graph), directed, bidirected).project(hidden)


def from_dot(text: str) -> ADMG:
    import pydot

    # pydot prints a syntax error and returns nothing.
    with contextlib.redirect_stdout(io.StringIO()) as complaint:
        parsed = pydot.graph_from_dot_data(text)
    if not parsed or len(parsed) != 1:
        raise GraphError(f"Cannot read the text as one DOT graph.\n{complaint.getvalue()}".strip())
    graph = nx.MultiDiGraph()
    _collect(parsed[0].obj_dict, graph, {}, {})
    for name, marks in graph.nodes(data=True):
        drawn_hidden = marks.get("style") in ("dashed", "dotted")
        if drawn_hidden and not marks.keys() & {"latent", "unobserved", "hidden", "observed"}:
            raise GraphError(
                f"{name} is drawn {marks['style']}, which may mean that it is hidden. "
                "Add latent=true or latent=false to it."
            )
    return from_networkx(graph)


def _unquote(token: object) -> str:
    text = "true" if token is None else str(token)
    if len(text) > 1 and text[0] == text[-1] == '"':
        return text[1:-1].replace('\\"', '"')
    return text


def _collect(
    block: Mapping[str, Any], graph: nx.MultiDiGraph, node: dict[str, str], edge: dict[str, str]
) -> list[str]:
    """Add a DOT block in reading order, under its `node` and `edge` defaults."""
    defaults = {"node": dict(node), "edge": dict(edge), "graph": {}}
    seen: list[str] = []

    def ends(point: Any) -> list[str]:
        if isinstance(point, Mapping):
            return _collect(point, graph, defaults["node"], defaults["edge"])
        name = _unquote(point if str(point).startswith('"') else str(point).split(":")[0])
        if name not in graph:
            graph.add_node(name, **defaults["node"])
        return [name]

    items = [i for k in ("nodes", "edges", "subgraphs") for v in block[k].values() for i in v]
    for item in sorted(items, key=lambda item: item["sequence"]):
        marks = {_unquote(k): _unquote(v) for k, v in item["attributes"].items()}
        if item["type"] == "edge":
            tails, heads = map(ends, item["points"])
            graph.add_edges_from((t, h, defaults["edge"] | marks) for t in tails for h in heads)
            seen += tails + heads
        elif item["type"] != "node":
            seen += ends(item)
        elif item["name"] in defaults:
            defaults[item["name"]].update(marks)
        else:
            seen += ends(item["name"])
            graph.nodes[seen[-1]].update(marks)
    return seen
