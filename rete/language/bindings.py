"""Decides where each variable of a scope gets its value. This is the first step of `analysis`.

Conditions may come in any order, so a variable's first use need not be the one that binds it. In

    V.total == V.price * 2, Offer.of(V.item, V.price), Stock.of(V.item)

`Offer` binds `item` and `price`, `Stock` joins on `item`, and the equality binds `total`. Patterns
bind first, in written order, together with each `either` whose alternatives all have the variable
in a pattern, and each aggregate's `by=`. Given values come next. Last come the equalities and
`each`, as soon as their inputs are known.

Invariants:

- A variable has exactly one source. Its other uses are joins or tests.
- A variable of an enclosing scope is never bound again, so an inner scope joins with it.
- Columns that must be equal are in one group of `Columns`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs

from rete.language.expressions import WILDCARD
from rete.language.items import (
    Atom,
    Column,
)
from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import NESTINGS, Term, aggregated, names_in, parts


class Columns:
    """Numbers the columns of an analysis, and groups the equal ones with union-find."""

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
    """What is known of one variable in a scope.

    Attributes:
        term: The column or the fact that the variable takes its value from.
        position: The index of the condition that binds the variable, or -1 if none does.
        fields: The fields of this scope's patterns in which the variable appears.
        atoms: The patterns whose whole fact is the variable's value.
        is_given: Whether the value comes only from a query's caller.
    """

    term: Term
    position: int = -1
    fields: list[tuple[Atom, str]] = attrs.Factory(list)
    atoms: list[Atom] = attrs.Factory(list)
    is_given: bool = False


def _flatten(conditions: Iterable[Term]) -> Iterator[Term]:
    for condition in conditions:
        yield from _flatten(condition[1]) if condition[0] == "group" else [condition]


def groupings(term: Term) -> list[Term]:
    """A condition for each aggregate with `by=` that belongs to a term's own scope.

    It is ("either", (conditions,), names), and has a match for each of the values that the
    aggregate's conditions give those variables. They then group it as any outer variables do.
    """
    if term[0] == "agg" and term[3][-1][0] == "by":
        return [("either", (("group", aggregated(term)),), tuple(names_in(term[3][-1])))]
    if term[0] in NESTINGS or term[0] in ("agg", "var", "const"):
        return []
    return [grouping for part in parts(term) for grouping in groupings(part)]


def is_grouping(condition: Term) -> bool:
    return condition[0] == "either" and len(condition) == 3


def bindable(conditions: Iterable[Term], by_equality: bool) -> list[str]:
    """List the variables that these conditions could bind, in written order.

    Patterns and `by=` always count. Equalities and `each` count only with `by_equality`.
    """
    names: list[str] = []
    for condition in _flatten(conditions):
        names += [name for grouping in groupings(condition) for name in grouping[2]]
        if condition[0] == "pattern" or (by_equality and condition[0] == "=="):
            names += [part[1] for part in parts(condition) if part[0] == "var"]
        elif condition[0] == "each_in" and by_equality:
            names += [part[1] for part in condition[1::2] if part[0] == "var"]
        elif is_grouping(condition):
            names += condition[2]
        elif condition[0] == "either":
            first, *rest = (bindable(group[1], by_equality) for group in condition[1])
            names += [name for name in first if all(name in other for other in rest)]
    return [name for name in dict.fromkeys(names) if name != "_"]


class Bindings:
    """The variables of one scope.

    Attributes:
        outer: The variables of the enclosing scopes.
        exported: If the scope is an alternative, the variables that it must bind for its `either`.
        local: The variables that this scope binds.
        atoms: The item of each pattern, by the pattern's position among the conditions.
        binders: The variables that each equality or `either` binds, by its position.
        given_facts: The tests that a fact bound to a variable equals the value given for it.
        joined: The columns of enclosing scopes that this scope's patterns are joined with.
    """

    def __init__(
        self,
        columns: Columns,
        conditions: Sequence[Term],
        outer: Mapping[str, Variable],
        exported: Mapping[str, Variable] | None = None,
        results: Sequence[Term] = (),
    ) -> None:
        """`results` are the expressions that are to be computed for each match."""
        self.columns = columns
        self.first_column = len(columns.parents)
        self.tree = conditions
        self.conditions = [each for c in _flatten(conditions) for each in (*groupings(c), c)]
        self.conditions += [grouping for term in results for grouping in groupings(term)]
        self.outer = outer
        self.is_alternative = exported is not None
        self.exported = exported or {}
        self.local: dict[str, Variable] = {}
        self.atoms: dict[int, Atom] = {}
        self.binders: dict[int, dict[str, Variable]] = {}
        self.given_facts: list[Term] = []
        self.joined: set[Column] = set()

    @property
    def visible(self) -> dict[str, Variable]:
        return {**self.outer, **self.local}

    def bind_variables(self, given: Sequence[str] = ()) -> list[Column]:
        """Find the source of every variable, and return the columns of the `given` ones."""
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
        _, cls, written, name, *window = pattern
        mentioned = [field for field, term in written if term != WILDCARD]
        names = [field for field, _ in written] if is_any_fact(cls) else schema_of(cls).columns
        fields = {field: self.columns.new() for field in names}
        tag = self.columns.new()
        writes = (*fields.values(), tag)
        atom = Atom(cls=cls, fields=fields, tag=tag, writes=writes, mentioned=set(mentioned))
        atom.is_identified = name is not None or self.is_alternative
        atom.window = window[0] if window else None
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
        """Let the first equality or `either` whose inputs are known bind its variables.

        Return False if there is no such condition left.
        """
        unbound = set(bindable(self.conditions, by_equality=True)) - self.visible.keys()
        for position, condition in enumerate(self.conditions if unbound else ()):
            choices: list[tuple[list[str], set[str]]] = []
            if condition[0] == "==":
                for side, other in (condition[1:], condition[:0:-1]):
                    if side[0] == "var" and side[1] in unbound:
                        choices.append(([side[1]], set(names_in(other))))
            elif condition[0] == "each_in":
                names = [n for n in bindable([condition], by_equality=True) if n in unbound]
                choices.append((names, set(names_in(condition[2]))))
            elif condition[0] == "either":
                names = [n for n in bindable([condition], by_equality=True) if n in unbound]
                choices.append((names, set(names_in(condition)).difference(names)))
            for names, needs in choices:
                if names and not needs & unbound:
                    self._bind_new(position, names)
                    return True
        return False
