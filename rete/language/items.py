"""The checked form of conditions, which `analysis` produces and `rete.planning` reads.

A scope is a list of items that must all hold. Items refer to values by column, not by name. A
column is a number that stands for one value of a match: a field of a pattern, the time tag of a
pattern's fact, or a computed value. For example, `Order.of(V.id, V.amount), V.amount > 60` is:

    Atom(cls=Order, fields={"id": 0, "amount": 1}, tag=2, writes=(0, 1, 2))
    Test(term=(">", ("column", 1), ("const", Constant(60))), reads={1})

In an item's expressions, each constant is wrapped in `Constant`, and each variable has become
("column", column) or ("fact", time tag column, field columns, class).

Invariants:

- Each column is written by one item, or is given by a query's caller.
- Columns that must be equal share a group in `Analysis.groups`. That is how a join is expressed.
- An item comes after the items that write the columns that it reads.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs

from rete.language.schema import is_any_fact, schema_of
from rete.language.terms import EQUALITIES, Constant, Term, walk

Column: TypeAlias = int


@attrs.define(eq=False, kw_only=True)
class Item:
    """One checked condition, or one step of a condition.

    Attributes:
        reads: The columns that must have values before the item can be applied.
        writes: The columns that the item gives values to.
        fallible: Whether the item may raise. If so, the conditions before it act as its guards.
        written: The condition as its author wrote it, for messages.
    """

    reads: frozenset[Column] = frozenset()
    writes: tuple[Column, ...] = ()
    fallible: bool = False
    written: Term = ()


class Choices(NamedTuple):
    """Expressions for frozensets, which together have at most `size` values."""

    sets: tuple[Term, ...]
    size: int


@attrs.define(eq=False, kw_only=True)
class Atom(Item):
    """A pattern.

    Attributes:
        cls: The class whose facts the pattern matches.
        fields: The column of each field.
        tag: The column of the time tag, which tells which fact matched and when it was inserted.
        constants: The fields that must equal a constant, with those constants.
        choices: The only values that a test allows, for each field that it limits so.
        mentioned: The fields that conditions use. A `modify` of one of them makes a match new.
        is_identified: Whether it matters which fact matched, because the fact is bound to a
            variable or is compared with the facts of another alternative.
        whole: Whether a condition receives the fact itself, which mentions every field.
        window: The microseconds that `within` gives, or None.
    """

    cls: type
    fields: dict[str, Column]
    tag: Column
    constants: list[tuple[str, Constant]] = attrs.Factory(list)
    choices: dict[str, Choices] = attrs.Factory(dict)
    mentioned: set[str] = attrs.Factory(set)
    is_identified: bool = False
    whole: bool = False
    window: int | None = None

    @property
    def fact(self) -> Term:
        return ("fact", self.tag, tuple(self.fields.values()), self.cls)

    def few_choices(self, given: Collection[str]) -> dict[str, Choices]:
        """The `choices` by which to ask on demand, when other patterns give some fields values.

        Each combination is a goal, and is one for each row of those patterns.
        """
        room = 16 if given else 100_000
        fixed = {*given, *(field for field, _ in self.constants)}
        found = {}
        for field, choices in sorted(self.choices.items(), key=lambda pair: pair[1].size):
            if field not in fixed and choices.size <= room:
                found[field], room = choices, min(room, 4096) // max(1, choices.size)
        return found

    def covers(self, cls: type) -> bool:
        """Tell whether this pattern can match facts of the class `cls`."""
        if is_any_fact(self.cls):
            return all(name in schema_of(cls).columns for name in self.fields)
        return issubclass(cls, self.cls)


@attrs.define(eq=False, kw_only=True)
class Group(Item):
    """Patterns written in one tuple, which are joined with each other before anything else."""

    units: list[Item]


@attrs.define(eq=False, kw_only=True)
class Test(Item):
    """An expression that must be true."""

    term: Term


@attrs.define(eq=False, kw_only=True)
class Bind(Item):
    """An expression whose value goes into the one column that the item writes."""

    term: Term


@attrs.define(eq=False, kw_only=True)
class Nested(Item):
    """An item that depends on the matches of an inner scope."""

    scope: Scope


class Absent(Nested):
    pass


class Exists(Nested):
    pass


@attrs.define(eq=False, kw_only=True)
class Aggregate(Nested):
    """Combines the `value` column of its scope's matches into the one column that it writes."""

    kind: str
    value: Column
    options: Constant | None = None  # The arguments of its accumulator, as a tuple.


@attrs.define(eq=False, kw_only=True)
class Either(Item):
    """Alternatives, each of which is a scope.

    The item writes a column for each variable that all alternatives bind, and then one column that
    identifies the facts that matched. `sources` has each alternative's terms for those variables.
    """

    alternatives: list[Scope]
    sources: list[list[Term]]

    @property
    def facts(self) -> Column:
        return self.writes[-1]


@attrs.define(eq=False)
class Scope:
    """Items that must all hold, ordered so that each follows its inputs and its guards.

    Attributes:
        items: The items, in that order.
        variables: The term of each variable that this scope binds.
        reads: The columns of enclosing scopes that this scope uses.
        slots: The facts that make up a match. Each is a pattern's "fact" term, or the column in
            which an `Either` has its set of facts.
    """

    items: list[Item]
    variables: Mapping[str, Term]
    reads: frozenset[Column]
    slots: list[Term]

    @property
    def fallible(self) -> bool:
        return any(item.fallible for item in self.items)

    @property
    def is_independent(self) -> bool:
        """Whether the scope can be evaluated alone, and then joined to its parent by equality."""
        return not self.fallible and not any(item.reads & self.reads for item in self.items)

    @property
    def identity(self) -> set[Column]:
        """The columns that tell one match from another."""
        return {c for term in (*self.slots, *self.variables.values()) for c in columns_in(term)}


@attrs.frozen(eq=False)
class Analysis:
    """The checked conditions of one rule, query or derivation.

    Attributes:
        scope: The outermost scope.
        groups: The group of each column. Columns of one group must be equal.
        names: The variable's name for each column that a variable takes its value from.
        given: The columns whose values a query's caller supplies.
        head: The columns that hold the fields of a derived fact.
        fact_variables: The variables whose values are whole facts.
        conditions: The conditions as they were written.
        results: The expressions of the head as they were written.
        kept: A plan that an engine has left for the next. See `rete.matching.kept_plans`.
    """

    scope: Scope
    groups: list[int]
    names: Mapping[Column, str]
    given: tuple[Column, ...]
    head: tuple[Column, ...]
    fact_variables: frozenset[str]
    conditions: tuple[Term, ...]
    results: tuple[Term, ...]
    kept: list[Any] = attrs.field(factory=list, init=False)
    has_windows: bool = attrs.field(init=False)

    @has_windows.default
    def _find_windows(self) -> bool:
        return any(atom.window is not None for atom, _ in atoms_in(self.scope.items))

    @property
    def value_names(self) -> list[str]:
        """The variables that are not whole facts. With its facts, their values identify a match."""
        return sorted(self.scope.variables.keys() - self.fact_variables)

    @property
    def fact_slots(self) -> dict[str, int]:
        """The variables that are the facts of patterns outside any either(), with their slots."""
        slots, variables = self.scope.slots, self.scope.variables.items()
        return {n: slots.index(t) for n, t in variables if n in self.fact_variables and t in slots}


def shown_names(variables: Iterable[str]) -> list[str]:
    """The variables that users see. Those for waits and the positions of `each` begin with "?"."""
    return [name for name in variables if name[0] != "?"]


def columns_in(term: Term) -> frozenset[Column]:
    columns: set[Column] = set()
    for part in walk(term):
        if part[0] == "column":
            columns.add(part[1])
        elif part[0] in ("fact", "reference"):
            columns.update((part[1], *part[2]))
    return frozenset(columns)


def substituted(term: Term, replacements: Mapping[Term, Term]) -> Term:
    """Replace parts of a term that calls no Python code."""
    if term in replacements or term[0] in ("column", "const"):
        return replacements.get(term, term)
    return (term[0], *(substituted(part, replacements) for part in term[1:]))


def is_plain(term: Term) -> bool:
    """Tell whether a term is a column or a hashable constant, which needs no computing."""
    return bool(term[0] == "column" or (term[0] == "const" and term[1].hashable))


def can_raise(term: Term) -> bool:
    """Tell whether a test might raise. Only equality and membership of plain terms cannot."""
    if term[0] in EQUALITIES:
        return not (is_plain(term[1]) and is_plain(term[2]))
    if term[0] == "in":
        fixed = term[2][0] == "const" and isinstance(term[2][1].value, frozenset)
        return not (fixed and is_plain(term[1]))
    return True


def calls_python(term: Term) -> bool:
    """Tell whether a term can run a user's code, and so may give another answer next time."""
    return any(part[0] in ("call", "attr", "fact") for part in walk(term))


def atoms_in(items: list[Item], negated: bool = False) -> Iterator[tuple[Atom, bool]]:
    """Yield each pattern at any depth, and whether it needs all its facts before it can be read.

    It does inside a negation or an aggregate, and if it has a window.
    """
    for item in items:
        if isinstance(item, Atom):
            yield item, negated or item.window is not None
        elif isinstance(item, Group):
            yield from atoms_in(list(item.units), negated)
        elif isinstance(item, Nested):
            yield from atoms_in(item.scope.items, negated or not isinstance(item, Exists))
        elif isinstance(item, Either):
            for alternative in item.alternatives:
                yield from atoms_in(alternative.items, negated)


def ungrouped(items: Iterable[Item]) -> list[Item]:
    """The items, with each `Group` replaced by its patterns."""
    return [
        each
        for item in items
        for each in (ungrouped(item.units) if isinstance(item, Group) else [item])
    ]
