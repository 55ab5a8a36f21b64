"""Expressions as text and as LaTeX."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pyroverma.graph.expression import (
    Conditional,
    Expression,
    Known,
    Natural,
    Pin,
    Ratio,
    Sum,
    natural_name,
    vertex_of,
)

RULE, SELECTION = "rule", "selection"  # the kinds of known factor in a policy's functional

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{c: "\\" + c for c in "#$%&_{}"},
}


def latex_text(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(c, c) for c in text)


def latex_name(name: str) -> str:
    """A user's name as LaTeX that prints it and does nothing else."""
    if re.fullmatch("[A-Za-z]", name):
        return name
    return r"\text{" + latex_text(name) + "}"


@dataclass(frozen=True)
class Notation:
    name: Callable[[str], str]
    bar: str
    star: str
    mean: str
    sum: str
    ratio: str
    group: str
    times: str
    rule: str
    natural: str

    def argument(self, name: str) -> str:
        vertex = vertex_of(name)
        return self.name(name) if vertex == name else self.natural % self.name(vertex)


TEXT = Notation(str, " | ", "%s*", "E[%s]", "Σ_{%s} %s", "[%s] / [%s]", "(%s)", " ", "π", "%s°")
LATEX = Notation(
    latex_name,
    r" \mid ",
    "%s^{*}",
    r"\mathbb{E}[%s]",
    r"\sum_{%s} %s",
    r"\frac{%s}{%s}",
    r"\left(%s\right)",
    r"\, ",
    r"\pi",
    r"{%s^{\circ}}",
)


def formula(
    root: Expression,
    sets: Mapping[str, object],
    outcome: str,
    selected: tuple[str, ...],
    covariates: tuple[str, ...],
    notation: Notation,
) -> str:
    """E[outcome(policy)] = …, with a star on index values and a prime on a reused name.

    π is a rule's probability of the level that it assigns, w picks out a group, and a ring marks
    a treatment's natural value.
    """
    baseline = list(map(notation.name, covariates))

    def body(node: Conditional | Known, scope: Mapping[str, str], more: list[str]) -> str:
        given = [scope[v] for v in node.given] + more
        return scope[node.vertex] + (notation.bar + ", ".join(given) if given else "")

    def show(node: Expression, scope: Mapping[str, str], inner: bool = False) -> str:
        match node:
            case Conditional():
                text = body(node, scope, baseline)
                return notation.mean % text if node.vertex == outcome else f"p({text})"
            case Known():
                if node.kind == SELECTION:
                    return f"w({body(node, scope, [])})"
                return f"{notation.rule}({body(node, scope, baseline)})"
            case Pin():
                stars = {v: notation.star % notation.name(v) for v in node.index}
                return show(node.kernel, {**scope, **stars}, inner)
            case Natural():
                own = {a: scope[natural_name(a)] for a in node.treatments}
                return show(node.kernel, {**scope, **own}, inner)
            case Ratio():
                return notation.ratio % (show(node.numerator, scope), show(node.denominator, scope))
            case Sum():
                bound = {v: notation.argument(v) + ("'" if v in scope else "") for v in node.over}
                parts = [show(f, {**scope, **bound}, len(node.factors) > 1) for f in node.factors]
                product = notation.times.join(parts)
                if not bound:
                    return product
                text = notation.sum % (", ".join(bound.values()), product)
                return notation.group % text if inner else text

    levels = [a for a, reads in sets.items() if reads is None]
    scope = {v: notation.name(v) for v in (*levels, outcome)}
    policy = [scope[a] if a in levels else f"{notation.name(a)}={notation.rule}" for a in sets]
    world = f"({', '.join(policy)})"
    weight = "".join(f"{notation.times}w({notation.name(v)})" for v in selected)
    estimand = notation.mean % f"{scope[outcome]}{world * bool(sets)}{weight}"
    text = show(root, scope)
    return f"{estimand} = {notation.mean % f' {text} ' if covariates else text}"
