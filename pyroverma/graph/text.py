"""Graphs as text: our own `A -> B; A <-> C`, and dagitty's."""

import re
from dataclasses import dataclass, field
from typing import NoReturn

from pyroverma.errors import GraphError
from pyroverma.graph.admg import ADMG

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_WORD = r'(?:(?!->|--)[^\s;,{}\[\]<>"#=@→←↔])+'
_TOKEN = re.compile(
    rf"""(?P<skip>[^\S\n]+|\#[^\n]*)
        |(?P<end>[;\n])
        |(?P<edge><->|->|<-|→|←|↔)
        |(?P<setting>{_WORD}[ ]*=[ ]*(?:{_QUOTED}|{_WORD}))
        |(?P<attributes>\[(?:{_QUOTED}|[^\]"])*\])
        |(?P<quoted>{_QUOTED})
        |(?P<word>{_WORD})
        |(?P<mark>[{{}},])""",
    re.VERBOSE,
)
_DOT = re.compile(r"(?:\s|//[^\n]*|#[^\n]*|/\*.*?\*/)*(strict\s+)?digraph\b[^{;]*\{", re.S | re.I)
_HEADER = re.compile(rf"(?:\s|#[^\n]*)*(dag|pdag|mag|pag|graph)(?:\s+(?:{_QUOTED}|\w+))?\s*\{{")


@dataclass
class _Reader:
    """A cursor over tokens. In dagitty a space ends a name; in plain text it is part of one."""

    text: str
    at: int
    dagitty: bool
    vertices: dict[str, None] = field(default_factory=dict)
    spaced: list[str] = field(default_factory=list)
    latent: list[str] = field(default_factory=list)
    directed: list[tuple[str, str]] = field(default_factory=list)
    bidirected: list[tuple[str, str]] = field(default_factory=list)

    def fail(self, problem: str) -> NoReturn:
        start = self.text.rfind("\n", 0, self.at) + 1
        line = self.text[start:].split("\n", 1)[0]
        number, column = self.text.count("\n", 0, self.at) + 1, self.at - start
        raise GraphError(
            f"Cannot read the graph at line {number}, column {column + 1}: {problem}\n"
            f"  {line}\n  {' ' * column}^"
        )

    def peek(self) -> tuple[str, str]:
        while self.at < len(self.text):
            match = _TOKEN.match(self.text, self.at)
            if match is None:
                self.fail("edges are written ->, <- or <->, and unusual names go in double quotes.")
            if match.lastgroup != "skip" and not (self.dagitty and match.group() == "\n"):
                return str(match.lastgroup), match.group()
            self.at = match.end()
        return "eof", ""

    def take(self) -> str:
        token = self.peek()[1]
        self.at += len(token)
        return token

    def statements(self, braced: bool) -> list[str]:
        seen: list[str] = []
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
                seen += self.chain()

    def chain(self) -> list[str]:
        seen = left = self.operand()
        while self.peek()[0] == "edge":
            edge, right = self.take(), self.operand()
            pairs = [(a, b) for a in left for b in right]
            if edge in ("<->", "↔"):
                self.bidirected += pairs
            else:
                self.directed += pairs if edge in ("->", "→") else [(b, a) for a, b in pairs]
            seen, left = seen + right, right
        kind, token = self.peek()
        if not self.dagitty and kind not in ("end", "eof") and token not in (",", "}"):
            self.fail("expected an arrow, or a ; between statements.")
        if not self.dagitty and token == ",":
            # "A -> B, C" and "A, B -> C" may mean one edge or two; "A -> B, C -> D" is clear.
            arrow_follows = re.match(r",[^,;\n}]*(->|<-|→|←|↔)", self.text[self.at :])
            if bool(arrow_follows) != (len(seen) > len(left)):
                self.fail("write several ends of an arrow in braces, as in A -> {B, C}.")
        return seen

    def operand(self) -> list[str]:
        kind, token = self.peek()
        if token == "{":
            self.take()
            return self.statements(braced=True)
        if kind == "quoted":
            name = re.sub(r"\\(.)", r"\1", self.take()[1:-1], flags=re.S)
        elif kind == "word":
            name = self.take()
            while not self.dagitty and self.peek()[0] == "word":
                name += " " + self.take()
            self.spaced += [name] * (" " in name)
        else:
            self.fail("expected the name of a vertex.")
        self.vertices[name] = None
        if self.peek()[0] == "attributes":
            self.attributes(name)
        return [name]

    def attributes(self, name: str) -> None:
        bare = re.sub(rf"\w+\s*=\s*(?:{_QUOTED}|[^\s,;\]]+)", "", self.peek()[1])
        flags = set(re.findall(r"\w+", bare.lower()))
        if re.search(r'\b(latent|unobserved)\s*=\s*"?(true|1|yes)', self.peek()[1], re.I):
            flags.add("latent")
        if flags & {"selected", "s"}:
            self.fail(f"{name} is a selection vertex, and selection is not supported.")
        hidden = {"latent", "unobserved", "l", "u"}
        known = {"exposure", "outcome", "adjusted", "source", "target", "e", "o", "a"}
        if unknown := flags - hidden - known:
            self.fail(f"unknown attribute {min(unknown)!r}. A hidden vertex is marked [latent].")
        if flags & hidden:
            self.latent.append(name)
        self.take()


def parse(text: str) -> ADMG:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if _DOT.match(text):
        from pyroverma.graph.convert import from_dot

        return from_dot(text)
    header = _HEADER.match(text)
    if header and header[1] != "dag":
        raise GraphError(f"This is a {header[1]!r}; only a 'dag' or a 'digraph' can be read.")
    reader = _Reader(text, header.end() if header else 0, dagitty=bool(header))
    reader.statements(braced=bool(header))
    while reader.peek()[0] == "end":
        reader.take()
    if reader.peek()[0] != "eof":
        reader.fail("text follows the end of the graph.")
    if not reader.vertices:
        raise GraphError("The graph is empty. Write it as in 'A -> M -> Y; A <-> Y'.")
    for name in reader.spaced:
        if all(word in reader.vertices for word in name.split()):
            raise GraphError(
                f"{name!r} reads as one name, but its words are vertices too. Did you leave out "
                "a ; or an arrow? If it is one name, put it in double quotes."
            )
    return ADMG(reader.vertices, reader.directed, reader.bidirected).project(reader.latent)


def _quote(name: str) -> str:
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name):
        return name
    return '"' + re.sub(r'(["\\])', r"\\\1", name) + '"'


def _edges(graph: ADMG) -> list[str]:
    def lines(pairs: list[tuple[str, ...]], arrow: str) -> list[str]:
        pairs.sort(key=lambda pair: [graph.position[v] for v in pair])
        return [arrow.join(map(_quote, pair)) for pair in pairs]

    arcs = [graph.ordered(edge) for edge in graph.bidirected]
    return lines(list(graph.directed), " -> ") + lines(arcs, " <-> ")


def write_plain(graph: ADMG) -> str:
    joined = {v for edges in (graph.directed, graph.bidirected) for edge in edges for v in edge}
    return "; ".join(_edges(graph) + [_quote(v) for v in graph.vertices if v not in joined])


def write_dagitty(graph: ADMG) -> str:
    return "\n".join(["dag {", *map(_quote, graph.vertices), *_edges(graph), "}"]) + "\n"
