"""Rewrites a clause's conditions into others that derive the same facts.

`alternatives` splits a clause at each `either`, and opens each `exists`, for deriving on demand.

`inline` replaces patterns on Datalog's `inline` relations by the bodies that derive them. With
`diff(a, b) :- n(a), n(b), a != b`, the clause `o(x) :- e(x, y), !diff(x, y)` becomes

    o(x) :- e(x, y), absent(n(x), n(y), x != y)

and the pairs of `diff` are never stored. A pattern inside an aggregate is left as it is, since the
body may have several matches for one fact. That pattern is answered on demand.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count, product
from typing import NamedTuple
from weakref import WeakKeyDictionary

from rete.errors import RuleError
from rete.language.analysis import analyse
from rete.language.clauses import Clause
from rete.language.conditions import ByName
from rete.language.expressions import WILDCARD
from rete.language.items import Analysis
from rete.language.schema import schema_of
from rete.language.terms import NESTINGS, ORDERINGS, Term, flattened, names_in, walk

_MOST_BODIES = 64  # For one clause, whose size could otherwise double at each level.
_MOST_CHOICES = 16
_split: WeakKeyDictionary[Analysis, list[Analysis]] = WeakKeyDictionary()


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
            elif len(condition) > 4 or (number := next(numbers)) > _MOST_BODIES:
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


def alternatives(analysis: Analysis) -> list[Analysis]:
    """A body for each choice of alternatives, so that values can flow through each in its own way.

    As it stands, `Grant(g, d), either(u == g, Member(u, g))` gets u from g, and never g from u.
    """
    if analysis not in _split:
        constants = [p[1] for c in analysis.conditions for p in walk(c) if p[0] == "const"]
        _split[analysis] = []
        # A Python test gets its variables by name, so those must not be renamed.
        if not any(isinstance(constant, ByName) for constant in constants):
            with suppress(RuleError):
                bodies = _spread(analysis, "exists") or [analysis]
                _split[analysis] = _spread(bodies[0], "either") or _spread(analysis, "exists")
    return _split[analysis] or [analysis]


def _spread(analysis: Analysis, kind: str) -> list[Analysis]:
    """The bodies without conditions of one kind. There are none if that changes nothing."""
    conditions = list(flattened(analysis.conditions))
    choices = [
        _choices(c, f"'{kind}{n}", analysis) if c[0] == kind else [[c]]
        for n, c in enumerate(conditions)
    ]
    is_same = all(each[0] and each[0][0] is c for each, c in zip(choices, conditions, strict=True))
    if is_same or math.prod(map(len, choices)) > _MOST_CHOICES:
        return []
    bodies = [[c for each in chosen for c in each] for chosen in product(*choices)]
    return [analyse(body, head=analysis.results) for body in bodies]


def _choices(condition: Term, suffix: str, analysis: Analysis) -> list[Sequence[Term]]:
    """The ways to meet an `either` or an `exists`, with their variables kept apart from others."""
    own = {name for name in names_in(condition) if name not in analysis.scope.variables} - {"_"}
    inside = _renamed(condition, {name: name + suffix for name in own})[1]
    if condition[0] == "either":
        return [group[1] for group in inside]
    # Over an inequality, `exists` is quicker than a join.
    return [[condition] if any(part[0] in ORDERINGS for part in walk(condition)) else inside]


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
        fields = tuple((field, _renamed(value, names)) for field, value in term[2])
        return (kind, term[1], fields, names.get(term[3], term[3]), *term[4:])
    if kind in NESTINGS:
        return (kind, tuple(_renamed(part, names) for part in term[1]))
    if kind == "agg":
        conditions = _renamed(("group", term[3]), names)[1]
        return (kind, term[1], _renamed(term[2], names), conditions, *term[4:])
    if kind == "attr":
        return (kind, _renamed(term[1], names), term[2])
    return (kind, *(_renamed(part, names) for part in term[1:]))
