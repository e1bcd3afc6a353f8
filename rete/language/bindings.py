"""Finds what binds each variable of a scope."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs

from rete.language.expressions import WILDCARD
from rete.language.items import (
    Atom,
    Column,
)
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import Term, names_in, parts


class Columns:
    """Hands out columns, and keeps their groups as disjoint sets."""

    def __init__(self) -> None:
        self.parents: list[Column] = []
        self.names: dict[Column, str] = {}

    def new(self, equal_to: Column | None = None) -> Column:
        self.parents.append(len(self.parents) if equal_to is None else equal_to)
        return len(self.parents) - 1

    def group(self, column: Column) -> int:
        while self.parents[column] != column:
            column = self.parents[column]
        return column


@attrs.define(eq=False)
class Variable:
    term: Term  # where its value comes from
    position: int = -1  # of the condition that binds it
    fields: list[tuple[Atom, str]] = attrs.Factory(list)  # where this scope's patterns have it
    atoms: list[Atom] = attrs.Factory(list)  # the patterns whose fact it is
    is_given: bool = False


def _flatten(conditions: Iterable[Term]) -> Iterator[Term]:
    for condition in conditions:
        yield from _flatten(condition[1]) if condition[0] == "group" else [condition]


def bindable(conditions: Iterable[Term], by_equality: bool) -> list[str]:
    """The variables that these conditions could bind, in written order."""
    names: list[str] = []
    for condition in _flatten(conditions):
        if condition[0] == "pattern" or (by_equality and condition[0] == "=="):
            names += [part[1] for part in parts(condition) if part[0] == "var"]
        elif condition[0] == "either":
            first, *rest = (bindable(group[1], by_equality) for group in condition[1])
            names += [name for name in first if all(name in other for other in rest)]
    return [name for name in dict.fromkeys(names) if name != "_"]


class Bindings:
    """The variables of one scope. `exported` has those that an alternative binds for its either."""

    def __init__(
        self,
        columns: Columns,
        conditions: Sequence[Term],
        outer: Mapping[str, Variable],
        exported: Mapping[str, Variable] | None = None,
    ) -> None:
        self.columns = columns
        self.first_column = len(columns.parents)
        self.tree = conditions
        self.conditions = list(_flatten(conditions))
        self.outer = outer
        self.is_alternative = exported is not None
        self.exported = exported or {}
        self.local: dict[str, Variable] = {}
        self.atoms: dict[int, Atom] = {}
        self.binders: dict[int, dict[str, Variable]] = {}  # equalities and eithers, by position
        self.given_facts: list[Term] = []  # tests that a bound fact is the one given
        self.joined: set[Column] = set()  # outer columns that patterns here are joined with

    @property
    def visible(self) -> dict[str, Variable]:
        return {**self.outer, **self.local}

    def bind_variables(self, given: Sequence[str] = ()) -> list[Column]:
        for position, condition in enumerate(self.conditions):
            if condition[0] == "pattern":
                self._new_atom(position, condition)
        for position, condition in enumerate(self.conditions):
            if condition[0] == "pattern":
                self._bind_fields(position, condition)
            elif condition[0] == "either":
                names = [n for n in bindable([condition], by_equality=False) if n not in given]
                self._bind_new(position, [name for name in names if name not in self.visible])
        seeds = [self._bind_given(name) for name in given]
        while self._bind_next_equality():
            pass
        return seeds

    def _new_atom(self, position: int, pattern: Term) -> None:
        _, cls, written, name = pattern
        mentioned = [field for field, term in written if term != WILDCARD]
        names = [field for field, _ in written] if is_any_fact(cls) else schema_of(cls).columns
        fields = {field: self.columns.new() for field in names}
        tag = self.columns.new()
        writes = (*fields.values(), tag)
        atom = Atom(cls=cls, fields=fields, tag=tag, writes=writes, mentioned=set(mentioned))
        atom.is_identified = name is not None or self.is_alternative
        self.atoms[position] = atom
        if name is not None and name not in self.visible:
            self.local[name] = Variable(atom.fact, position, atoms=[atom])

    def _bind_fields(self, position: int, pattern: Term) -> None:
        atom = self.atoms[position]
        for field, term in pattern[2]:
            if term[0] != "var" or term == WILDCARD:
                continue
            name, column = term[1], atom.fields[field]
            if name not in self.visible:
                self.local[name] = Variable(("column", column), position)
                self.columns.names[column] = name
                if name in self.exported:
                    self.columns.parents[column] = self.exported[name].term[1]
            elif not self.visible[name].atoms:
                self.join(column, self.visible[name])
            if name in self.local and not self.local[name].atoms:
                self.local[name].fields.append((atom, field))

    def join(self, column: Column, variable: Variable) -> None:
        self.columns.parents[self.columns.group(column)] = self.columns.group(variable.term[1])
        if variable.term[1] < self.first_column:
            self.joined.add(variable.term[1])

    def _bind_new(self, position: int, names: Iterable[str]) -> None:
        for name in names:
            column = self.columns.new()
            self.columns.names[column] = name
            self.local[name] = Variable(("column", column), position)
            self.binders.setdefault(position, {})[name] = self.local[name]

    def _bind_given(self, name: str) -> Column:
        column = self.columns.new()
        variable = self.local.get(name)
        if variable is None:
            self.local[name] = Variable(("column", column), is_given=True)
            self.columns.names[column] = name
        elif variable.atoms:
            self.given_facts.append(("==", variable.term, ("column", column)))
        else:
            self.join(column, variable)
        return column

    def _bind_next_equality(self) -> bool:
        """Let the first `V.x == ...` that can be computed bind its variable."""
        unbound = set(bindable(self.conditions, by_equality=True)) - self.visible.keys()
        for position, condition in enumerate(self.conditions if unbound else ()):
            choices: list[tuple[list[str], set[str]]] = []
            if condition[0] == "==":
                for side, other in (condition[1:], condition[:0:-1]):
                    if side[0] == "var" and side[1] in unbound:
                        choices.append(([side[1]], set(names_in(other))))
            elif condition[0] == "either":
                names = [n for n in bindable([condition], by_equality=True) if n in unbound]
                choices.append((names, set(names_in(condition)).difference(names)))
            for names, needs in choices:
                if names and not needs & unbound:
                    self._bind_new(position, names)
                    return True
        return False
