"""Replaces a clause's patterns on Datalog's `inline` relations by the bodies that derive them.

With `diff(a, b) :- n(a), n(b), a != b`, the clause `o(x) :- e(x, y), !diff(x, y)` becomes

    o(x) :- e(x, y), absent(n(x), n(y), x != y)

and the pairs of `diff` are never stored. A pattern inside an aggregate is left as it is, since the
body may have several matches for one fact. That pattern is answered on demand.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple

from rete.errors import RuleError
from rete.language.analysis import analyse
from rete.language.clauses import Clause
from rete.language.expressions import WILDCARD
from rete.language.items import Analysis
from rete.language.schema import schema_of
from rete.language.terms import NESTINGS, Term, names_in

_MOST_BODIES = 64  # For one clause, whose size could otherwise double at each level.


class Inlined(NamedTuple):
    """What to plan for a clause, and the classes that it no longer reads."""

    analysis: Analysis
    classes: tuple[type, ...] = ()


def inline(clause: Clause, clauses_of: Callable[[type], Sequence[Clause]]) -> Inlined:
    """`clauses_of` gives all the clauses of a class that may be inlined, and none for any other."""
    numbers, classes = count(), dict[type, None]()

    def expanded(conditions: Sequence[Term]) -> Iterator[Term]:
        for condition in conditions:
            if condition[0] in NESTINGS:
                yield (condition[0], tuple(expanded(condition[1])))
            elif condition[0] != "pattern" or condition[3] or not clauses_of(condition[1]):
                yield condition
            elif (number := next(numbers)) > _MOST_BODIES:
                yield condition
            else:
                classes[condition[1]] = None
                bodies = [_body(each, condition, number) for each in clauses_of(condition[1])]
                groups = tuple(("group", body) for body in bodies)
                yield from expanded(bodies[0] if len(bodies) == 1 else [("either", groups)])

    conditions = list(expanded(clause.analysis.conditions))
    try:
        analysis = analyse(conditions, head=clause.analysis.results) if classes else None
    except RuleError:  # The bodies need each other's variables, so they have to stay apart.
        analysis = None
    return Inlined(analysis, tuple(classes)) if analysis else Inlined(clause.analysis)


def _body(clause: Clause, pattern: Term, number: int) -> tuple[Term, ...]:
    """A clause's conditions with variables of their own, and its head equal to the pattern."""
    conditions, results = clause.analysis.conditions, clause.analysis.results
    names = {n: f"{n}'{number}" for c in conditions for n in names_in(c) if n != "_"}
    heads = dict(zip(schema_of(clause.head).columns, results, strict=True))
    renamed, equal = dict(names), []
    for field, given in pattern[2]:
        head = heads[field]
        if given == WILDCARD:
            continue
        if head[0] == given[0] == "var" and renamed[head[1]] == names[head[1]]:
            renamed[head[1]] = given[1]
        else:
            equal.append((head, given))
    return (
        *(_renamed(condition, renamed) for condition in conditions),
        *(("==", _renamed(head, renamed), given) for head, given in equal),
    )


def _renamed(term: Term, names: Mapping[str, str]) -> Term:
    kind = term[0]
    if kind == "const":
        return term
    if kind == "var":
        return (kind, names.get(term[1], term[1]))
    if kind == "pattern":
        return (kind, term[1], tuple((f, _renamed(t, names)) for f, t in term[2]), term[3])
    if kind in NESTINGS:
        return (kind, tuple(_renamed(part, names) for part in term[1]))
    if kind == "agg":
        return (kind, term[1], _renamed(term[2], names), _renamed(("group", term[3]), names)[1])
    if kind == "attr":
        return (kind, _renamed(term[1], names), term[2])
    return (kind, *(_renamed(part, names) for part in term[1:]))
