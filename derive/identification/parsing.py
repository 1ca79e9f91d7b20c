"""Read a graph from text: arrows between names, or dagitty's syntax."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple, NoReturn

from eifkit.derive.identification.mixed_graph import Edge
from eifkit.errors import EifkitError

MOST_CHARACTERS = 1_000_000
MOST_NODES = 300
#: Edges as written, so that groups which repeat the same edges cannot make a short text slow.
MOST_EDGES = 200_000
MOST_GROUP_DEPTH = 20

_WORD = r"[\w.]+"
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|\#[^\n]*)
    |(?P<arrow><->|->|<-)
    |(?P<undirected>--|@-[@>]?|-@)
    |(?P<name>-?\d[\d.]*(?:[eE]-?\d+)?(?![\w.])|{_WORD})
    |(?P<quoted>"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*')
    |(?P<mark>[\n;,=\[\]{{}}])
    |(?P<other>.)""",
    re.VERBOSE,
)
_HIDING = {"latent", "unobserved", "hidden"}
#: dagitty's marks for its own queries and its drawing, which say nothing about the causal structure.
_INERT_MARKS = {"exposure", "outcome", "adjusted", "source", "target", "pos", "bb", "label", "beta", "eps"}


@dataclass
class Drawing:
    """A graph as it was given, before any hidden node is projected out."""

    nodes: set[str] = field(default_factory=set)
    directed: set[Edge] = field(default_factory=set)
    bidirected: set[Edge] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)


class Token(NamedTuple):
    kind: str
    text: str
    start: int


def check_size(nodes: int) -> None:
    if nodes > MOST_NODES:
        raise EifkitError(
            f"The graph has over {MOST_NODES} nodes. Group columns that play one role in a block: "
            'variables=[Variable("X", columns=[...])].'
        )


def node_text(name: str) -> str:
    """A name as graph text."""
    return name if re.fullmatch(_WORD, name) else '"' + re.sub(r'(["\\])', r"\\\1", name) + '"'


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(node_text, sorted(names)))


def arrows(path: Iterable[str]) -> str:
    return " -> ".join(map(node_text, path))


def parse_graph(text: str) -> Drawing:
    return _Parser(text).graph()


def parse_path(text: str) -> tuple[str, ...]:
    return _Parser(text).path()


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise EifkitError(f"The graph's text has over {MOST_CHARACTERS:,} characters. Use blocks.")
        self.text, self.drawing, self.edges = text, Drawing(), 0
        self.matches = (match for match in _TOKEN.finditer(text) if match.lastgroup != "space")
        self.next = Token("start", "", 0)
        self.after_newline = False
        self.advance()

    def graph(self) -> Drawing:
        header = re.match(r"(?:\s|#[^\n]*+)*+(\w+)\s*+\{", self.text)
        if header and header[1] in ("pdag", "mag", "pag", "graph"):
            self.fail(f"a {header[1]} does not give the direction of every cause. Write one dag")
        if header and header[1] in ("dag", "digraph"):
            self.advance()
            self.term(0)
            self.accept(";")
        else:
            self.statements(0)
        if self.next.kind != "end":
            self.fail("expected the end of the graph")
        return self.drawing

    def path(self) -> tuple[str, ...]:
        names = [self.name()]
        while self.accept("->"):
            names.append(self.name())
        if self.next.kind != "end":
            self.fail('a path is names joined by ->, as in "A -> M -> Y"')
        return tuple(names)

    def statements(self, depth: int) -> set[str]:
        names: set[str] = set()
        while self.next.kind not in ("end", "}"):
            if self.accept(";") or (depth and self.accept(",")):
                continue
            names |= self.chain(depth)
            # Outside braces, `blood pressure -> Y` is far more likely one name than two statements.
            if not depth and not self.after_newline and self.next.kind not in (";", "end"):
                self.fail("expected an arrow or ';'. Quote a name with spaces, and write a group as {a b}")
        return names

    def chain(self, depth: int) -> set[str]:
        if self.next.kind == "name" and self.next.text == "bb":
            self.advance()
            if self.accept("="):
                self.name()
                return set()
            left = self.added("bb")
        else:
            left = self.term(depth)
        names = set(left)
        if self.attributes():
            self.drawing.hidden |= left
        while self.next.kind in ("->", "<-", "<->"):
            arrow = self.advance().kind
            right = self.term(depth)
            self.edges += len(left) * len(right)
            if not left or not right:
                self.fail("an arrow needs a node at each end")
            if self.edges > MOST_EDGES:
                self.fail(f"the text draws over {MOST_EDGES:,} edges")
            edges = self.drawing.bidirected if arrow == "<->" else self.drawing.directed
            edges.update(product(right, left) if arrow == "<-" else product(left, right))
            if self.attributes():
                self.fail("an edge cannot be latent. Mark the node on a line of its own, as in U [latent]")
            names |= right
            left = right
        return names

    def term(self, depth: int) -> set[str]:
        if not self.accept("{"):
            return self.added(self.name())
        if depth >= MOST_GROUP_DEPTH:
            self.fail(f"groups are nested over {MOST_GROUP_DEPTH} deep")
        names = self.statements(depth + 1)
        if not self.accept("}"):
            self.fail("expected '}'")
        return names

    def added(self, name: str) -> set[str]:
        self.drawing.nodes.add(name)
        check_size(len(self.drawing.nodes))
        return {name}

    def attributes(self) -> bool:
        """Read any attributes, and say whether they mark a node as hidden."""
        hidden = False
        if not self.accept("["):
            return False
        while not self.accept("]"):
            key = self.next.text
            if self.next.kind != "name":
                self.fail("expected an attribute or ']'")
            if key == "selected":
                self.fail("identification from a selected sample is not supported")
            if key not in _HIDING | _INERT_MARKS:
                self.fail(f"unknown attribute. The known ones are {listed(_HIDING | _INERT_MARKS)}")
            self.advance()
            if self.accept("="):
                if key in _HIDING:
                    self.fail(f"write [{key}] without a value")
                self.name()
            hidden |= key in _HIDING
            self.accept(",")
        return hidden

    def name(self) -> str:
        if self.next.kind not in ("name", "quoted"):
            self.fail("expected a name")
        token = self.advance()
        return token.text if token.kind == "name" else re.sub(r"""\\(["'\\])""", r"\1", token.text[1:-1])

    def accept(self, kind: str) -> bool:
        found = self.next.kind == kind
        if found:
            self.advance()
        return found

    def advance(self) -> Token:
        token, self.after_newline = self.next, False
        while (match := next(self.matches, None)) and match[0] == "\n":
            self.after_newline = True
        if match is None:
            self.next = Token("end", "", len(self.text))
            return token
        kind = match[0] if match.lastgroup in ("arrow", "mark") else str(match.lastgroup)
        self.next = Token(kind, match[0], match.start())
        if kind == "undirected":
            self.fail("an edge needs a direction: use ->, or <-> for a hidden common cause")
        if kind == "other":
            self.fail("the arrows are ->, <- and <->, and a name with other signs goes in a pair of quotes")
        return token

    def fail(self, reason: str) -> NoReturn:
        line = self.text.count("\n", 0, self.next.start) + 1
        place = "its end" if self.next.kind == "end" else repr(self.next.text[:40])
        raise EifkitError(f"Cannot read the text on line {line}, at {place}: {reason}.")
