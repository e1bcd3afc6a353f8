"""The syntax tree that `parser` builds and later stages rewrite, and the limits on its size."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

from rete.errors import Place, RuleError

# The start and end of a stretch of `SourceText.text`, as for a slice.
Span: TypeAlias = tuple[int, int]

# A search for directives matches these too, so that it passes over a directive inside one.
STRING_OR_COMMENT = r'"(?:\\.|[^"\\\n])*"|//.*|/\*(?s:.*?)(?:\*/|\Z)'

MAX_DEPTH = 100  # of brackets, and of operators inside each other
MAX_AGGREGATE_DEPTH = 10
MAX_TOKENS = 20_000  # in one rule or declaration
MAX_LITERALS = 500  # in one alternative of a rule
MAX_ALTERNATIVES = 1024  # of one rule, once its disjunctions and heads are multiplied out
MAX_DIGITS = 1000  # of one number


class SourceText:
    """A program's text with its line endings normalized, and the file name to show in errors.

    `functors` has the Python function for each of the user's functors, by name.
    """

    def __init__(self, text: str, file: str) -> None:
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self.file = file
        self.functors: Mapping[str, Callable[..., object]] = {}

    @cached_property
    def line_starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self.text.split("\n"))]

    def place(self, span: Span) -> Place:
        line = bisect_right(self.line_starts, span[0])
        start, end = self.line_starts[line - 1 : line + 1]
        text = self.text[start : end - 1]
        return Place(self.file, line, text, span[0] - start, span[1] - span[0])


class Mistake(Exception):
    """Something wrong with a span of the text. It reaches users as a `RuleError`."""

    def __init__(self, message: str, span: Span, name: str | None = None) -> None:
        self.message, self.span, self.name = message, span, name

    def located(self, source: SourceText) -> RuleError:
        return RuleError(self.message, name=self.name, place=source.place(self.span))


class SyntaxNode:
    """An expression or a literal.

    | kind | value | parts |
    | variable, constant | its name or value | |
    | unsigned | a number written with a u | |
    | wildcard | | |
    | call | an operator, functor or test; a user's functor begins with @ | its arguments |
    | cast | a type | an expression |
    | aggregate | count, sum, min, max or mean | what is aggregated, and a body |
    | atom | a relation | its arguments |
    | comparison | its operator | two expressions |
    | truth | True or False | |
    | not, and, or | | literals |

    `alternatives` adds the kinds `some` and `none`. Nodes are never changed, and they compare by
    identity, so later stages use them as keys for particular occurrences of an expression.
    """

    __slots__ = ("depth", "kind", "parts", "span", "value")

    def __init__(self, kind: str, value: Any, parts: Iterable[SyntaxNode], span: Span) -> None:
        self.kind = kind
        self.value = value
        self.parts = tuple(parts)
        self.span = span
        self.depth: int = 1 + max([part.depth for part in self.parts], default=0)

    def having(self, parts: Iterable[SyntaxNode]) -> SyntaxNode:
        """A copy of this node with other parts."""
        return SyntaxNode(self.kind, self.value, parts, self.span)

    def walk(self, closed: Sequence[str] = ()) -> Iterator[SyntaxNode]:
        """Yield this node and its descendants, without entering nodes of the `closed` kinds."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            if node.kind not in closed:
                waiting.extend(reversed(node.parts))

    def names(self, closed: Sequence[str] = ()) -> set[str]:
        """The names of the variables that `walk` finds."""
        return {node.value for node in self.walk(closed) if node.kind == "variable"}

    def renamed(self, names: Mapping[str, str]) -> SyntaxNode:
        """A deep copy, in which the variables in `names` have their new names."""
        if self.kind == "variable":
            return SyntaxNode(self.kind, names.get(self.value, self.value), (), self.span)
        return self.having([part.renamed(names) for part in self.parts])


def equality(left: SyntaxNode, right: SyntaxNode) -> SyntaxNode:
    return SyntaxNode("comparison", "=", (left, right), right.span)


def is_equality(literal: SyntaxNode) -> bool:
    return literal.kind == "comparison" and literal.value == "="


class Name(NamedTuple):
    text: str
    span: Span


class TypeDeclaration(NamedTuple):
    name: Name
    members: Sequence[Name]
    is_subtype: bool


class Declaration(NamedTuple):
    name: Name
    attributes: Sequence[tuple[Name, Name]]  # each with its type
    qualifiers: frozenset[str]


class Directive(NamedTuple):
    kind: str  # input, output or printsize
    name: Name
    options: Sequence[tuple[Name, str]]


class TextRule(NamedTuple):
    heads: Sequence[SyntaxNode]
    body: SyntaxNode | None  # a fact has none


class FunctorDeclaration(NamedTuple):
    name: Name
    parameters: Sequence[Name]  # their types
    result: Name


class Reference(NamedTuple):
    """A component's name with its type arguments or, where it is declared, its parameters."""

    name: Name
    arguments: Sequence[Name]


class Component(NamedTuple):
    head: Reference
    bases: Sequence[Reference]
    body: Sequence[Statement]


class Instance(NamedTuple):
    name: Name
    component: Reference


class Override(NamedTuple):
    name: Name


# What is left once the components have been instantiated.
Plain: TypeAlias = TypeDeclaration | Declaration | Directive | TextRule | FunctorDeclaration
Statement: TypeAlias = Plain | Component | Instance | Override
