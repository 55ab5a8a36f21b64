"""Expressions as text and as LaTeX."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pyroverma.graph.expression import Conditional, Expression, Pin, Ratio, Sum

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    **{c: "\\" + c for c in "#$%&_{}"},
}


def latex_name(name: str) -> str:
    """A user's name as LaTeX that prints it and does nothing else."""
    if re.fullmatch("[A-Za-z]", name):
        return name
    return r"\text{" + "".join(_LATEX_ESCAPES.get(c, c) for c in name) + "}"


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


TEXT = Notation(str, " | ", "%s*", "E[%s]", "Σ_{%s} %s", "[%s] / [%s]", "(%s)", " ")
LATEX = Notation(
    latex_name,
    r" \mid ",
    "%s^{*}",
    r"\mathbb{E}[%s]",
    r"\sum_{%s} %s",
    r"\frac{%s}{%s}",
    r"\left(%s\right)",
    r"\, ",
)


def formula(root: Expression, treatment: str, outcome: str, notation: Notation) -> str:
    """E[outcome(treatment)] = …, with a star on index values and a prime on a reused name."""

    def show(node: Expression, scope: Mapping[str, str], inner: bool = False) -> str:
        match node:
            case Conditional():
                given = notation.bar + ", ".join(scope[v] for v in node.given) if node.given else ""
                body = scope[node.vertex] + given
                return notation.mean % body if node.vertex == outcome else f"p({body})"
            case Pin():
                stars = {v: notation.star % notation.name(v) for v in node.index}
                return show(node.kernel, {**scope, **stars}, inner)
            case Ratio():
                return notation.ratio % (show(node.numerator, scope), show(node.denominator, scope))
            case Sum():
                bound = {v: notation.name(v) + ("'" if v in scope else "") for v in node.over}
                parts = [show(f, {**scope, **bound}, len(node.factors) > 1) for f in node.factors]
                body = notation.times.join(parts)
                if not bound:
                    return body
                text = notation.sum % (", ".join(bound.values()), body)
                return notation.group % text if inner else text

    scope = {v: notation.name(v) for v in (treatment, outcome)}
    estimand = notation.mean % f"{scope[outcome]}({scope[treatment]})"
    return f"{estimand} = {show(root, scope)}"
