"""Turns one alternative of a rule into a clause: the last stage of the compiler.

The body, and each aggregate, `some` or `none` inside it, goes through three steps:

- Flatten. A computed argument of a positive atom, an aggregate, a range and an operation that can
  fail each get a variable of their own. So `a(x / y)` becomes `a('1), '1 = x / y`.
- Order. `schedule` can then place each of these equalities separately, after its guards.
- Translate. Each literal becomes a term of `rete.language.terms`.

A generated name contains an apostrophe, so it cannot clash with a variable in the text.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count

from rete.datalog.functors import Functor, Ordinals, functor
from rete.datalog.kinds import Kinds
from rete.datalog.regexes import compiled
from rete.datalog.schedule import (
    AGGREGATES,
    CAN_FAIL,
    COMPUTES,
    MULTIPLIES,
    PLAIN,
    BodyLiteral,
    schedule,
)
from rete.datalog.scopes import SCOPES, grounded
from rete.datalog.spelling import Speller
from rete.datalog.syntax import SourceText, Span, SyntaxNode, equality, is_equality
from rete.datalog.vocabulary import Vocabulary
from rete.errors import Place
from rete.language.clauses import Clause, clause
from rete.language.conditions import Pattern
from rete.language.schema import schema_of
from rete.language.terms import DISTINCT, Term

_CAN_FAIL = frozenset("/ % ^ bshl bshr bshru to_number to_unsigned to_float".split())
_LEAVES = ("variable", "constant", "unsigned", "wildcard")
_TRUE: Term = ("==", ("const", 0), ("const", 0))


class TextOrigin:
    """Where each condition of a clause stands in the text, and how it is written."""

    def __init__(self, source: SourceText, head: Span) -> None:
        self._source = source
        self._head = head
        self.spans: dict[Term, Span] = {}

    def text_of(self, condition: Term, known: Mapping[str, object]) -> str:
        return Speller(self.spans, known).condition(condition)

    def place_of(self, condition: Term) -> Place:
        return self._source.place(self.spans.get(condition, self._head))


class Lowering:
    """Builds the clause for a head and a body that have been through `Expander` and `Scoper`."""

    def __init__(
        self,
        head: SyntaxNode,
        body: SyntaxNode,
        source: SourceText,
        vocabulary: Vocabulary,
        ordinals: Ordinals,
    ) -> None:
        self._head, self._body = head, body
        self._vocabulary = vocabulary
        self._ordinals = ordinals
        self._origin = TextOrigin(source, head.span)
        inferred = Kinds(head, body, vocabulary)
        self._kinds = inferred.__getitem__
        # Kinds are known for the original nodes, so this maps each rewritten node to its original.
        self._originals: dict[SyntaxNode, SyntaxNode] = {}
        self._numbers = count(1)

    def clause(self) -> Clause:
        values, conditions = self._scope(self._head.parts, self._body, frozenset())
        return clause(Pattern(self._pattern(self._head.value, values)), conditions, self._origin)

    def _kind(self, node: SyntaxNode) -> str:
        return self._kinds(self._originals.get(node, node))

    def _scope(
        self, results: Sequence[SyntaxNode], body: SyntaxNode, outer: frozenset[str]
    ) -> tuple[list[Term], tuple[Term, ...]]:
        """Lower one body, and return the terms of `results` and the conditions in order.

        `outer` has the variables that enclosing scopes bind. `named` collects the equalities that
        define generated variables, keyed by the expression's text so that repeats share one.
        """
        named: dict[str, SyntaxNode] = {}
        results = [self._simplify(result, named) for result in results]
        flat = [self._flat(literal, named) for literal in body.parts]
        literals = [*filter(None, flat), *named.values()]
        visible = frozenset(grounded(literals, outer))
        steps = [
            BodyLiteral(x, frozenset(x.names() & visible), self._risk(x), _text(x))
            for x in literals
        ]
        conditions = tuple(self._condition(literal, visible) for literal in schedule(steps, outer))
        return [self._value(result, visible) for result in results], conditions

    # Naming the parts of expressions, so that each can be put in its own place.

    def _flat(self, literal: SyntaxNode, named: dict[str, SyntaxNode]) -> SyntaxNode | None:
        """Simplify the arguments of a literal. Returns None if the literal is no longer needed."""
        if literal.kind in SCOPES:
            return literal
        if literal.kind == "not":
            [inner] = literal.parts
            return literal.having([inner.having([self._simplify(p, named) for p in inner.parts])])
        parts = [
            self._simplify(part, named, whole=literal.kind == "atom") for part in literal.parts
        ]
        if is_equality(literal):
            if any(part.kind == "wildcard" for part in parts):
                return None
            parts = self._without_alias(parts, named)
        return literal.having(parts) if parts or literal.kind == "atom" else None

    def _without_alias(
        self, sides: list[SyntaxNode], named: dict[str, SyntaxNode]
    ) -> list[SyntaxNode]:
        """Collapse `x = '1, '1 = f(y)` to `x = f(y)`, and return no sides if that was done."""
        for side, other in (sides, sides[::-1]):
            for text, definition in named.items():
                if definition.parts[0] is other and side.kind == "variable":
                    named[text] = equality(side, definition.parts[1])
                    return []
        return sides

    def _simplify(
        self, node: SyntaxNode, named: dict[str, SyntaxNode], whole: bool = False
    ) -> SyntaxNode:
        """Return an expression that cannot fail and has one value, moving other parts to `named`.

        With `whole`, the result is also a leaf, as the argument of a positive atom must be.
        """
        if node.kind in _LEAVES:
            return node
        if node.kind != "aggregate":
            simple = node.having([self._simplify(part, named) for part in node.parts])
            self._originals[simple], node = node, simple
        risk = self._own_risk(node)
        if risk == COMPUTES and not whole:
            return node
        # Two ranges with the same text vary independently, so they must not share a variable.
        number = next(self._numbers)
        text = f"{_text(node)} {self._kind(node)} {number if risk == MULTIPLIES else 0}"
        is_new = text not in named
        if is_new:
            name = SyntaxNode("variable", f"'{next(self._numbers)}", (), node.span)
            named[text] = equality(name, node)
        # `_without_alias` recognizes a definition's variable by identity. Later uses get a copy, so
        # that it never renames a variable that an earlier literal has used.
        name = named[text].parts[0] if is_new else named[text].parts[0].renamed({})
        self._originals[name] = self._originals.get(node, node)
        return name

    def _own_risk(self, node: SyntaxNode) -> int:
        """The risk of a node apart from its parts, on the scale in `schedule`."""
        if node.kind == "aggregate":
            return AGGREGATES
        if node.kind != "call":
            return COMPUTES if node.kind == "cast" else PLAIN
        if node.value == "range":
            return MULTIPLIES
        if node.value[0] == "@":
            return CAN_FAIL
        last = node.parts[-1]
        by_constant = (
            node.value in ("/", "%") and last.kind in ("constant", "unsigned") and last.value
        )
        return CAN_FAIL if node.value in _CAN_FAIL and not by_constant else COMPUTES

    def _risk(self, literal: SyntaxNode) -> int:
        return max(map(self._own_risk, literal.walk()))

    # Terms.

    def _condition(self, literal: SyntaxNode, visible: frozenset[str]) -> Term:
        is_negated = literal.kind == "not"
        node = literal.parts[0] if is_negated else literal
        term: Term
        if node.kind in SCOPES:
            groups = [
                ("group", self._scope([], part, visible)[1] or (_TRUE,)) for part in node.parts
            ]
            inside = groups[0][1] if len(groups) == 1 else (("either", tuple(groups)),)
            term = ("exists" if node.kind == "some" else "absent", inside)
        else:
            values = [self._value(part, visible) for part in node.parts]
            if node.kind == "comparison":
                term = ("==" if node.value == "=" else node.value, *values)
            elif node.kind == "call":
                if node.value == "match" and node.parts[0].kind == "constant":
                    compiled(node.parts[0].value)  # to warn of a wrong pattern at once
                term = _apply(functor(f"!{node.value}" if is_negated else node.value, ""), *values)
            else:
                term = self._pattern(node.value, values)
                self._origin.spans[term] = literal.span
                term = ("absent", (term,)) if is_negated else term
        self._origin.spans[term] = literal.span
        return term

    def _pattern(self, relation: str, values: Sequence[Term]) -> Term:
        cls = self._vocabulary.relations[relation].cls
        fields = zip(schema_of(cls).columns, values, strict=True)
        return ("pattern", cls, tuple(field for field in fields if field[1] != ("var", "_")), None)

    def _value(self, node: SyntaxNode, visible: frozenset[str]) -> Term:
        if node.kind in ("variable", "wildcard"):
            # The engine reserves these names, so a leading space makes them ordinary.
            is_reserved = node.value == "engine" or node.value[0] == "?"
            return ("var", f" {node.value}" if is_reserved else node.value)
        kind = self._kind(node)
        if node.kind in _LEAVES:
            return ("const", float(node.value) if kind == "float" else node.value)
        if node.kind == "aggregate":
            return self._aggregate(node, kind, visible)
        values = [self._value(part, visible) for part in node.parts]
        if node.kind == "cast" or node.value == "ord":
            if node.kind == "call" or self._kind(node.parts[0]) == "symbol" != kind:
                return _apply(self._ordinals.functor, *values)
            return (
                _apply(functor("to_unsigned", kind), *values) if kind == "unsigned" else values[0]
            )
        if node.value[0] == "@":
            return ("functor", ("const", self._vocabulary.functors[node.value].function), *values)
        if node.value in ("+", "-", "*", "neg") and kind != "unsigned":
            return (node.value, *values)
        term = _apply(functor(node.value, kind), *values)
        return ("each", term) if node.value == "range" else term

    def _aggregate(self, node: SyntaxNode, kind: str, visible: frozenset[str]) -> Term:
        [value], conditions = self._scope(node.parts[:1], node.parts[1], visible)
        name = DISTINCT + node.value if _ignores_wildcards(node.parts[1]) else node.value
        term = ("agg", name, value, conditions or (_TRUE,))
        if node.value == "sum" and kind in ("unsigned", "float"):
            return _apply(functor(f"to_{kind}", kind), term)
        return term


def _apply(function: Functor, *arguments: Term) -> Term:
    return ("functor", ("const", function), *arguments)


def _ignores_wildcards(body: SyntaxNode) -> bool:
    """Whether an aggregate ranges over the distinct values of its named variables.

    Soufflé does so if the body has several atoms, a repeated variable, an aggregate or a range.
    Over one plain atom it takes every fact, even those that differ only under a `_`.
    """
    atoms = [literal for literal in body.parts if literal.kind == "atom"]
    names = [node.value for atom in atoms for node in atom.walk() if node.kind == "variable"]
    nested = any(
        n.kind == "aggregate" or (n.kind, n.value) == ("call", "range") for n in body.walk()
    )
    return len(atoms) > 1 or nested or len(set(names)) < len(names)


def _text(node: SyntaxNode) -> str:
    """Spell a node without its position in the source, so that equal expressions get equal keys."""
    return f"{node.kind} {node.value!r}({', '.join(map(_text, node.parts))})"
