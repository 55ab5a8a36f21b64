"""Graphviz's DOT language.

pydot is not used, as it rejects the node lists that Graphviz takes, and its time doubles with
each level of nested braces.
"""

import re
from dataclasses import dataclass, field
from typing import NoReturn

from pyroverma.errors import GraphError
from pyroverma.graph.sketch import HIDDEN_KEYS, MOST_NESTING, Sketch, arrow_of, pointer

_SKIP = r"(?:\s++|//[^\n]*+|\#[^\n]*+|/\*(?s:.*?)\*/)*+"
HEADER = re.compile(rf"{_SKIP}(?:strict\s+)?digraph\b[^{{;]*+\{{", re.I)
_TOKEN = re.compile(
    rf"""{_SKIP}(?:(?P<edge><->|->|<-|--)
        |(?P<quoted>"(?:[^"\\]|\\(?s:.))*+"|'[^'\n]*+')
        |(?P<word>-?[\w.\x80-\U0010ffff]++)
        |(?P<mark>[{{}}\[\];,:=+<])
        |(?P<eof>\Z))""",
    re.VERBOSE,
)
Attributes = dict[str, str]


@dataclass
class _Reader:
    text: str
    at: int
    sketch: Sketch = field(default_factory=Sketch)
    nodes: dict[str, Attributes] = field(default_factory=dict)
    subgraphs: dict[str, list[str]] = field(default_factory=dict)

    def fail(self, problem: str) -> NoReturn:
        raise pointer(self.text, self.at, problem, "DOT graph")

    def peek(self) -> tuple[str, str, int]:
        match = _TOKEN.match(self.text, self.at)
        if match is None:
            self.fail("a name with signs in it goes in double quotes.")
        return str(match.lastgroup), match[str(match.lastgroup)], match.end()

    def takes(self, *tokens: str) -> str | None:
        _, token, end = self.peek()
        if token.lower() not in tokens:
            return None
        self.at = end
        return token.lower()

    def name(self) -> str:
        kind, token, end = self.peek()
        if token == "<":
            return self.markup(end)
        if kind not in ("word", "quoted"):
            self.fail("a closing } is missing." if kind == "eof" else "expected a name.")
        self.at = end
        if kind == "word":
            return token
        pieces = [token]
        while self.takes("+"):
            kind, token, self.at = self.peek()
            if kind != "quoted":
                self.fail("+ joins two quoted strings.")
            pieces.append(token)
        return "".join(p[1:-1] for p in pieces).replace("\\\n", "").replace('\\"', '"')

    def markup(self, start: int) -> str:
        depth = 1
        for bracket in re.compile("[<>]").finditer(self.text, start):
            depth += 1 if bracket[0] == "<" else -1
            if not depth:
                self.at = bracket.end()
                return self.text[start : bracket.start()]
        self.fail("a closing > is missing.")

    def attributes(self) -> Attributes:
        found = {}
        while self.takes("["):
            while not self.takes("]"):
                key = self.name()
                found[key] = self.name() if self.takes("=") else "true"
                self.takes(",", ";")
        return found

    def block(self, inherited: dict[str, Attributes], depth: int) -> list[str]:
        """Statements up to the closing brace, under the defaults for nodes and edges."""
        if depth > MOST_NESTING:
            self.fail(f"braces are nested over {MOST_NESTING} deep, which is the limit.")
        defaults = {kind: dict(marks) for kind, marks in inherited.items()}
        seen: list[str] = []
        while not self.takes("}"):
            if kind := self.takes("node", "edge", "graph"):
                defaults[kind] |= self.attributes()
            elif not self.takes(";", ",") and not self.setting():
                seen += self.statement(defaults, depth)
        return list(dict.fromkeys(seen))

    def setting(self) -> bool:
        start = self.at
        if self.peek()[0] in ("word", "quoted"):
            self.name()
            if self.takes("="):
                self.name()
                return True
        self.at = start
        return False

    def statement(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        ends, arrows = [self.ends(defaults, depth)], []
        while arrow := self.takes("->", "<-", "<->", "--"):
            if arrow == "--":
                self.fail("-- has no direction. Write ->, or <-> for a hidden common cause.")
            arrows.append(arrow)
            ends.append(self.ends(defaults, depth))
        marks = self.attributes()
        for name in () if arrows else ends[0]:
            self.nodes[name] |= marks
        marks = defaults["edge"] | marks
        for left, arrow, right in zip(ends, arrows, ends[1:]):
            if "invis" in marks.get("style", ""):
                self.fail("an invisible edge may be a cause or only layout. Show it or remove it.")
            if arrow == "<-":
                left, arrow, right = right, "->", left
            if arrow == "->":
                arrow = arrow_of(marks, ", ".join(left), ", ".join(right))
            self.sketch.join(left, arrow, right)
        return [name for part in ends for name in part]

    def ends(self, defaults: dict[str, Attributes], depth: int) -> list[str]:
        if self.takes("subgraph") and self.peek()[1] != "{":
            members = self.subgraphs.setdefault(self.name(), [])
            members += self.block(defaults, depth + 1) if self.takes("{") else []
            return list(members)
        if self.takes("{"):
            return self.block(defaults, depth + 1)
        found: list[str] = []
        while not found or (self.takes(",") and self.peek()[0] in ("word", "quoted")):
            found.append(self.name())
            self.nodes.setdefault(found[-1], dict(defaults["node"]))
            while self.takes(":"):  # a port
                self.name()
        return found


def read_dot(text: str, start: int) -> Sketch:
    """`start` is just past the opening brace."""
    reader = _Reader(text, start)
    reader.block({"node": {}, "edge": {}, "graph": {}}, 1)
    reader.takes(";")
    if reader.peek()[0] != "eof":
        reader.fail("text follows the end of the graph.")
    for name, marks in reader.nodes.items():
        broken = re.search("dashed|dotted", marks.get("style", ""))
        if broken and not marks.keys() & {*HIDDEN_KEYS, "observed"}:
            raise GraphError(
                f"{name} is drawn {broken[0]}, which may mean that it is hidden. "
                "Add latent=true or latent=false to it."
            )
        reader.sketch.mark(name, marks)
    return reader.sketch
