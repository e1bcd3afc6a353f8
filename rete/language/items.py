"""Checked conditions: the items of a scope, with columns in place of variables.

A column is a number that stands for one value of a match: one field of one pattern, or one
computed value. Columns that must be equal share a group. In an item's expressions, variables
have become ("column", column) or ("fact", token column, field columns, class), and constants
are wrapped in `Constant`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import attrs

from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import EQUALITIES, Constant, Term, walk

Column: TypeAlias = int


@attrs.define(eq=False, kw_only=True)
class Item:
    reads: frozenset[Column] = frozenset()  # needed before it can be applied
    writes: tuple[Column, ...] = ()
    fallible: bool = False  # may raise, so must wait for every condition written before it
    written: Term = ()  # the condition as its author wrote it


@attrs.define(eq=False, kw_only=True)
class Atom(Item):
    """A pattern. Its `tag` tells which fact it matched, and when that was inserted."""

    cls: type
    fields: dict[str, Column]
    tag: Column
    constants: list[tuple[str, Constant]] = attrs.Factory(list)
    mentioned: set[str] = attrs.Factory(set)
    is_identified: bool = False  # bound to a variable, or compared with another alternative's
    whole: bool = False  # the fact itself is handed to a condition, which mentions every field

    @property
    def fact(self) -> Term:
        return ("fact", self.tag, tuple(self.fields.values()), self.cls)

    def covers(self, cls: type) -> bool:
        if is_any_fact(self.cls):
            return all(name in schema_of(cls).columns for name in self.fields)
        return issubclass(cls, self.cls)


@attrs.define(eq=False, kw_only=True)
class Group(Item):
    """Patterns to be joined with each other before anything else."""

    units: list[Item]


@attrs.define(eq=False, kw_only=True)
class Test(Item):
    term: Term


@attrs.define(eq=False, kw_only=True)
class Bind(Item):
    """Computes its one written column."""

    term: Term


@attrs.define(eq=False, kw_only=True)
class Nested(Item):
    scope: Scope


class Absent(Nested):
    pass


class Exists(Nested):
    pass


@attrs.define(eq=False, kw_only=True)
class Aggregate(Nested):
    """Computes its one written column from the `value` of each match of its scope."""

    kind: str
    value: Column


@attrs.define(eq=False, kw_only=True)
class Either(Item):
    """Writes a column for each variable that all alternatives bind, and last, for their facts."""

    alternatives: list[Scope]
    sources: list[list[Term]]  # for each alternative, what it gives to those variables

    @property
    def facts(self) -> Column:
        return self.writes[-1]


@attrs.define(eq=False)
class Scope:
    """A conjunction, in an order in which each item has its columns and its guards."""

    items: list[Item]
    variables: Mapping[str, Term]  # those bound here
    reads: frozenset[Column]  # the columns of enclosing scopes that it uses
    slots: list[Term]  # the facts of a match, each a "fact" or a column that has a set of them

    @property
    def fallible(self) -> bool:
        return any(item.fallible for item in self.items)

    @property
    def is_independent(self) -> bool:
        """Can it be evaluated on its own, and then joined by equality?"""
        return not self.fallible and not any(item.reads & self.reads for item in self.items)

    @property
    def identity(self) -> set[Column]:
        """The columns that tell one match from another."""
        return {c for term in (*self.slots, *self.variables.values()) for c in columns_in(term)}


@attrs.frozen(eq=False)
class Analysis:
    """The checked conditions of one rule, query or derivation."""

    scope: Scope
    groups: list[int]  # by column
    names: Mapping[Column, str]  # of the columns that variables take their values from
    given: tuple[Column, ...]
    head: tuple[Column, ...]
    fact_variables: frozenset[str]
    conditions: tuple[Term, ...]  # as written, like the next
    results: tuple[Term, ...]

    @property
    def value_names(self) -> list[str]:
        """The variables that are in a match's identity."""
        return [name for name in self.scope.variables if name not in self.fact_variables]

    @property
    def fact_slots(self) -> dict[str, int]:
        """The variables that are the facts of patterns outside any either(), with their slots."""
        slots, variables = self.scope.slots, self.scope.variables.items()
        return {n: slots.index(t) for n, t in variables if n in self.fact_variables and t in slots}


def columns_in(term: Term) -> frozenset[Column]:
    columns: set[Column] = set()
    for part in walk(term):
        if part[0] == "column":
            columns.add(part[1])
        elif part[0] in ("fact", "reference"):
            columns.update((part[1], *part[2]))
    return frozenset(columns)


def is_plain(term: Term) -> bool:
    return bool(term[0] == "column" or (term[0] == "const" and term[1].hashable))


def can_raise(term: Term) -> bool:
    if term[0] in EQUALITIES:
        return not (is_plain(term[1]) and is_plain(term[2]))
    if term[0] == "in":
        fixed = term[2][0] == "const" and isinstance(term[2][1].value, frozenset)
        return not (fixed and is_plain(term[1]))
    return True


def calls_python(term: Term) -> bool:
    """Might it answer differently when asked again?"""
    return any(part[0] in ("call", "attr", "fact") for part in walk(term))


def atoms_in(items: list[Item], negated: bool = False) -> Iterator[tuple[Atom, bool]]:
    """Every pattern at any depth, and whether it is inside a negation or an aggregate."""
    for item in items:
        if isinstance(item, Atom):
            yield item, negated
        elif isinstance(item, Group):
            yield from atoms_in(list(item.units), negated)
        elif isinstance(item, Nested):
            yield from atoms_in(item.scope.items, negated or not isinstance(item, Exists))
        elif isinstance(item, Either):
            for alternative in item.alternatives:
                yield from atoms_in(alternative.items, negated)
