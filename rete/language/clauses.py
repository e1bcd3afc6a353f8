"""Clauses, the units of a derivation: a head, and the conditions under which it holds.

`derive` and the Datalog compiler both make their clauses here. A clause can also tell whether it
has the shape of a closure or an equivalence, for which `rete.derivation` has faster methods.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import FunctionType
from typing import Any, Literal, NamedTuple, Protocol

import attrs

from rete.errors import Place, RuleError, show, suggestion
from rete.language.analysis import analyse
from rete.language.conditions import Pattern, payload_error
from rete.language.items import Analysis, Atom, atoms_in
from rete.language.schema import Schema, is_any_fact, schema_of
from rete.language.terms import Constant, Term


class Origin(Protocol):
    """The Datalog text that a clause came from, which lets an error point at a condition."""

    def place_of(self, condition: Term) -> Place: ...

    def text_of(self, condition: Term, known: Mapping[str, object]) -> str:
        """A condition in Datalog, with the `known` values in the place of their variables."""


class RowsInWords(Protocol):
    """A decision table, which explains a clause by its rows. `known` has the clause's variables."""

    def proof(self, known: Mapping[str, Any]) -> tuple[str, list[str]]:
        """The title of the row that has applied, and the tests that it made."""

    def obstacles(self, known: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
        """Why no row gives the `wanted` fields."""


class Ranking(NamedTuple):
    """Of the facts that differ only in the field at `cell`, which one holds."""

    cell: int
    verb: Literal["least", "greatest"]

    def text(self, cls: type) -> str:
        return f"{self.verb}({cls.__name__}, {schema_of(cls).columns[self.cell]!r})"


@attrs.frozen(eq=False, slots=False)
class Clause:
    """Derives a fact of the class `head` from each match, with the columns `analysis.head`.

    Attributes:
        is_inline: The head is a relation that Datalog text has declared `inline`.
        best: Set for `least` and `greatest`. Such a clause has no body, and derives nothing.
        table: Set for a decision table. The body is one pattern, and then the lookup of its row.
    """

    head: type
    analysis: Analysis
    origin: Origin | None = None
    is_inline: bool = False
    best: Ranking | None = None
    table: RowsInWords | None = None

    @cached_property
    def atoms(self) -> list[tuple[Atom, bool]]:
        return list(atoms_in(self.analysis.scope.items))

    def _plain_atoms(self, count: int) -> list[Atom] | None:
        """Return the body if it is exactly `count` patterns without constants, or else None."""
        items = self.analysis.scope.items
        atoms = [item for item in items if isinstance(item, Atom) and not item.constants]
        is_plain = len(atoms) == len(items) == count and not self.analysis.has_windows
        return atoms if is_plain else None

    def _ends(self, atom: Atom | None = None) -> tuple[int, ...]:
        """Return the group of each field of a pattern, or of the head if no pattern is given."""
        columns = self.analysis.head if atom is None else atom.fields.values()
        return tuple(self.analysis.groups[column] for column in columns)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the clause has the form R(y, x) :- R(x, y)."""
        atoms, head = self._plain_atoms(1), self._ends()
        if atoms is None or atoms[0].cls is not self.head or len(set(head)) != 2:
            return False
        return len(head) == 2 and self._ends(atoms[0]) == head[::-1]

    @cached_property
    def is_transitive(self) -> bool:
        """Whether the clause has the form R(x, z) :- R(x, y), R(y, z)."""
        step = self.linear_step()
        return step is not None and step.atom.cls is self.head and step.source == step.near

    def linear_step(self) -> LinearStep | None:
        """Return the step E if the clause extends R by one link, or else None.

        The two forms are R(x, z) :- E(x, y), R(y, z) and R(x, z) :- R(x, y), E(y, z).
        """
        atoms, head = self._plain_atoms(2), self._ends()
        if atoms is None or len(head) != 2 or head[0] == head[1]:
            return None
        for step, rest in (atoms, atoms[::-1]):
            own, ends = self._ends(rest), self._ends(step)
            for near in (0, 1) if rest.cls is self.head else ():
                x, goal, y = head[near], head[1 - near], own[near]
                if own[1 - near] == goal and y not in head and goal not in ends:
                    if x in ends and y in ends and len(set(ends)) == len(ends):
                        return LinearStep(step, ends.index(x), ends.index(y), near)
        return None


@attrs.frozen
class LinearStep:
    """The pattern by which a recursive clause extends its head's relation by one link.

    Attributes:
        atom: The pattern.
        source: The index of the pattern's field that appears in the head.
        destination: The index of the pattern's field that joins with the recursive pattern.
        near: The index, 0 or 1, of the head's field that `source` fills.
    """

    atom: Atom
    source: int
    destination: int
    near: int


def clause(head: Any, conditions: Sequence[Term], origin: Origin | None = None) -> Clause:
    """Check a head and its conditions, and return them as a clause."""
    if not isinstance(head, Pattern):
        raise RuleError(f"the head must be a pattern such as Cls.of(V.x), not {show(head)}.")
    _, cls, fields, name, *window = head._term
    if window:
        raise RuleError(f"the head {head!r} cannot have a window. Put within() on a condition.")
    if name is not None:
        raise RuleError(f"the head {head!r} cannot bind its fact.", name=name)
    if is_any_fact(cls):
        raise RuleError("the head must be a pattern on one class, not on Fact itself.")
    outputs = _head_terms(schema_of(cls), dict(fields))
    made = Clause(cls, analyse(conditions, head=outputs), origin)
    if any(is_any_fact(atom.cls) for atom, _ in made.atoms):
        raise RuleError("a derivation cannot match Fact itself. Name the classes, in either().")
    return made


def _head_terms(schema: Schema, given: dict[str, Term]) -> list[Term]:
    """Return an expression for each column of the derived fact.

    If the constructor or a default's factory could affect the values, the expressions build the
    fact and read its fields.
    """
    for name, field in schema.fields.items():
        if name not in given and field.is_required:
            fix = "Give it a default." if field.is_payload else "Give it in the head."
            raise RuleError(f"the head has no value for {schema.name}.{name}. {fix}", name=name)
        if name in given and not field.argument:
            raise RuleError(f"{schema.name}.{name} is set by its constructor.", name=name)
    if schema.is_plain and all(schema.fields[n].is_fixed for n in schema.columns if n not in given):
        return [given.get(n) or ("const", schema.fields[n].default) for n in schema.columns]

    def construct(*values: object) -> object:
        return schema.construct(dict(zip(given, values, strict=True)))

    construct.__name__ = schema.name
    vars(construct)["unconverted"] = {n: i for i, n in enumerate(given) if n in schema.unconverted}
    made = ("call", ("const", construct), *given.values())
    return [("attr", made, name) for name in schema.columns]


def as_given(term: Term) -> Term:
    """What a head was given for a field, if its constructor only checks that. Else the term."""
    if term[0] == "attr" and term[1][0] == "call" and term[1][1][0] == "const":
        function = term[1][1][1]
        function = function.value if isinstance(function, Constant) else function
        places = vars(function).get("unconverted", {}) if type(function) is FunctionType else {}
        if term[2] in places:
            given: Term = term[1][2 + places[term[2]]]
            return given
    return term


def closure_clauses(cls: type, verb: str, symmetric: bool) -> list[Clause]:
    """Return the clauses that make a class of pairs transitive, and if asked, symmetric."""
    columns = schema_of(cls).columns
    if len(columns) != 2:
        raise RuleError(
            f"{verb}() needs a class with exactly two fields, and {cls.__name__} has "
            f"{len(columns)}. Derive a class of pairs from it first."
        )
    x, y, z = ("var", "x"), ("var", "y"), ("var", "z")

    def pair(*ends: Term) -> Term:
        return ("pattern", cls, tuple(zip(columns, ends, strict=True)), None)

    clauses = [Clause(cls, analyse([pair(x, y), pair(y, z)], head=[x, z]))]
    return [*clauses, Clause(cls, analyse([pair(x, y)], head=[y, x]))] if symmetric else clauses


def best_clause(cls: type, field: object, verb: Literal["least", "greatest"]) -> Clause:
    """Return the clause under which only the best facts of a class hold."""
    schema = schema_of(cls)
    if is_any_fact(cls):
        raise RuleError(f"{verb}() needs one class, not Fact itself.")
    if not isinstance(field, str):
        raise RuleError(f"{verb}() takes the name of a field, not {show(field)}.")
    if field not in schema.fields:
        hint = suggestion(field, schema.columns)
        raise RuleError(f"{schema.name} has no field {field!r}. {hint}", name=field)
    if field not in schema.columns:
        raise payload_error(schema.name, field)
    return Clause(cls, analyse([]), best=Ranking(schema.columns.index(field), verb))
