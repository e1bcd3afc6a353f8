"""Estimates what it costs to derive a class on demand, and so chooses the order of a body.

The order decides which values reach each pattern. In the literature on magic sets it is the
*sideways information passing strategy*. Take this clause, with u and h bound:

    InGroup(u, h) :- InGroup(u, g), Subgroup(g, h).

`Subgroup` could go first, and then the search leads down from h through all that it contains. Or
`InGroup` could, and then it leads up from u. One step in either direction is cheap, so we follow a
recursion for a few levels, with the fan-outs of the stored tables, to see which way multiplies.

The estimates are rough. If they are wrong, `choice` notices from the work that is really done.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from rete.derivation.shapes import Cells, closing_clauses, joined_column
from rete.derivation.view import CatalogView
from rete.language.inlining import alternatives
from rete.language.items import (
    Analysis,
    Atom,
    Bind,
    Column,
    Either,
    Item,
    Nested,
    ungrouped,
)
from rete.language.schema import schema_of
from rete.planning.builder import Extent
from rete.planning.join_builder import Groups
from yieldindex.joins.samples import distinct_keys, rows_alike

_LEVELS = 4  # How far a recursion is followed.
_BEAM = 4  # The partial orders that are kept at each length.
_DEEPEST = 40  # Estimates within estimates, beyond which Python's stack could overflow.
_UNKNOWN = 1e9  # The rows of a class that cannot be estimated.
_MOST = 1e30  # No estimate is above this, so that their products stay finite.
_CROSSED = (
    16  # A pattern that joins with nothing counts as this many rows at least, as it may grow.
)


class Estimate(NamedTuple):
    rows: float
    work: float


class Step(NamedTuple):
    """A pattern's place in an order: the fields that have values by then, and for how many keys."""

    atom: Atom
    fields: tuple[str, ...]
    keys: float


class Context(NamedTuple):
    """Where a body is evaluated.

    Attributes:
        own: The classes that are being derived together with its head.
        levels: How much further their recursion is followed, or None if they are built in full.
        goal: The head's class, and the group that is bound in each of its bound cells.
    """

    groups: Groups
    own: Collection[type] = ()
    levels: int | None = None
    goal: tuple[type, tuple[tuple[int, int], ...]] | None = None


class _Order(NamedTuple):
    """The beginning of an order, with the columns that it has and the groups that are known."""

    work: float
    rows: float
    steps: tuple[Step, ...]
    columns: frozenset[Column]
    known: frozenset[int]


class Costs:
    """Estimates for the facts as they are now. `built` gives a derived class's whole, if it can."""

    def __init__(self, catalog: CatalogView, built: Callable[[type], Extent | None]) -> None:
        self._catalog, self._built = catalog, built
        self._dependencies = catalog.dependencies
        self._estimates: dict[tuple[type, Cells, int], Estimate] = {}
        self._domains: dict[tuple[type, int], float] = {}
        self._usable: dict[type, set[int]] = {}
        self._extents: dict[type, Extent | None] = {}
        self._below: dict[type, frozenset[type]] = {}
        self._input_rows: dict[type, int] = {}
        self._depth = 0

    def _classes_below(self, cls: type) -> frozenset[type]:
        """A derived class and all that it rests on, down to classes that are stored."""
        if cls not in self._below:
            found: set[type] = set()
            for each in self._dependencies.below(cls, lambda c: c in self._below or self.stored(c)):
                is_known = each in self._below and not self.stored(each)
                found.update(self._below[each] if is_known else self._catalog.under(each))
            self._below[cls] = frozenset(found)
        return self._below[cls]

    def clauses_below(self, cls: type) -> int:
        """How many clauses it may take to derive a class from what is stored."""
        unbuilt = [c for c in self._classes_below(cls) if c is cls or not self.stored(c)]
        return sum(len(self._dependencies.clauses.get(each, ())) for each in unbuilt)

    def input_rows(self, cls: type) -> int:
        """The stored rows that a class is derived from."""
        if cls not in self._input_rows:
            extents = [
                (each is not cls and self.stored(each)) or self._catalog.inserted(each)
                for each in self._classes_below(cls)
            ]
            self._input_rows[cls] = sum(extent.memory.table.live for extent in extents)
        return self._input_rows[cls]

    def stored(self, cls: type) -> Extent | None:
        """All the facts of a class, if they are there to be read."""
        if cls not in self._extents:
            is_derived = cls in self._dependencies.clauses
            self._extents[cls] = self._built(cls) if is_derived else self._catalog.inserted(cls)
        return self._extents[cls]

    def _bodies(self, cls: type) -> list[Analysis]:
        """A class's clauses, apart from those that a module stands in for."""
        closing = closing_clauses(self._catalog, cls)
        clauses = [c for c in self._dependencies.clauses[cls] if not c.best and c not in closing]
        return [
            b for clause in clauses for b in alternatives(self._catalog.inlined(clause).analysis)
        ]

    def usable(self, cls: type, fields: Iterable[str]) -> Cells:
        """The cells by which to ask for a class, when these fields have values."""
        columns = schema_of(cls).columns
        if cls not in self._usable:
            bodies, best = self._bodies(cls), self._dependencies.best_of(cls)
            self._usable[cls] = {
                cell
                for cell in range(len(columns))
                if not bodies or any(joined_column(body, cell) is not None for body in bodies)
                if not best or cell != best.cell
            }
        cells = tuple(sorted(self._usable[cls].intersection(map(columns.index, fields))))
        if len(cells) == 2 and closing_clauses(self._catalog, cls):
            # A closure is searched from one end.
            return min([(0,), (1,)], key=lambda end: self.of(cls, end).work)
        return cells

    def is_cheaper(
        self, cls: type, fewer: tuple[Iterable[str], float], more: tuple[Iterable[str], float]
    ) -> bool:
        """Is it better to ask by fewer fields? Each way is some fields, and their keys."""
        if more[1] < 16 * fewer[1] or not (cells := self.usable(cls, fewer[0])):
            return False
        return (
            fewer[1] * self.of(cls, cells).work
            < more[1] * self.of(cls, self.usable(cls, more[0])).work
        )

    def domain(self, cls: type, cells: Iterable[int]) -> float:
        """How many different values these cells can have together. It may be infinite."""
        return math.prod(max(1.0, self._values(cls, cell)) for cell in cells)

    def _values(self, cls: type, cell: int) -> float:
        if (cls, cell) not in self._domains:
            extent = self.stored(cls)
            table = (extent or self._catalog.inserted(cls)).memory.table
            found = [distinct_keys(table, [0 if extent and extent.is_equivalence else cell])]
            self._domains[cls, cell] = found[0]  # What a recursion finds when it comes round.
            self._depth += 1
            for body in self._bodies(cls) if extent is None else ():
                found.append(self._values_in(body, cell) if self._depth < _DEEPEST else math.inf)
            if any(clause.is_symmetric for clause in closing_clauses(self._catalog, cls)):
                found.append(self._values(cls, 1 - cell))
            self._depth -= 1
            self._domains[cls, cell] = sum(found)
        return self._domains[cls, cell]

    def _values_in(self, body: Analysis, cell: int) -> float:
        column = joined_column(body, cell)
        if column is None:
            return math.inf
        items = ungrouped(body.scope.items)
        counts = [
            sum(
                self._values(cls, schema_of(cls).columns.index(field))
                for cls in self._catalog.covered(atom)
            )
            for atom in items
            if isinstance(atom, Atom)
            for field, own in atom.fields.items()
            if body.groups[own] == body.groups[column]
        ]
        is_constant = any(isinstance(item, Bind) and column in item.writes for item in items)
        return min(counts, default=1 if is_constant else math.inf)

    def of(self, cls: type, cells: Cells, levels: int = _LEVELS) -> Estimate:
        """The answers to one goal for a derived class, and the work of finding them."""
        key = (cls, cells, levels)
        if key not in self._estimates:
            if self._depth > _DEEPEST:
                return Estimate(1, 1) if cells else Estimate(_UNKNOWN, _UNKNOWN)
            self._depth += 1
            self._estimates[key] = self._estimate(cls, cells, levels)
            self._depth -= 1
        return self._estimates[key]

    def needs_whole(self, cls: type, cells: Cells) -> bool:
        """Would a goal lead to a pattern of its own recursion that gets no value at all?"""
        return self.of(cls, cells).work >= _MOST

    def whole_rows(self, cls: type) -> float:
        """The rows that it takes to store a class. An equivalence has one for each element."""
        if any(clause.is_symmetric for clause in closing_clauses(self._catalog, cls)):
            return 0 if self.domain(cls, [0]) == math.inf else self.domain(cls, [0])
        return self.of(cls, ()).rows

    def is_vast(self, cls: type) -> bool:
        """May a class be far larger than what it is derived from?"""
        return self._dependencies.is_recursive(cls) or self.whole_rows(cls) > 8 * self.input_rows(
            cls
        )

    def _estimate(self, cls: type, cells: Cells, levels: int) -> Estimate:
        inserted = self._catalog.inserted(cls)
        rows = work = _fan_out(inserted, cells) if inserted.memory.table.live else 0.0
        for body in self._bodies(cls):
            context, known = self.context_for(cls, body, cells, levels)
            order = self._scope(body.scope.items, context, _Order(0, 1, (), frozenset(), known))
            rows, work = rows + order.rows, work + order.work
        if closing_clauses(self._catalog, cls):
            step = max(1.0, rows if cells else rows / self.domain(cls, [0]))
            rows, work = (each * _LEVELS * min(step, 1e3) ** 2 for each in (rows, work))
        free = [cell for cell in range(len(inserted.schema.columns)) if cell not in cells]
        if best := self._dependencies.best_of(cls):
            free = [cell for cell in free if cell != best.cell]
        return Estimate(min(rows, self.domain(cls, free), _MOST), min(work + 1, _MOST))

    def context_for(
        self, cls: type, body: Analysis, cells: Cells, levels: int = _LEVELS
    ) -> tuple[Context, frozenset[int]]:
        """The context of a clause that is asked for by `cells`, and the groups that these bind."""
        joined = [(cell, joined_column(body, cell)) for cell in cells]
        goal = tuple((cell, body.groups[c]) for cell, c in joined if c is not None)
        own = self._dependencies.stratum_with(cls)
        context = Context(Groups(body.groups), own, levels, (cls, goal))
        return context, frozenset(group for _, group in goal)

    def steps(
        self,
        items: Sequence[Item],
        context: Context,
        columns: Iterable[Column],
        known: Iterable[int] = (),
    ) -> tuple[Step, ...]:
        """The patterns in their best order, when some columns and further groups have values."""
        columns = frozenset(columns)
        start = _Order(0, 1, (), columns, context.groups.of(columns).union(known))
        return self._scope(items, context, start).steps

    def _scope(self, items: Sequence[Item], context: Context, order: _Order) -> _Order:
        items = ungrouped(items)
        atoms = [item for item in items if isinstance(item, Atom)]
        nested = [item for item in items if isinstance(item, Nested | Either)]
        binds = [item for item in items if isinstance(item, Bind)]
        order = _with_computed(order, binds, context.groups)
        for item in [
            each for each in nested if not atoms or each in items[: items.index(atoms[0])]
        ]:
            nested.remove(item)
            order = _with_computed(self._nested(item, context, order), binds, context.groups)
        orders = [order]
        for _ in atoms:
            longer = [
                _with_computed(self._joined(each, atom, context), binds, context.groups)
                for each in orders
                for atom in atoms
                if all(atom is not step.atom for step in each.steps)
            ]
            longer.sort(key=lambda each: each.work + each.rows)
            best: dict[frozenset[Column], _Order] = {}
            for each in longer:
                best.setdefault(each.columns, each)
            orders = list(best.values())[: _BEAM if len(atoms) <= 8 else 1]
        order = orders[0]
        for item in nested:
            order = self._nested(item, context, order)
        if any(item.term[0] == "each" for item in binds):
            order = order._replace(rows=order.rows * 1e3)
        return order

    def _nested(self, item: Nested | Either, context: Context, order: _Order) -> _Order:
        scopes = item.alternatives if isinstance(item, Either) else [item.scope]
        start = order._replace(work=0, steps=())
        inner = [self._scope(scope.items, context, start) for scope in scopes]
        return _Order(
            order.work + sum(each.work for each in inner),
            sum(each.rows for each in inner) if isinstance(item, Either) else order.rows,
            order.steps + tuple(step for each in inner for step in each.steps),
            order.columns.union(item.writes),
            order.known | context.groups.of(item.writes),
        )

    def _joined(self, order: _Order, atom: Atom, context: Context) -> _Order:
        groups = context.groups
        joined = [field for field, column in atom.fields.items() if groups[column] in order.known]
        choices = atom.few_choices(joined)
        ways = math.prod(each.size for each in choices.values())
        fields = tuple(dict.fromkeys([*joined, *choices, *(field for field, _ in atom.constants)]))
        keys = ways * (order.rows if joined else 1)
        fixed = tuple(dict.fromkeys(field for field, _ in atom.constants))
        step, rows, work = Step(atom, fields, keys), 0.0, 0.0
        for cls in self._catalog.covered(atom):
            each = self._pattern(cls, atom, fields, context)
            rows, cost = rows + ways * each.rows, keys * each.work
            is_derived = cls in self._dependencies.clauses and cls not in context.own
            if is_derived and self.is_cheaper(cls, (fixed, 1), (fields, keys)):
                step, cost = Step(atom, fixed, 1), self._pattern(cls, atom, fixed, context).work
            work += cost
        rows = order.rows * max(rows, _CROSSED if order.known and not fields else 1)
        return _Order(
            order.work + work + rows,
            rows,
            (*order.steps, step),
            order.columns.union(atom.writes),
            order.known | groups.of(atom.writes),
        )

    def _pattern(self, cls: type, atom: Atom, fields: Sequence[str], context: Context) -> Estimate:
        """A pattern's facts of one class for one key, and the work of deriving them."""
        columns = schema_of(cls).columns
        fields = [field for field in fields if field in columns]
        most = 1 if len(fields) == len(columns) else math.inf
        if cls not in context.own and (extent := self.stored(cls)):
            return Estimate(_fan_out(extent, [columns.index(field) for field in fields]), 1)
        if cls in context.own and context.levels is None:
            return Estimate(min(most, _UNKNOWN), 1)
        cells = self.usable(cls, fields)
        if cls not in context.own or context.levels is None:
            rows, work = self.of(cls, cells)
            return Estimate(min(most, rows), work)
        if not cells and context.goal and context.goal[1]:
            return Estimate(1, _MOST * _MOST)  # It would have the whole recursion built.
        if not context.levels:
            return Estimate(0, 1)
        rows, work = self.of(cls, cells, context.levels - 1)
        goal = tuple((cell, context.groups[atom.fields[columns[cell]]]) for cell in cells if fields)
        return Estimate(min(most, rows), 1 if (cls, goal) == context.goal else work)


def _with_computed(order: _Order, binds: Sequence[Bind], groups: Groups) -> _Order:
    for item in binds:
        if item.reads <= order.columns and item.writes[0] not in order.columns:
            known = order.known | groups.of(item.writes)
            order = order._replace(columns=order.columns.union(item.writes), known=known)
    return order


def _fan_out(extent: Extent, cells: Sequence[int]) -> float:
    """How many stored facts have a typical value in these cells."""
    table = extent.memory.table
    if len(cells) == len(extent.schema.columns):
        return 1
    if extent.is_equivalence:
        return rows_alike(table, [1]) * (1 if cells else table.live)
    return rows_alike(table, sorted(cells)) if cells else table.live
