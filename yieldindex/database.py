"""The package's interface for Python programs: tables of tuples, and joins that follow them."""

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
    index_accesses: int  # searches of an index for a key
    tuple_accesses: int  # stored rows fetched through an index


class Database:
    """Relations that share one dictionary of values. Threads take turns at it."""

    def __init__(self) -> None:
        self._dictionary = Dictionary()
        self._meter = Meter(WorkerPool())
        self._lock = RLock()
        self._is_busy = False

    def _in_turn(self, work: Callable[..., T], *arguments: object) -> T:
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
        return Relation(self, width)

    def join(self, left: Relation, right: Relation, on: Iterable[tuple[int, int]]) -> View:
        """Each left row followed by each right row that equals it in the paired columns."""
        return self._in_turn(View, self, left, right, list(on), False)

    def without(self, left: Relation, right: Relation, on: Iterable[tuple[int, int]]) -> View:
        """The left rows that have no such right row."""
        return self._in_turn(View, self, left, right, list(on), True)

    def accesses(self) -> Accesses:
        return Accesses(self._meter.index_accesses, self._meter.tuple_accesses)


class Relation:
    """A set of tuples of hashable values."""

    def __init__(self, database: Database, width: int) -> None:
        if not 0 <= width < 1 << 16:
            raise ValueError(f"a relation cannot have {width} columns")
        self._database = database
        self._table = Table(database._dictionary, width, width)

    def insert(self, *rows: Sequence[object]) -> None:
        self._database._in_turn(self._table.put, self._checked(rows))

    def delete(self, *rows: Sequence[object]) -> None:
        self._database._in_turn(self._table.take, self._checked(rows))

    def _checked(self, rows: Iterable[Sequence[object]]) -> list[Row]:
        tuples = [tuple(row) for row in rows]
        for row in tuples:
            if len(row) != self._table.width:
                raise ValueError(f"{row!r} does not have {self._table.width} values")
            hash(row)
        return tuples

    def __contains__(self, row: Sequence[object]) -> bool:
        return self._database._in_turn(self._table.row_of, self._checked([row])[0]) >= 0

    def __len__(self) -> int:
        return self._table.live

    def __iter__(self) -> Iterator[Row]:
        return self._database._in_turn(_rows, self._table)


class View:
    """The result of a join. Reading it takes in what its relations have changed since."""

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
        return self._database._in_turn(lambda: self._current().live)

    def __iter__(self) -> Iterator[Row]:
        return self._database._in_turn(lambda: _rows(self._current()))


def _rows(table: Table) -> Iterator[Row]:
    snapshot = table.snapshot()
    return map(snapshot.values, range(snapshot.size))
