"""Tian's recursion: district factors as products of conditionals.

A kernel maps each of its vertices, in topological order, to that vertex's
conditional given the earlier ones. Fixing by division would do inside the model,
but off the model it can make a constraint hold identically and lose its derivative.
"""

from collections.abc import Collection, Mapping

from pyroverma.graph.expression import Expression, conditional, ratio, total
from pyroverma.graph.mixed import MixedGraph

Kernel = Mapping[str, Expression]
Layout = Mapping[str, tuple[str, ...]]


def layout(graph: MixedGraph, wide: Collection[str] = ()) -> dict[str, tuple[str, ...]]:
    """What each vertex's table is conditioned on.

    By default this is its Markov blanket among the earlier vertices, which builds the
    ordinary independence of the rest into the table. `wide` vertices keep their whole past.
    """
    past: set[str] = set()
    given = {}
    for i, vertex in enumerate(graph.vertices):
        past.add(vertex)
        if vertex in wide:
            given[vertex] = graph.vertices[:i]
        else:
            given[vertex] = graph.ordered(graph.markov_blanket(vertex, past))
    return given


def observed_kernel(given: Layout) -> Kernel:
    return {vertex: conditional(vertex, parents) for vertex, parents in given.items()}


def restrict(kernel: Kernel, vertices: Collection[str]) -> Kernel:
    """The factor of a union of the kernel's districts."""
    return {v: factor for v, factor in kernel.items() if v in vertices}


def sum_out(kernel: Kernel, gone: Collection[str]) -> Kernel:
    """The margin of a kernel over vertices that have no children outside `gone`."""
    result: dict[str, Expression] = {}
    linked: dict[str, Expression] = {}
    for vertex, factor in kernel.items():
        if vertex in gone:
            linked[vertex] = factor
        elif factor.free.isdisjoint(gone):
            result[vertex] = factor
        else:
            numerator = marginal({**linked, vertex: factor}, gone)
            plain = all(v in gone for v in linked)
            result[vertex] = numerator if plain else ratio(numerator, marginal(linked, gone))
            linked[vertex] = factor
    return result


def marginal(kernel: Kernel, gone: Collection[str]) -> Expression:
    """Σ_gone of the kernel's product, leaving out the conditionals that sum to one."""
    kept: dict[str, Expression] = {}
    needed: set[str] = set()
    for vertex in reversed(list(kernel)):
        if vertex not in gone or vertex in needed:
            kept[vertex] = kernel[vertex]
            needed |= kernel[vertex].free
    order = list(reversed(kept))
    return total((kept[v] for v in order), [v for v in order if v in gone])
