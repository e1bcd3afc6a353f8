"""Resolves the variables of one alternative, between `alternatives` and `lowering`.

A variable inside an aggregate is the outer variable of that name, if the outer one has a value. The
exception is a variable that the aggregate both aggregates and binds, which hides the outer one.

If only the body of a `min` or `max` gives an outer variable its value, the variable is a *witness*:
it takes each value that it has where the extreme is reached. In

    cheapest(item, p) :- p = min c : { price(item, c) }.

`item` is a witness. It is bound by adding a copy of the aggregate's body to the rule, in effect
`price(item, c2), c2 = min c : { price(i, c) }`.

Afterwards every variable is grounded, which means that an atom or an equality gives it a value. An
aggregate's own variables have fresh names, such as `c'1`, that occur nowhere outside it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from rete.datalog.syntax import Mistake, SyntaxNode, equality, is_equality

SCOPES = ("aggregate", "some", "none")  # the kinds of node that have variables of their own


def grounded(literals: Sequence[SyntaxNode], known: Iterable[str]) -> set[str]:
    """The variables that are `known` or that the literals bind. Aggregates count as known."""
    bound = set(known)
    for literal in literals:
        if literal.kind == "atom":
            bound.update(part.value for part in literal.parts if part.kind == "variable")
    definitions = [
        (side.value, other.names(SCOPES))
        for literal in literals
        if is_equality(literal)
        for side, other in (literal.parts, literal.parts[::-1])
        if side.kind == "variable" and other.kind != "wildcard"
    ]
    while new := {name for name, needs in definitions if name not in bound and needs <= bound}:
        bound |= new
    return bound


def _aggregates(nodes: Iterable[SyntaxNode]) -> list[SyntaxNode]:
    return [part for node in nodes for part in node.walk(SCOPES) if part.kind == "aggregate"]


def _bound_inside(aggregate: SyntaxNode, known: Iterable[str] = ()) -> set[str]:
    return grounded(aggregate.parts[1].parts, known)


class Scoper:
    """Renames the local variables of aggregates, binds witnesses, and raises `Ungrounded`."""

    def __init__(self) -> None:
        self._numbers = count(1)

    def scope(
        self, results: Sequence[SyntaxNode], body: SyntaxNode, outer: frozenset[str] = frozenset()
    ) -> tuple[list[SyntaxNode], SyntaxNode]:
        """Resolve one body, and return the new `results` and the new body.

        `results` are evaluated for each match of `body`: a head, or what is aggregated. `outer` has
        the variables that enclosing scopes bind.
        """
        literals = [self._apart_from_result(each, body.parts, outer) for each in body.parts]
        used = set().union(*(node.names(SCOPES) for node in (*results, *literals)))
        bound = grounded(literals, outer)
        if used - bound:
            literals += self._witnesses(_aggregates([*results, *literals]), used - bound, bound)
            bound = grounded(literals, outer)
            literals = [_enclosed(literal, [*results, *literals], bound) for literal in literals]
        for node in (*literals, *results):
            for part in node.walk(SCOPES):
                if part.kind == "variable" and part.value not in bound:
                    raise Ungrounded(part)
        visible = frozenset(bound)
        return (
            [self._inside(result, visible) for result in results],
            body.having([self._inside(literal, visible) for literal in literals]),
        )

    def _apart_from_result(
        self, literal: SyntaxNode, body: Sequence[SyntaxNode], outer: frozenset[str]
    ) -> SyntaxNode:
        """In `x = max y : { a(x), y = x }`, the inner x is local if nothing else binds x."""
        for side, other in (literal.parts, literal.parts[::-1]) if is_equality(literal) else ():
            if (
                side.kind == "variable"
                and other.kind == "aggregate"
                and other.value in ("min", "max")
            ):
                if side.value in other.names() and side.value in _bound_inside(other):
                    if side.value not in grounded([x for x in body if x is not literal], outer):
                        return literal.having([side, other.renamed(self._fresh([side.value]))])
        return literal

    def _fresh(self, names: Iterable[str]) -> dict[str, str]:
        number = next(self._numbers)
        return {name: f"{name}'{number}" for name in names}

    def _own_names(self, aggregate: SyntaxNode, outer: Iterable[str]) -> set[str]:
        """The variables that are local to an aggregate, including those that hide outer ones."""
        aggregated = aggregate.parts[0].names()
        hiding = aggregated & _bound_inside(aggregate, set(outer) - aggregated)
        return aggregate.names().difference(outer) | hiding

    def _inside(self, node: SyntaxNode, visible: frozenset[str]) -> SyntaxNode:
        if node.kind == "aggregate":
            value, body = node.renamed(self._fresh(self._own_names(node, visible))).parts
            results, body = self.scope([value], body, visible)
            return node.having([*results, body])
        if node.kind in SCOPES:
            return node.having([self.scope([], part, visible)[1] for part in node.parts])
        return node.having([self._inside(part, visible) for part in node.parts])

    def _witnesses(
        self, aggregates: Sequence[SyntaxNode], wanted: set[str], bound: set[str]
    ) -> Iterator[SyntaxNode]:
        """Yield the literals that bind the witnesses among the `wanted` variables.

        They are a copy of the aggregate's body, and a test that the copy reaches the extreme.
        """
        for aggregate in aggregates:
            inside = _bound_inside(aggregate, bound)
            witnesses = wanted & inside
            if witnesses and aggregate.value in ("min", "max"):
                own = self._own_names(aggregate, bound)
                value, body = aggregate.renamed(self._fresh(own - witnesses)).parts
                yield from body.parts
                yield equality(value, aggregate.renamed(self._fresh(own)))
            yield from self._witnesses(_aggregates(aggregate.parts), wanted - inside, bound)


def _enclosed(literal: SyntaxNode, rule: Sequence[SyntaxNode], bound: set[str]) -> SyntaxNode:
    """Turn a negation into a `none` if its unbound variables begin with _ and occur only there.

    Such variables are then local to the negation, so `!edge(_x, _x)` means that no loop exists.
    """
    own = literal.names() - bound
    if literal.kind != "not" or not own or not all(name[0] == "_" for name in own):
        return literal
    if any(other is not literal and other.names() & own for other in rule):
        return literal
    return SyntaxNode(
        "none", None, [SyntaxNode("and", None, literal.parts, literal.span)], literal.span
    )


class Ungrounded(Mistake):
    """Nothing gives a variable a value. `compiler` catches this to find what must be inlined."""

    def __init__(self, variable: SyntaxNode) -> None:
        name = written_name(variable.value)
        super().__init__(
            f"the variable {name} is ungrounded: nothing gives it a value. Make it an argument of "
            f"an atom that is not negated, or write `{name} = ...`. Of the aggregates, only min "
            "and max let a variable out.",
            variable.span,
            name,
        )


def written_name(name: str) -> str:
    """A variable's name as the user wrote it, without the suffix that renaming adds."""
    return name.partition("'")[0]
