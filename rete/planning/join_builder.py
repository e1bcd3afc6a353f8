"""A join being put together, and how it becomes a body."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import attrs

from rete.language.items import Column, calls_python, columns_in, is_plain
from rete.language.terms import EQUALITIES, Constant, Term
from rete.network.body import Body, BodySpec
from rete.network.nodes import Memory


class Groups:
    """The groups of an analysis, with room for the planner's own columns."""

    def __init__(self, groups: Iterable[int] = ()) -> None:
        self._groups = list(groups)

    def __getitem__(self, column: Column) -> int:
        return self._groups[column]

    def new(self, equal_to: Column | None = None) -> Column:
        column = len(self._groups)
        self._groups.append(column if equal_to is None else self._groups[equal_to])
        return column

    def of(self, columns: Iterable[Column]) -> frozenset[int]:
        return frozenset([self._groups[column] for column in columns])

    def is_alone(self, column: Column) -> bool:
        return self._groups.count(self._groups[column]) == 1


class Needs(NamedTuple):
    """What must be kept: these columns, and any one column of each of these groups."""

    columns: frozenset[Column] = frozenset()
    groups: frozenset[int] = frozenset()

    def plus(self, columns: Iterable[Column] = (), groups: Iterable[int] = ()) -> Needs:
        return Needs(self.columns.union(columns), self.groups.union(groups))


@attrs.frozen
class Partial:
    """A memory as an input of a join. It has the partial matches of some conditions."""

    memory: Memory
    columns: tuple[Column | None, ...]
    constants: tuple[tuple[int, Constant], ...] = ()  # what its cells must still be tested for
    is_raw: bool = False  # columns of one group are not yet known to be equal
    leads: bool = False  # it comes from a given value or from recursion, so joins start from it

    @property
    def named(self) -> list[Column]:
        return [column for column in self.columns if column is not None]


class Sketch(NamedTuple):
    """A body, with what its positions mean to one rule."""

    body: Body
    columns: tuple[Column, ...]
    fault_columns: tuple[Column, ...]
    written: tuple[Term, ...]  # the condition behind each check
    registers: Mapping[Column, int]


@attrs.define
class Draft:
    """Inputs, then the negations and filters on them, then the checks in order."""

    groups: Groups
    inputs: list[Partial] = attrs.Factory(list)
    negated: list[Partial] = attrs.Factory(list)
    filters: list[Term] = attrs.Factory(list)
    checks: list[tuple[Term, Term]] = attrs.Factory(list)  # a test or ("bind", column, term)
    aliases: dict[Column, Term] = attrs.Factory(dict)  # columns that are others, or constants

    @property
    def stored(self) -> list[Column]:
        return list(dict.fromkeys(c for partial in self.inputs for c in partial.named))

    @property
    def computed(self) -> list[Column]:
        return [check[1] for check, _ in self.checks if check[0] == "bind"] + list(self.aliases)

    @property
    def available(self) -> list[Column]:
        return self.stored + self.computed

    @property
    def leads(self) -> bool:
        return any(partial.leads for partial in self.inputs)

    @property
    def retracts_by_key(self) -> bool:
        return any(calls_python(check) for check, _ in self.checks)

    @property
    def only_input(self) -> Partial | None:
        """The one input, if nothing at all is done to it."""
        if len(self.inputs) != 1 or self.negated or self.filters or self.checks or self.aliases:
            return None
        [partial] = self.inputs
        repeats = partial.is_raw and len(self.groups.of(partial.named)) < len(partial.named)
        return None if partial.constants or repeats else partial

    def bind(self, column: Column, term: Term, written: Term = ()) -> None:
        if is_plain(term):
            self.aliases[column] = self.aliases.get(term[1], term) if term[0] == "column" else term
        else:
            self.checks.append((("bind", column, term), written))

    def sketch(
        self,
        wanted: Needs | Sequence[Column],
        hints: Sequence[Term] = (),
        context: Iterable[Column] = (),
    ) -> Sketch:
        """The body that outputs what is needed, or exactly some columns if it does not recall.

        `hints` are later tests to apply early. Faults keep the columns in `context`.
        """
        registers = _Registers(self)
        columns = registers.kept(wanted) if isinstance(wanted, Needs) else list(wanted)
        reads = [
            columns_in(term) for term in (*(c for c, _ in self.checks), *self.aliases.values())
        ]
        involved = set(context).union(columns, *reads)
        fault_columns = [c for c in registers.in_order(self.stored) if c in involved]
        if self.retracts_by_key:
            columns = fault_columns + [c for c in columns if c not in fault_columns]
        filters = [registers.place(term) for term in (*self.filters, *hints, *self._early_checks())]
        checks = [registers.place(term) for term, _ in self.checks]
        leaders = [n for n, partial in enumerate(registers.inputs) if partial.leads]
        spec = BodySpec(
            input_count=len(self.inputs),
            negated_count=len(self.negated),
            constants=tuple(registers.constants),
            equal=registers.equal,
            filters=tuple(
                sorted(dict.fromkeys(filters), key=lambda f: (sorted(columns_in(f)), f[0]))
            ),
            checks=tuple(checks),
            outputs=tuple(registers.of[column] for column in columns),
            fault_outputs=tuple(registers.of[c] for c in fault_columns) if checks else None,
            retracts_by_key=self.retracts_by_key,
            lead=leaders[0] if leaders else None,
        )
        body = Body(spec, tuple(partial.memory for partial in registers.inputs + self.negated))
        written = tuple(written for _, written in self.checks)
        return Sketch(body, tuple(columns), tuple(fault_columns), written, registers.of)

    def _early_checks(self) -> list[Term]:
        """The tests among the checks that can spare a search, or narrow one."""
        if len(self.inputs) < 2:
            return []
        sides = [set(partial.named) for partial in self.inputs]
        early = []
        for number, (check, _) in enumerate(self.checks):
            reads = columns_in(check)
            if check[0] != "bind" and not calls_python(check) and reads <= set(self.stored):
                if number or len(sides) > 2 or any(reads <= side for side in sides):
                    early.append(check)
        return early


class _Registers:
    """Lays out a draft in an order that does not depend on how it was written."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        order = sorted(range(len(draft.inputs)), key=lambda n: draft.inputs[n].memory.node.serial)
        self.inputs = [draft.inputs[number] for number in order]
        bases = [0]
        for partial in self.inputs + draft.negated:
            bases.append(bases[-1] + len(partial.columns))

        self.of: dict[Column, int] = {}
        for number, partial in enumerate(draft.inputs):
            for cell, column in enumerate(partial.columns, bases[order.index(number)]):
                if column is not None:
                    self.of.setdefault(column, cell)

        self._first_constant = bases[-1]
        self.constants: list[Constant] = []
        self.equal = self._equalities(bases)
        self._compared: dict[Constant, int] = {}
        for test in (*draft.filters, *(check for check, _ in draft.checks)):
            if test[0] in EQUALITIES and is_plain(test[1]) and is_plain(test[2]):
                for side in test[1:]:
                    if side[0] == "const":
                        self._compared[side[1]] = self._constant(side[1])
        for column, term in draft.aliases.items():
            if term[0] == "const":
                self.of[column] = self._constant(term[1])
        bound = [check[1] for check, _ in draft.checks if check[0] == "bind"]
        for register, column in enumerate(bound, self._first_constant + len(self.constants)):
            self.of[column] = register
        for column, term in draft.aliases.items():
            if term[0] == "column":
                self.of[column] = self.of[term[1]]

    def _constant(self, constant: Constant) -> int:
        self.constants.append(constant)
        return self._first_constant + len(self.constants) - 1

    def _equalities(self, bases: Sequence[int]) -> tuple[tuple[int, ...], ...]:
        groups = self._draft.groups
        members: dict[object, list[int]] = {}
        for number, partial in enumerate(self.inputs + self._draft.negated):
            names = [(number, n) if c is None else groups[c] for n, c in enumerate(partial.columns)]
            for cell, name in enumerate(names):
                if partial.is_raw or number >= len(self.inputs) or name not in names[:cell]:
                    members.setdefault(name, []).append(bases[number] + cell)
            for cell, constant in sorted(partial.constants, key=lambda pair: pair[0]):
                members[names[cell]].append(self._constant(constant))
        return tuple(tuple(sorted(cells)) for cells in members.values() if len(cells) > 1)

    def in_order(self, columns: Iterable[Column]) -> list[Column]:
        return sorted(columns, key=self.of.__getitem__)

    def kept(self, needs: Needs) -> list[Column]:
        groups = self._draft.groups
        kept = [column for column in self.of if column in needs.columns]
        missing = set(needs.groups - groups.of(kept))
        for column in self.in_order(self.of):
            if groups[column] in missing:
                missing.remove(groups[column])
                kept.append(column)
        return self.in_order(kept)

    def place(self, term: Term) -> Term:
        """A term over registers, with the sides of a comparison in a fixed order."""
        kind = term[0]
        if kind == "column":
            return (kind, self.of[term[1]])
        if kind == "const":
            return term
        if kind in ("fact", "reference"):
            return (kind, self.of[term[1]], tuple(self.of[c] for c in term[2]), term[3])
        if kind == "bind":
            return (kind, self.of[term[1]], self.place(term[2]))
        if kind == "attr":
            return (kind, self.place(term[1]), term[2])
        parts = [self.place(part) for part in term[1:]]
        if kind in EQUALITIES and all(map(is_plain, parts)):
            parts = [
                ("column", self._compared[p[1]])
                if p[0] == "const" and p[1] in self._compared
                else p
                for p in parts
            ]
            if parts[0][0] == parts[1][0] == "column":
                parts.sort()
        elif kind in (">", ">=") and all(map(is_plain, parts)):
            return (kind.replace(">", "<"), parts[1], parts[0])
        return (kind, *parts)
