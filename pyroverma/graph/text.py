"""Graphs as text: our own `A -> B; A <-> C`, and dagitty's."""

import re
from dataclasses import dataclass, field
from typing import NoReturn
from urllib.parse import unquote

from pyroverma.errors import GraphError
from pyroverma.graph import dot
from pyroverma.graph.mixed import MixedGraph
from pyroverma.graph.sketch import MOST_EDGES, MOST_NESTING, Sketch, pointer
from pyroverma.graph.template import MOST_VISITS, Edge, Template, Term, When

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_APOSTROPHES = r"'[^'\n]++'(?!\w)"
_WORD = r'(?:(?!->|--)[^\s;,{}\[\]<>"#=@→←↔])++'
_TOKEN = re.compile(
    rf"""(?P<skip>[^\S\n]+|\#[^\n]*)
        |(?P<end>[;\n])
        |(?P<edge><->|->|<-|→|←|↔)
        |(?P<setting>{_WORD}[ ]*=[ ]*(?:{_QUOTED}|{_WORD}))
        |(?P<attributes>\[(?:{_QUOTED}|[^\]"])*+\])
        |(?P<quoted>{_QUOTED}|{_APOSTROPHES})
        |(?P<word>{_WORD})
        |(?P<mark>[{{}},])""",
    re.VERBOSE,
)
_HEADER = re.compile(
    rf"(?:\s|#[^\n]*+)*+(?:strict\s+)?(dag|pdag|mag|pag|graph)(?:\s+(?:{_QUOTED}|\w+))?\s*\{{"
)
_VISIT = re.compile(r"\[ *(?:(<=?) *t|t *(?:([+-]) *(\d{1,4}))?|(\d{1,4})) *\]")
_OLD_VERTEX = re.compile(r"(\S+) ([1EOUA])(?: +@[-\d.]+,[-\d.]+)?")
_ARROWS = {"→": "->", "←": "<-", "↔": "<->"}


@dataclass
class _Reader:
    """A cursor over tokens. In dagitty a space ends a name; in plain text it is part of one.

    Without `timed`, a name with a visit is refused.
    """

    text: str
    at: int
    dagitty: bool
    timed: bool
    template: Template = field(default_factory=Template)
    spaced: list[str] = field(default_factory=list)

    def fail(self, problem: str) -> NoReturn:
        raise pointer(self.text, self.at, problem)

    def peek(self) -> tuple[str, str]:
        while self.at < len(self.text):
            match = _TOKEN.match(self.text, self.at)
            if match is None:
                self.fail(
                    "edges are written ->, or <-> for a hidden common cause, and unusual names "
                    "go in double quotes."
                )
            if match.lastgroup != "skip" and not (self.dagitty and match.group() == "\n"):
                return str(match.lastgroup), match.group()
            self.at = match.end()
        return "eof", ""

    def take(self) -> str:
        token = self.peek()[1]
        self.at += len(token)
        return token

    def statements(self, braced: bool, depth: int = 0) -> list[Term]:
        if depth > MOST_NESTING:
            self.fail(f"braces are nested over {MOST_NESTING} deep, which is the limit.")
        seen: list[Term] = []
        while True:
            kind, token = self.peek()
            if kind == "eof":
                if braced:
                    self.fail("a closing } is missing.")
                return seen
            if token == "}" and braced:
                self.take()
                return seen
            if kind == "end" or token == "," or (kind == "setting" and self.dagitty):
                self.take()
            else:
                seen += (terms := self.chain(depth))
                self.template.statements += [terms] * (not depth)

    def join(self, left: list[Term], arrow: str, right: list[Term]) -> None:
        if len(self.template.edges) + len(left) * len(right) > MOST_EDGES:
            raise GraphError(f"The graph has over {MOST_EDGES:,} edges, which is the limit.")
        tails, heads = (right, left) if arrow == "<-" else (left, right)
        self.template.edges += [Edge(a, b, arrow == "<->") for a in tails for b in heads]

    def chain(self, depth: int) -> list[Term]:
        seen = left = self.operand(depth)
        joined = self.peek()[0] == "edge"
        while self.peek()[0] == "edge":
            edge, right = self.take(), self.operand(depth)
            self.join(left, _ARROWS.get(edge, edge), right)
            seen, left = seen + right, right
        kind, token = self.peek()
        if not self.dagitty and kind not in ("end", "eof") and token not in (",", "}"):
            self.fail("expected an arrow, or a ; between statements.")
        if not self.dagitty and token == ",":
            # "A -> B, C" and "A, B -> C" may mean one edge or two; "A -> B, C -> D" is clear.
            arrow_follows = re.compile(r",[^,;\n}]*(->|<-|→|←|↔)").match(self.text, self.at)
            if bool(arrow_follows) != joined:
                self.fail("write several ends of an arrow in braces, as in A -> {B, C}.")
        return seen

    def operand(self, depth: int) -> list[Term]:
        kind, token = self.peek()
        if token == "{":
            self.take()
            return list(dict.fromkeys(self.statements(True, depth + 1)))
        if kind == "quoted":
            name = re.sub(r"\\(.)", r"\1", self.take()[1:-1], flags=re.S)
        elif kind == "word":
            name = self.take()
            while not self.dagitty and self.peek()[0] == "word":
                name += " " + self.take()
            self.spaced += [name] * (" " in name)
        else:
            self.fail("expected the name of a vertex.")
        term = Term(name)
        if self.peek()[0] == "attributes" and (index := _VISIT.fullmatch(self.peek()[1])):
            term = self.indexed(name, *index.groups())
        if self.peek()[0] == "attributes":
            self.attributes(term)
        return [term]

    def indexed(self, stem: str, before: str, sign: str, lag: str, number: str) -> Term:
        if not self.timed and number:
            self.fail(f'put the name in double quotes, as in "{stem}[{number}]".')
        if not self.timed:
            self.fail(
                "X[t] needs visits. Give the data as a pv.Cohort, or say how many there are with "
                "ADMG.parse(text, visits=) (--visits)."
            )
        self.take()
        if number:
            return Term(stem, When.AT, int(number))
        if before:
            return Term(stem, When.UNTIL, int(before == "<"))
        return Term(stem, When.LAG, -int(f"{sign or ''}{lag or 0}"))

    def attributes(self, term: Term) -> None:
        name, found = str(term), [term]
        bare = re.sub(rf"\b\w++\s*=\s*(?:{_QUOTED}|[^\s,;\]]+)", "", self.peek()[1])
        flags = set(re.findall(r"\w+", bare.lower()))
        if re.search(r'\b(latent|unobserved)\s*=\s*"?(true|1|yes)', self.peek()[1], re.I):
            flags.add("latent")
        if flags & {"selected", "s"}:
            self.fail(f"{name} is a selection vertex, and selection is not supported.")
        hidden = {"latent", "unobserved", "l", "u"}
        known = {"exposure", "outcome", "adjusted", "source", "target", "e", "o", "a"}
        if unknown := flags - hidden - known:
            self.fail(f"unknown attribute {min(unknown)!r}. A hidden vertex is marked [latent].")
        self.template.latent += found if flags & hidden else []
        self.template.exposures += found if flags & {"exposure", "source", "e"} else []
        self.template.outcomes += found if flags & {"outcome", "target", "o"} else []
        self.take()


def parse(text: str, visits: int | None = None) -> Sketch:
    if visits is not None and visits not in range(1, MOST_VISITS + 1):
        raise GraphError(
            f"visits must be a whole number from 1 to {MOST_VISITS:,}, not {visits!r}."
        )
    found = _parsed(text, visits is not None)
    return found if isinstance(found, Sketch) else found.unrolled(range(1, (visits or 1) + 1))


def parse_template(text: str) -> Template:
    """The graph as it is written, for any number of visits."""
    found = _parsed(text, timed=True)
    return Template.of(found) if isinstance(found, Sketch) else found


def _parsed(text: str, timed: bool) -> Sketch | Template:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    header = dot.HEADER.match(text)
    found = (
        dot.read_dot(text, header.end()) if header else _old_model_code(text) or _read(text, timed)
    )
    if not (found.vertices if isinstance(found, Sketch) else found.terms):
        raise GraphError("The graph is empty. Write it as in 'A -> M -> Y; A <-> Y'.")
    return found


def _read(text: str, timed: bool) -> Template:
    header = _HEADER.match(text)
    if header and header[1] != "dag":
        raise GraphError(f"This is a {header[1]!r}; only a 'dag' or a 'digraph' can be read.")
    reader = _Reader(text, header.end() if header else 0, bool(header), timed)
    reader.statements(braced=bool(header))
    while reader.peek()[0] == "end":
        reader.take()
    if reader.peek()[0] != "eof":
        reader.fail("text follows the end of the graph.")
    named = {term.variable for term in reader.template.terms}
    for name in reader.spaced:
        if all(word in named for word in name.split()):
            raise GraphError(
                f"{name!r} reads as one name, but its words are vertices too. Did you leave out "
                "a ; or an arrow? If it is one name, put it in double quotes."
            )
    return reader.template


def _old_model_code(text: str) -> Sketch | None:
    """dagitty's first format: a vertex and its status on each line, then lists of children."""
    head, _, tail = "\n".join(line.strip() for line in text.strip().split("\n")).partition("\n\n")
    lines = [_OLD_VERTEX.fullmatch(line) for line in head.split("\n")]
    if not tail or not all(lines) or re.search("->|<-", text):
        return None
    status = {unquote(line[1]): line[2] for line in lines if line}
    marked = {mark: [v for v in status if status[v] == mark] for mark in "UEO"}
    sketch = Sketch(dict.fromkeys(status), [], [], *marked.values())
    for line in tail.split("\n"):
        listed = [unquote(word) for word in line.split() if word[0] != "@"]
        for name in set(listed) - status.keys():
            raise GraphError(f"The dagitty model code has an edge at {name!r}, but no such vertex.")
        sketch.join(listed[:1], "->", listed[1:])
    return sketch


def _quote(name: str) -> str:
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name):
        return name
    return '"' + re.sub(r'(["\\])', r"\\\1", name) + '"'


def _edges(graph: MixedGraph) -> list[str]:
    def lines(pairs: list[tuple[str, ...]], arrow: str) -> list[str]:
        pairs.sort(key=lambda pair: [graph.position[v] for v in pair])
        return [arrow.join(map(_quote, pair)) for pair in pairs]

    arcs = [graph.ordered(edge) for edge in graph.bidirected]
    return lines(list(graph.directed), " -> ") + lines(arcs, " <-> ")


def write_plain(graph: MixedGraph) -> str:
    joined = {v for edges in (graph.directed, graph.bidirected) for edge in edges for v in edge}
    return "; ".join(_edges(graph) + [_quote(v) for v in graph.vertices if v not in joined])


def write_dagitty(graph: MixedGraph) -> str:
    return "\n".join(["dag {", *map(_quote, graph.vertices), *_edges(graph), "}"]) + "\n"
