"""Works out from a test which limits it puts on single columns, so that an index can be searched.

`b - a < 300` limits both of its columns. We solve it for each by undoing one operation at a time:

    b - a < 300    gives    b < 300 + a    and    a > b - 300

`abs(x) < c` gives the limits of `x < c` and `x > -c`, and an equality those of `<=` and `>=`. A
solved limit may be off by a rounding error, which `yieldindex.indexes.range_ends` allows for. The
test itself always has the last word.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from rete.language.items import calls_python, columns_in, is_plain
from rete.language.terms import ORDERINGS, Constant, Term, walk
from rete.network.compiler import compile_value
from rete.network.expressions import ExpressionBound
from rete.network.time_tags import FactDictionary
from yieldindex.indexes.range_ends import Bound

OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


class Solution(NamedTuple):
    """Says that `subject` is at most `limit` or, unless `is_upper`, at least `limit`.

    Attributes:
        size: For a limit that was solved for, the sum of the sizes of its parts.
        is_rounded: Solving has undone a multiplication or a division.
    """

    subject: Term
    is_upper: bool
    inclusive: bool
    limit: Term
    size: Term | None = None
    is_rounded: bool = False


def solutions(test: Term) -> list[Solution]:
    """The limits that a test implies: on each of its sides, and on the columns within those."""
    symbols = ["<=", ">="] if test[0] == "==" else [test[0]]
    if symbols[0] not in ORDERINGS or calls_python(test) or _is_plain_equality(test):
        return []
    found = [
        solution
        for symbol in symbols
        for side, other, sign in ((1, 2, "<"), (2, 1, ">"))
        if columns_in(test[side])
        for solution in _solved(Solution(test[side], sign in symbol, "=" in symbol, test[other]))
    ]
    return [each for each in found if not columns_in(each.subject) & columns_in(each.limit)]


def _is_plain_equality(test: Term) -> bool:
    """A hash table serves such a test better, whatever the values are."""
    return test[0] == "==" and is_plain(test[1]) and is_plain(test[2])


def _solved(known: Solution) -> Iterator[Solution]:
    """Yield a limit, if it is on a column or is as written, and the limits that follow from it."""
    term, limit = known.subject, known.limit
    if term[0] == "column" or known.size is None:
        yield known
    size = known.size or ("abs", limit)
    inner = known._replace(size=size)
    flipped = inner._replace(is_upper=not known.is_upper)
    if term[0] == "neg" or (term[0] == "abs" and known.is_upper):
        yield from _solved(flipped._replace(subject=term[1], limit=("neg", limit)))
        if term[0] == "abs":
            yield from _solved(inner._replace(subject=term[1]))
    for side in (1, 2) if term[0] in ("+", "-", "*", "/") else ():
        subject, other = term[side], term[3 - side]
        if term[0] in "+-":
            is_subtracted = term[0] == "-" and side == 2
            undone = ("-", other, limit) if is_subtracted else (_INVERSES[term[0]], limit, other)
            solution = (flipped if is_subtracted else inner)._replace(
                subject=subject, limit=undone, size=("+", size, ("abs", other))
            )
        elif (factor := _factor(other)) and (side == 1 or term[0] == "*"):
            solution = (inner if factor > 0 else flipped)._replace(
                subject=subject,
                limit=(_INVERSES[term[0]], limit, other),
                size=(_INVERSES[term[0]], size, ("const", Constant(abs(factor)))),
                is_rounded=True,
            )
        else:
            continue
        yield from _solved(solution)


_INVERSES = {"+": "-", "-": "+", "*": "/", "/": "*"}


def _factor(term: Term) -> float:
    """A constant of a size that can be multiplied and divided by without harm, or else 0."""
    is_number = term[0] == "const" and type(term[1].value) in (int, float)
    return term[1].value if is_number and 1e-30 < abs(term[1].value) < 1e30 else 0


def is_range(test: Term, column: int) -> bool:
    """Tell whether the limits on a column say all that the test says."""
    own = ("column", column)
    found = [each for each in solutions(test) if each.subject == own]
    # Each `abs` around the column doubles the limits, as an equality does.
    doublings = sum(part[0] == "abs" and column in columns_in(part) for part in walk(test))
    return list(walk(test)).count(own) == 1 and len(found) == 2 ** (doublings + (test[0] == "=="))


def compile_bounds(test: Term, dictionary: FactDictionary) -> list[Bound]:
    """The bounds for a test whose columns are registers."""
    bounds: list[Bound] = []
    for each in solutions(test):
        bound = ExpressionBound(
            compile_value(each.subject, dictionary),
            sorted(columns_in(each.subject)),
            each.is_upper,
            each.inclusive,
            compile_value(each.limit, dictionary),
            sorted(columns_in(each.limit)),
        )
        if each.size is not None:
            bound.mark_as_solved(compile_value(each.size, dictionary), each.is_rounded)
        bound.is_equality = test[0] == "=="
        bounds.append(bound)
    return bounds
