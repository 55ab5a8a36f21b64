"""Functionals of a law, as products, sums and ratios of its conditional tables.

Nodes are shared between expressions and compared by identity, so that an
evaluation visits each once.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Conditional:
    """The table p(vertex | given)."""

    free: frozenset[str]
    vertex: str
    given: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Known:
    """A factor that the question supplies, such as a rule's table. `vertex` is its last axis."""

    free: frozenset[str]
    kind: str
    vertex: str
    given: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Sum:
    """A product of factors, summed over some of their arguments (or over none)."""

    free: frozenset[str]
    factors: tuple[Expression, ...]
    over: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Ratio:
    free: frozenset[str]
    numerator: Expression
    denominator: Expression


@dataclass(frozen=True, eq=False)
class Pin:
    """A kernel with the arguments that the model says it ignores held at an index value."""

    free: frozenset[str]
    kernel: Expression
    index: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Natural:
    """A kernel in which some `treatments` are at their natural values, under those values' names.

    Outside it, a treatment's own name stands for the value that is assigned to it.
    """

    free: frozenset[str]
    kernel: Expression
    treatments: tuple[str, ...]


Expression = Conditional | Known | Sum | Ratio | Pin | Natural
_NATURAL = "\0natural"


def natural_name(treatment: str) -> str:
    """The argument that stands for a treatment's natural value."""
    return treatment + _NATURAL


def vertex_of(argument: str) -> str:
    """The vertex whose values an argument takes."""
    return argument.removesuffix(_NATURAL)


def conditional(vertex: str, given: Iterable[str]) -> Conditional:
    given = tuple(given)
    return Conditional(frozenset((vertex, *given)), vertex, given)


def known(kind: str, vertex: str, given: Iterable[str] = ()) -> Known:
    given = tuple(given)
    return Known(frozenset((vertex, *given)), kind, vertex, given)


def total(factors: Iterable[Expression], over: Collection[str] = ()) -> Expression:
    """Σ_over Π factors."""
    parts = tuple(factors)
    if len(parts) == 1 and not over:
        return parts[0]
    free = frozenset().union(*(part.free for part in parts))
    return Sum(free.difference(over), parts, tuple(over))


def ratio(numerator: Expression, denominator: Expression) -> Ratio:
    return Ratio(numerator.free | denominator.free, numerator, denominator)


def pin(kernel: Expression, index: Collection[str]) -> Expression:
    return Pin(kernel.free.difference(index), kernel, tuple(index)) if index else kernel


def at_natural(kernel: Expression, treatments: Collection[str]) -> Expression:
    free = frozenset(natural_name(v) if v in treatments else v for v in kernel.free)
    return Natural(free, kernel, tuple(treatments)) if treatments else kernel


def operands(node: Expression) -> tuple[Expression, ...]:
    match node:
        case Sum():
            return node.factors
        case Ratio():
            return node.numerator, node.denominator
        case Pin() | Natural():
            return (node.kernel,)
    return ()


def nodes(root: Expression) -> list[Expression]:
    """Every distinct node under the root, operands first."""
    seen: dict[Expression, None] = {}

    def visit(node: Expression) -> None:
        if node not in seen:
            for operand in operands(node):
                visit(operand)
            seen[node] = None

    visit(root)
    return list(seen)


def tables_in(root: Expression) -> tuple[str, ...]:
    """The vertices whose tables the expression reads."""
    return tuple(dict.fromkeys(n.vertex for n in nodes(root) if isinstance(n, Conditional)))


def index_of(root: Expression) -> frozenset[str]:
    """The vertices that are pinned somewhere in the expression."""
    return frozenset(v for n in nodes(root) if isinstance(n, Pin) for v in n.index)


def _form(node: Expression) -> object:
    """A value that is equal for expressions that are written alike."""
    if isinstance(node, Conditional | Known):
        return node
    return type(node), node.free, tuple(map(_form, operands(node)))


def cancelled(factors: Iterable[Expression]) -> list[Expression]:
    """The factors of a product, after each denominator has cancelled an equal earlier factor."""
    kept: list[Expression] = []
    for factor in factors:
        if isinstance(factor, Ratio):
            divisor = _form(factor.denominator)
            for i, other in enumerate(kept):
                if _form(other.numerator if isinstance(other, Ratio) else other) == divisor:
                    del kept[i]
                    rest = other.denominator if isinstance(other, Ratio) else None
                    factor = ratio(factor.numerator, rest) if rest else factor.numerator
                    break
        kept.append(factor)
    return kept
