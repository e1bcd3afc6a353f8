"""Multiplies a body out into alternatives, each a conjunction of literals, before `scopes`.

For example, `a(x), (b(x); !(c(x), x < 3))` has three alternatives:

    a(x), b(x)        a(x), !c(x)        a(x), x >= 3

Afterwards `not` stands only on an atom or a test, and no `or` or `truth` node is left. There are
two new kinds of literal, whose parts are alternatives: `some` holds if one of them has a match, and
`none` if none has.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, product

from rete.datalog.syntax import (
    MAX_ALTERNATIVES,
    MAX_LITERALS,
    Mistake,
    SyntaxNode,
    TextRule,
    equality,
)

_OPPOSITES = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
# Up to this many alternatives, each becomes its own clause. Beyond it, a disjunction that only
# tests bound variables stays whole, as a `some`.
_FEW = 16
_MAX_INLINING = 20


class Expander:
    """Expands the body of one rule.

    `macros` has the rules of the inline relations that cannot be derived on their own, because only
    a caller grounds their variables. Their bodies are substituted wherever they are used.
    """

    def __init__(self, macros: Mapping[str, Sequence[TextRule]]) -> None:
        self._macros = macros
        self._numbers = count(1)
        self._inlining: list[str] = []

    def alternatives(self, body: SyntaxNode, most: int = _FEW) -> list[SyntaxNode]:
        return [
            SyntaxNode("and", None, literals, body.span)
            for literals in self._expand(body, False, most)
        ]

    def _expand(self, node: SyntaxNode, negated: bool, most: int = _FEW) -> list[list[SyntaxNode]]:
        """The alternatives of a node or of its negation. `[]` is false, and `[[]]` is true."""
        if node.kind == "not":
            return self._expand(node.parts[0], not negated)
        if node.kind == "truth":
            return [[]] if node.value != negated else []
        if node.kind == ("and" if negated else "or"):
            return _checked([a for part in node.parts for a in self._expand(part, negated)], node)
        if node.kind in ("and", "or"):
            return self._multiply([self._expand(part, negated) for part in node.parts], node, most)
        node = self.inside(node)
        if node.kind == "atom" and node.value in self._macros:
            return self._inline(node, negated)
        if negated and node.kind == "comparison":
            return [[SyntaxNode(node.kind, _OPPOSITES[node.value], node.parts, node.span)]]
        return [[SyntaxNode("not", None, [node], node.span) if negated else node]]

    def _multiply(
        self, factors: list[list[list[SyntaxNode]]], node: SyntaxNode, most: int
    ) -> list[list[SyntaxNode]]:
        """The alternatives of a conjunction, given those of each of its parts."""
        if math.prod(map(len, factors)) > most:
            atoms = [a for each in factors if len(each) == 1 for a in each[0] if a.kind == "atom"]
            bound = {part.value for atom in atoms for part in atom.parts if part.kind == "variable"}
            factors = [
                [[_nested("some", each, node)]]
                if len(each) > 1 and _only_tests(each, bound)
                else each
                for each in factors
            ]
        if math.prod(map(len, factors)) > MAX_ALTERNATIVES:
            raise too_many(node)
        return _checked([[x for part in parts for x in part] for parts in product(*factors)], node)

    def inside(self, node: SyntaxNode) -> SyntaxNode:
        """Expand the aggregates inside a literal or an expression, each to just one alternative."""
        if node.kind != "aggregate":
            return node.having(map(self.inside, node.parts)) if node.depth > 2 else node
        value, body = node.parts
        alternatives = self.alternatives(body, most=1) or self.alternatives(_never(body))
        if len(alternatives) > 1:
            raise Mistake(
                "a disjunction inside an aggregate may only test variables that its atoms bind. "
                "Derive a relation from the disjunction, and aggregate that.",
                body.span,
            )
        return node.having([self.inside(value), alternatives[0]])

    def _inline(self, atom: SyntaxNode, negated: bool) -> list[list[SyntaxNode]]:
        if atom.value in self._inlining or len(self._inlining) > _MAX_INLINING:
            message = f"the inline relation {atom.value} rests on itself, or on too many others."
            raise Mistake(message, atom.span, atom.value)
        self._inlining.append(atom.value)
        alternatives = [a for body in self._bodies(atom) for a in self._expand(body, False)]
        self._inlining.pop()
        if not negated:
            return _checked(alternatives, atom)
        return [[_nested("none", _checked(alternatives, atom), atom)] if alternatives else []]

    def _bodies(self, atom: SyntaxNode) -> Iterator[SyntaxNode]:
        """Yield each rule of a macro with fresh variables, and its head equated to the atom."""
        for (head,), body in self._macros[atom.value]:
            whole = SyntaxNode("and", None, [head, *([body] if body else [])], atom.span)
            number = next(self._numbers)
            own, *rest = whole.renamed({name: f"{name}'i{number}" for name in whole.names()}).parts
            pairs = zip(own.parts, atom.parts, strict=False)
            passed = [equality(left, right) for left, right in pairs if right.kind != "wildcard"]
            yield whole.having([*passed, *rest])


def without_idle_parts(head: SyntaxNode, body: SyntaxNode) -> SyntaxNode:
    """Wrap in a `some` each join that no chain of shared variables ties to the head.

    In `p(x) :- a(x), b(y), c(y).` one match of `b(y), c(y)` is enough, and finding all of them
    would only derive each `p(x)` many times.
    """
    parts: list[tuple[set[str], list[SyntaxNode]]] = [(head.names(), [])]  # variables, and literals
    for literal in body.parts:
        names = literal.names()
        tied = [number for number, (own, _) in enumerate(parts) if own & names]
        if not tied:
            parts.append((names, [literal]))
            continue
        merged_names, merged = parts[tied[0]]
        for number in tied[1:]:
            merged_names |= parts[number][0]
            merged += parts[number][1]
        merged_names |= names
        merged.append(literal)
        parts = [part for number, part in enumerate(parts) if number not in tied[1:]]
    literals = parts[0][1]
    for _, own in parts[1:]:
        is_join = len(own) > 1 and any(literal.kind == "atom" for literal in own)
        literals += [_nested("some", [own], body)] if is_join else own
    return body.having(literals)


def too_many(node: SyntaxNode) -> Mistake:
    return Mistake(
        f"a rule may have at most {MAX_ALTERNATIVES:,} alternatives, once its disjunctions and "
        "heads are multiplied out. Derive a relation from one of the disjunctions.",
        node.span,
    )


def _checked(alternatives: list[list[SyntaxNode]], node: SyntaxNode) -> list[list[SyntaxNode]]:
    if len(alternatives) > MAX_ALTERNATIVES:
        raise too_many(node)
    if any(len(literals) > MAX_LITERALS for literals in alternatives):
        raise Mistake(f"a rule may have at most {MAX_LITERALS} literals. Split it.", node.span)
    return alternatives


def _nested(
    kind: str, alternatives: Sequence[Sequence[SyntaxNode]], node: SyntaxNode
) -> SyntaxNode:
    return SyntaxNode(
        kind, None, [SyntaxNode("and", None, a, node.span) for a in alternatives], node.span
    )


def _only_tests(alternatives: Sequence[Sequence[SyntaxNode]], bound: set[str]) -> bool:
    return all(literal.names() <= bound for literals in alternatives for literal in literals)


def _never(node: SyntaxNode) -> SyntaxNode:
    """The literal `0 = 1`, which stands in for an aggregate's body that has no alternatives."""
    return equality(
        SyntaxNode("constant", 0, (), node.span), SyntaxNode("constant", 1, (), node.span)
    )
