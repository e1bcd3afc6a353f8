"""The values that describe a join while it is planned, and their translation into a `Body`.

`planner` introduces them with an example. It fills a `Draft`, `Draft.sketch` replaces the draft's
columns by registers, and `builder` makes a node from the resulting `Sketch`.

Nodes are shared only if their bodies are equal. So the translation puts inputs, filters and the
sides of comparisons in a canonical order, as far as it can. Checks keep their order, since an
earlier check may guard a later one.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import attrs

from rete.language.items import Column, calls_python, columns_in, is_plain
from rete.language.terms import EQUALITIES, Constant, Term
from rete.network.body import Body, BodySpec, with_equalities
from rete.network.nodes import Memory


class Groups:
    """Maps each column to its group. The planner can add columns to those of the analysis."""

    def __init__(self, groups: Iterable[int] = ()) -> None:
        self._groups = list(groups)

    def __getitem__(self, column: Column) -> int:
        return self._groups[column]

    def new(self, equal_to: Column | None = None) -> Column:
        """Make a column, in the group of `equal_to` or else in a group of its own."""
        column = len(self._groups)
        self._groups.append(column if equal_to is None else self._groups[equal_to])
        return column

    def of(self, columns: Iterable[Column]) -> frozenset[int]:
        return frozenset([self._groups[column] for column in columns])

    def is_alone(self, column: Column) -> bool:
        """Is this the only column of its group, so that nothing is joined on it?"""
        return self._groups.count(self._groups[column]) == 1


class Needs(NamedTuple):
    """What a join must output: these columns, and any one column of each of these groups.

    Tests and results need a particular column, since equal values such as 1 and 1.0 can still be
    told apart. A later join only compares for equality, so any column of the group will do.
    """

    columns: frozenset[Column] = frozenset()
    groups: frozenset[int] = frozenset()

    def plus(self, columns: Iterable[Column] = (), groups: Iterable[int] = ()) -> Needs:
        return Needs(self.columns.union(columns), self.groups.union(groups))


@attrs.frozen
class Partial:
    """A memory as an input of a join. Its rows are the partial matches of some conditions.

    Attributes:
        columns: The column in each cell of a row, or None for a cell that is ignored.
        constants: Pairs of a cell and a constant that the join must still test for equality.
        is_raw: Cells of the same group are not yet known to be equal, so the join must compare
            them. This happens in `Edge.of(V.x, V.x)`.
        leads: The rows come from a query's given values or from the recursion, so a join's first
            evaluation starts from them.
    """

    memory: Memory
    columns: tuple[Column | None, ...]
    constants: tuple[tuple[int, Constant], ...] = ()
    is_raw: bool = False
    leads: bool = False

    @property
    def named(self) -> list[Column]:
        return [column for column in self.columns if column is not None]


class Sketch(NamedTuple):
    """A body, which rules can share, together with what its positions mean to one rule.

    Attributes:
        columns: The column in each cell of a result.
        fault_columns: The column in each cell of a row on which a check raised.
        written: The condition behind each check, as the user wrote it.
        registers: The register that holds each column.
    """

    body: Body
    columns: tuple[Column, ...]
    fault_columns: tuple[Column, ...]
    written: tuple[Term, ...]
    registers: Mapping[Column, int]


@attrs.define
class Draft:
    """A join that is still being put together, and has no node yet.

    Attributes:
        inputs: The partials to join. Columns of the same group must be equal.
        negated: A result is dropped if one of these partials has a row that agrees with it.
        filters: Tests that cannot raise, which the join applies as early as it can.
        checks: Tests and ("bind", column, term) computations, which run last and in order. Each is
            paired with the condition as the user wrote it.
        aliases: Columns that need no computing, since they copy another column or a constant.
    """

    groups: Groups
    inputs: list[Partial] = attrs.Factory(list)
    negated: list[Partial] = attrs.Factory(list)
    filters: list[Term] = attrs.Factory(list)
    checks: list[tuple[Term, Term]] = attrs.Factory(list)
    aliases: dict[Column, Term] = attrs.Factory(dict)

    @property
    def stored(self) -> list[Column]:
        """The columns that are read from the inputs' tables."""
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
        """Does a check call Python code, which might answer differently a second time?

        The join then cannot recompute a result in order to retract it. It finds the result by a key
        that is made of input columns.
        """
        return any(calls_python(check) for check, _ in self.checks)

    @property
    def only_input(self) -> Partial | None:
        """The draft's single input if the draft does nothing to it, and otherwise None."""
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
        """Translate the draft into a body that outputs the wanted columns.

        A sequence of columns is output exactly, unless the draft retracts by key: its key then
        comes first. `hints` become extra filters. A row on which a check raises is recorded with
        the input columns that the checks read, that are output, or that are in `context`.
        """
        registers = _Registers(self, hints)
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
        equal, filters = with_equalities(registers.equal, filters)
        leaders = [n for n, partial in enumerate(registers.inputs) if partial.leads]
        spec = BodySpec(
            input_count=len(self.inputs),
            negated_count=len(self.negated),
            constants=tuple(registers.constants),
            equal=equal,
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
        """The checks that are also worth running as hints, because they can save searches.

        The first check of a two-input join is left out if it reads both inputs. It could run no
        earlier, and `Body.join` already uses it to narrow a range search.
        """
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
    """Assigns a draft's columns and constants to registers, in the layout of `JoinSpec`.

    Inputs are sorted by the age of their nodes, so the order in which a rule lists its patterns
    does not keep it from sharing a join. `of` maps each column to its register.
    """

    def __init__(self, draft: Draft, hints: Sequence[Term]) -> None:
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
        # Constants in plain `==` and `!=` tests get registers, so those tests compare two
        # registers.
        self._compared: dict[Constant, int] = {}
        for test in (*draft.filters, *hints, *(check for check, _ in draft.checks)):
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
        """Give a constant a new register, and return that register."""
        self.constants.append(constant)
        return self._first_constant + len(self.constants) - 1

    def _equalities(self, bases: Sequence[int]) -> tuple[tuple[int, ...], ...]:
        """The sets of registers that must be equal. `bases` has each input's first register."""
        groups = self._draft.groups
        members: dict[object, list[int]] = {}
        for number, partial in enumerate(self.inputs + self._draft.negated):
            names = [(number, n) if c is None else groups[c] for n, c in enumerate(partial.columns)]
            for cell, name in enumerate(names):
                # An earlier join has already compared the cells of one group within its result.
                if partial.is_raw or number >= len(self.inputs) or name not in names[:cell]:
                    members.setdefault(name, []).append(bases[number] + cell)
            for cell, constant in sorted(partial.constants, key=lambda pair: pair[0]):
                members[names[cell]].append(self._constant(constant))
        return tuple(tuple(sorted(cells)) for cells in members.values() if len(cells) > 1)

    def in_order(self, columns: Iterable[Column]) -> list[Column]:
        return sorted(columns, key=self.of.__getitem__)

    def kept(self, needs: Needs) -> list[Column]:
        """The columns to output for `needs`, with one column for each group that is needed."""
        groups = self._draft.groups
        kept = [column for column in self.of if column in needs.columns]
        missing = set(needs.groups - groups.of(kept))
        for column in self.in_order(self.of):
            if groups[column] in missing:
                missing.remove(groups[column])
                kept.append(column)
        return self.in_order(kept)

    def place(self, term: Term) -> Term:
        """Rewrite a term from columns to registers, with plain comparisons in a canonical form."""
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
