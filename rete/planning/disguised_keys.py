"""Finds join keys in tests that do not look like joins, so that they make no cross product.

Each function only narrows a join to the pairs that may pass the test, or may make it raise. The
test itself is still applied afterwards, in its place among the conditions.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from rete.language.expressions import is_tuple_display
from rete.language.items import Either, Item, Test, calls_python, columns_in
from rete.language.terms import ORDERINGS, Constant, Term
from rete.network.expressions import FAULTY
from rete.planning.builder import Builder
from rete.planning.join_builder import Draft, Needs, Partial


def alternatives_of(item: Item) -> list[list[Term]]:
    """For a `one_of` over expressions or an `either` of tests, the tests of each alternative."""
    found: list[list[Term]] = []
    if isinstance(item, Test) and item.term[0] == "in" and item.term[2][0] == "call":
        _, value, (_, function, *members) = item.term
        if function[0] == "const" and is_tuple_display(function[1].value):
            found = [[("==", value, member)] for member in members]
    elif isinstance(item, Either):
        for scope in item.alternatives:
            tests = [each for each in scope.items if isinstance(each, Test)]
            if len(tests) < len(scope.items):
                return []
            inner = alternatives_of(tests[0]) if len(tests) == 1 else []
            found += inner or [[test.term for test in tests]]
    return [] if any(calls_python(test) for tests in found for test in tests) else found


def join_by_alternatives(
    builder: Builder,
    draft: Draft,
    partial: Partial,
    alternatives: Sequence[Sequence[Term]],
    needs: Needs,
) -> Partial | None:
    """Join once for each alternative, with its tests as hints. None if one cannot search."""
    if not all(any(t[0] in {*ORDERINGS, "=="} for t in tests) for tests in alternatives):
        return None
    both = builder.draft(builder.close(draft, needs), partial)
    columns = builder.sketch(both, needs).columns
    return builder.union([builder.sketch(both, columns, t) for t in alternatives], both.leads)


def join_on_expression(
    builder: Builder, draft: Draft, partial: Partial, test: Term, needs: Needs
) -> Partial | None:
    """Join on a test `column == expression`, or `one_of(column, collection)`. None for any other.

    For `V.b == V.a + 1`, one side stores `V.a + 1` as a new column in the group of `V.b`. For a
    collection, it stores each element. A row on which the expression raises, or whose collection is
    no tuple or frozenset, gets the key `FAULTY`, and is paired with every row of the other side.
    """
    choices: list[tuple[Term, Term]] = []
    if test[0] == "==":
        choices = [(test[side], ("attempt", test[3 - side])) for side in (1, 2)]
    elif test[0] == "in" and test[2][0] == "column":
        choices = [(test[1], ("each", ("elements", test[2])))]
    drafts = (draft, builder.draft(partial))
    for keyed, other in (drafts, drafts[::-1]):
        for column, expression in choices:
            is_key = column[0] == "column" and column[1] in other.stored
            if is_key and builder.groups[column[1]] in builder.groups.of(keyed.stored):
                continue  # The two sides are joined on this column already.
            if is_key and frozenset() < columns_in(expression) <= set(keyed.stored):
                key = builder.groups.new(column[1])
                keyed.bind(key, expression)
                left, right = builder.close(keyed, needs.plus([key])), builder.close(other, needs)
                faulty = attrs.evolve(
                    left,
                    columns=tuple(None if c == key else c for c in left.columns),
                    constants=((left.columns.index(key), Constant(FAULTY)),),
                )
                crossed = builder.sketch(builder.draft(faulty, right), needs)
                joined = builder.sketch(builder.draft(left, right), crossed.columns)
                return builder.union([joined, crossed], left.leads or right.leads)
    return None
