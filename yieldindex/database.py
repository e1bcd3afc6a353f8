"""The public interface: relations of tuples, and views that keep joins of them up to date.

A `Relation` wraps a `Table`, and a `View` wraps one or two `Join`s. This module adds the checks of
arguments and the locking that those classes leave to their callers. `rete` does not go through this
module, but uses tables and joins directly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from threading import RLock
from typing import Any, NamedTuple, TypeVar

from yieldindex.indexes.data_index import data_index
from yieldindex.indexes.meter import Meter
from yieldindex.joins.join import Join
from yieldindex.joins.spec import JoinSpec
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.table import Table

Row = tuple[Any, ...]
T = TypeVar("T")


class Accesses(NamedTuple):
    """The work that a database has done, as returned by `Database.accesses`.

    Args:
        index_accesses: How many times an index was searched for a key.
        tuple_accesses: How many stored rows were fetched through an index.

    >>> Database().accesses()
    Accesses(index_accesses=0, tuple_accesses=0)
    """

    index_accesses: int
    tuple_accesses: int


class Database:
    """A group of relations that can be joined with each other.

    The relations share one dictionary of values. Threads may share a database, because a lock lets
    only one of them change or search it at a time. If a value's `__eq__` or `__hash__` tries to do
    either while the database is at work, that inner call raises `RuntimeError`.

    >>> db = Database()
    >>> orders, customers = db.relation(2), db.relation(2)
    >>> named = db.join(orders, customers, on=[(1, 0)])
    >>> orders.insert(("tea", 7))
    >>> customers.insert((7, "Ada"))
    >>> list(named)
    [('tea', 7, 7, 'Ada')]
    """

    def __init__(self) -> None:
        self._dictionary = Dictionary()
        self._meter = Meter(WorkerPool())
        self._lock = RLock()
        self._is_busy = False

    def _locked(self, work: Callable[..., T], *arguments: object) -> T:
        """Call `work` while holding the lock, and then free unused values if a sweep is due."""
        with self._lock:
            if self._is_busy:
                raise RuntimeError("a value's __eq__ or __hash__ has called its own database")
            try:
                self._is_busy = True
                result = work(*arguments)
                if self._dictionary.is_due():
                    self._dictionary.sweep()
                return result
            finally:
                self._is_busy = False

    def relation(self, width: int) -> Relation:
        """Make an empty relation.

        Args:
            width: The number of values in each row.

        Raises:
            ValueError: `width` is negative, or more than 65,535.

        >>> pairs = Database().relation(2)
        >>> len(pairs)
        0
        """
        return Relation(self, width)

    def join(self, left: Relation, right: Relation, on: Iterable[tuple[int, int]]) -> View:
        """Make a view of the pairs of rows that are equal in the columns `on`.

        Each row of the view is a left row followed by a right row.

        Args:
            left: A relation of this database.
            right: A relation of this database, which may be `left` itself.
            on: Pairs of a left and a right column, counted from 0. With no pairs, every left row
                matches every right row.

        Raises:
            ValueError: A side is not a relation of this database, a column does not exist, or a
                column of one side is named twice.

        >>> db = Database()
        >>> edges = db.relation(2)
        >>> edges.insert(("a", "b"), ("b", "c"))
        >>> list(db.join(edges, edges, on=[(1, 0)]))
        [('a', 'b', 'b', 'c')]
        """
        return self._locked(View, self, left, right, list(on), False)

    def without(self, left: Relation, right: Relation, on: Iterable[tuple[int, int]]) -> View:
        """Make a view of the left rows that no right row equals in the columns `on`.

        Args:
            left: The relation whose rows the view shows.
            right: The relation whose rows hide the left rows that they match.
            on: Pairs of a left and a right column, counted from 0.

        Raises:
            ValueError: A side is not a relation of this database, a column does not exist, or a
                column of one side is named twice.

        >>> db = Database()
        >>> orders, paid = db.relation(2), db.relation(1)
        >>> orders.insert((1, "tea"), (2, "jam"))
        >>> paid.insert((1,))
        >>> list(db.without(orders, paid, on=[(0, 0)]))
        [(2, 'jam')]
        """
        return self._locked(View, self, left, right, list(on), True)

    def accesses(self) -> Accesses:
        """Return the work that this database's views have done so far.

        >>> db = Database()
        >>> edges = db.relation(2)
        >>> edges.insert(("a", "b"), ("b", "c"))
        >>> paths = db.join(edges, edges, on=[(1, 0)])
        >>> db.accesses().tuple_accesses  # A view does no work until it is read.
        0
        >>> len(paths), db.accesses().tuple_accesses
        (1, 1)
        """
        return Accesses(self._meter.index_accesses, self._meter.tuple_accesses)


class Relation:
    """A set of tuples of hashable values, usually made by `Database.relation`.

    A relation supports `len`, `in` and iteration. Values that are equal, such as `1` and `1.0`,
    count as the same value.

    Args:
        database: The database that the relation belongs to.
        width: The number of values in each row.

    Raises:
        ValueError: `width` is negative, or more than 65,535.

    >>> stock = Database().relation(2)
    >>> stock.insert(("tea", 1))
    >>> len(stock), ("tea", 1.0) in stock, list(stock)
    (1, True, [('tea', 1)])
    """

    def __init__(self, database: Database, width: int) -> None:
        if not 0 <= width < 1 << 16:
            raise ValueError(f"a relation cannot have {width} columns")
        self._database = database
        self._table = Table(database._dictionary, width, width)

    def insert(self, *rows: Sequence[object]) -> None:
        """Add rows. A row that is already in the relation stays as it is.

        Every row is checked before any is added.

        Args:
            *rows: Sequences with one hashable value for each column.

        Raises:
            ValueError: A row has the wrong number of values.
            TypeError: A row is not iterable, or a value is not hashable.

        >>> stock = Database().relation(2)
        >>> stock.insert(("tea", 1), ("jam", 2), ("tea", 1))
        >>> list(stock)
        [('tea', 1), ('jam', 2)]
        """
        self._database._locked(self._table.put, self._checked(rows))

    def delete(self, *rows: Sequence[object]) -> None:
        """Remove rows, however often they were inserted. A row that is absent is ignored.

        Every row is checked before any is removed.

        Args:
            *rows: Sequences with one hashable value for each column.

        Raises:
            ValueError: A row has the wrong number of values.
            TypeError: A row is not iterable, or a value is not hashable.

        >>> stock = Database().relation(2)
        >>> stock.insert(("tea", 1), ("jam", 2))
        >>> stock.delete(("tea", 1), ("oil", 3))
        >>> list(stock)
        [('jam', 2)]
        """
        self._database._locked(self._table.take, self._checked(rows))

    def _checked(self, rows: Iterable[Sequence[object]]) -> list[Row]:
        tuples = [tuple(row) for row in rows]
        for row in tuples:
            if len(row) != self._table.width:
                raise ValueError(f"{row!r} does not have {self._table.width} values")
            hash(row)
        return tuples

    def __contains__(self, row: Sequence[object]) -> bool:
        """True if the relation has an equal `row`. A malformed row raises as it does in `insert`.

        >>> stock = Database().relation(2)
        >>> stock.insert(("tea", 1), ("jam", 2))
        >>> ("tea", 1) in stock
        True
        """
        return self._database._locked(self._table.row_of, self._checked([row])[0]) >= 0

    def __len__(self) -> int:
        """The number of rows.

        >>> stock = Database().relation(2)
        >>> stock.insert(("tea", 1), ("jam", 2))
        >>> len(stock)
        2
        """
        return self._table.live

    def __iter__(self) -> Iterator[Row]:
        """Iterate over a copy of the rows, so the relation may be changed during the loop.

        >>> stock = Database().relation(2)
        >>> stock.insert(("tea", 1), ("jam", 2))
        >>> [item for item, _ in stock]
        ['tea', 'jam']
        """
        return self._database._locked(_rows, self._table)


class View:
    """The result of `Database.join` or `Database.without`, which follows its two relations.

    A view supports `len` and iteration. Each of these first takes in the changes that the relations
    have had since the view was last read.

    Args:
        database: The database that both relations belong to.
        left: The left relation.
        right: The right relation.
        on: Pairs of a left and a right column that must be equal.
        negated: True for the view that `without` makes, and False for that of `join`.

    Raises:
        ValueError: A side is not a relation of `database`, a column does not exist, or a column of
            one side is named twice.

    >>> db = Database()
    >>> orders, paid = db.relation(1), db.relation(1)
    >>> unpaid = db.without(orders, paid, on=[(0, 0)])
    >>> orders.insert((1,), (2,))
    >>> len(unpaid)
    2
    >>> paid.insert((1,))
    >>> list(unpaid)
    [(2,)]
    """

    def __init__(
        self,
        database: Database,
        left: Relation,
        right: Relation,
        on: Iterable[tuple[int, int]],
        negated: bool,
    ) -> None:
        if not all(isinstance(r, Relation) and r._database is database for r in (left, right)):
            raise ValueError("both sides must be relations of this database")
        first, second, pairs = left._table, right._table, list(on)
        for a, b in pairs:
            if not (0 <= a < first.width and 0 <= b < second.width):
                raise ValueError(f"there are no columns {(a, b)} to join on")
        if any(len(set(columns)) < len(pairs) for columns in zip(*pairs, strict=True)):
            raise ValueError("a column can be joined on only once")
        self._database = database
        meter, dictionary = database._meter, database._dictionary
        self._stages: list[tuple[Join, Table]] = []
        self._indexes = []
        if negated:
            # A first stage counts the right rows that have each key. A second stage keeps the left
            # rows whose key is not in that table.
            partners = Table(dictionary, len(pairs), len(pairs))
            self._add_stage(JoinSpec([second], [b for _, b in pairs]), partners, meter)
            equal = [(a, first.width + place) for place, (a, _) in enumerate(pairs)]
            spec = JoinSpec([first], range(first.width), negated=[partners], equal=equal)
        else:
            equal = [(a, first.width + b) for a, b in pairs]
            spec = JoinSpec([first, second], range(first.width + second.width), equal=equal)
            # With both data indexes built, the join goes through the semantic index.
            self._indexes = [
                data_index(table, sorted(pair[side] for pair in pairs), meter)
                for side, table in enumerate((first, second))
            ]
        self._add_stage(spec, Table(dictionary, len(spec.outputs), len(spec.outputs)), meter)
        self._is_valid = False

    def _add_stage(self, spec: JoinSpec, table: Table, meter: Meter) -> None:
        self._stages.append((Join(spec, table, meter), table))

    def _current(self) -> Table:
        """Bring every stage up to date, and return the table of the last stage."""
        # If an exception stops this update halfway, the next read computes the view afresh.
        was_valid, self._is_valid = self._is_valid, False
        for index in self._indexes:
            index.sync()
        for join, table in self._stages:
            if join.lost() or not was_valid:
                table.clear()
                join.restart()
            join.lose()
            join.gain()
            table.close_change()
        self._is_valid = True
        return table

    def __len__(self) -> int:
        """The number of rows that the join has now.

        >>> db = Database()
        >>> orders, paid = db.relation(1), db.relation(1)
        >>> orders.insert((1,), (2,))
        >>> paid.insert((1,))
        >>> len(db.join(orders, paid, on=[(0, 0)]))
        1
        """
        return self._database._locked(lambda: self._current().live)

    def __iter__(self) -> Iterator[Row]:
        """Iterate over a copy of the rows, so the relations may be changed during the loop.

        >>> db = Database()
        >>> orders, paid = db.relation(1), db.relation(1)
        >>> orders.insert((1,), (2,))
        >>> paid.insert((1,))
        >>> list(db.without(orders, paid, on=[(0, 0)]))
        [(2,)]
        """
        return self._database._locked(lambda: _rows(self._current()))


def _rows(table: Table) -> Iterator[Row]:
    snapshot = table.snapshot()
    return map(snapshot.values, range(snapshot.size))
