"""The inserted facts of one class, which are a source of the network.

This module converts between fact objects and rows. `rete.runtime.store` and
`rete.runtime.bulk_load` change the rows. Derived facts are elsewhere, in the tables of
`rete.derivation`.

Unlike the tables of other nodes, this one cannot be computed again, so it survives a reset of the
network.
"""

from __future__ import annotations

import sys
from typing import Any

import attrs
import cython

from rete.errors import FactError, show
from rete.language.schema import AnyFact, Schema
from rete.network.nodes import Network, Node
from rete.network.time_tags import FactDictionary
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, Key, Long, Size, Status, Word, Words, add_shortcut


class ClassNode(Node):
    """Has a row for each inserted fact: a word for each column, and then the fact's time tag.

    Attributes:
        columns: The fields that patterns can match. Together they identify a row.
        payload: The other fields, which only the fact's object holds.
        by_key: The index on the class's key fields, if it declares any.
        is_whole_in_row: `cls(*columns)` rebuilds a fact, so a new fact needs no `FactVersion`.
        time: The field with an event's time, if the class has events.
        released: How many of the table's deaths `reclaim` has dealt with.
        undo_level: The `Store.level` at which the undo log last noted this table's state.
        on_next_change: What the next change is to have called, once it is complete.
        stated: The programs that state each fact, by the fact's values. A fact that the user has
            inserted too is left out, so that it stays when those programs are removed.
    """

    def __init__(self, network: Network, schema: Schema) -> None:
        width = len(schema.columns)
        Node.__init__(self, network, Table(network.dictionary, width + 1, width))
        self.schema = schema
        self.columns = tuple([sys.intern(name) for name in schema.columns])
        self.payload = tuple([name for name in schema.fields if name not in schema.columns])
        self.dictionary: FactDictionary = network.dictionary
        self.buffer = Vector()
        # Room for a whole row, and after it for the key that `row_with_key_of` builds.
        self.buffer.words(2 * width + 1)
        self.by_key: DataIndex | None = None
        if schema.key:
            cells = sorted({self.columns.index(name) for name in schema.key})
            self.by_key = data_index(self.table, cells, network.meter)
        self.is_whole_in_row: cython.bint = schema.is_positional
        if schema.is_positional and _has_our_constructor(schema.cls, self.columns):
            add_shortcut(schema.cls, (vars(schema.cls)["__init__"], *self.columns))
        self.time: str | None = schema.time and sys.intern(schema.time)
        self.released: Size = 0
        self.undo_level: Long = 0
        self.on_next_change: dict[Any, None] = {}
        self.stated: dict[tuple[Any, ...], frozenset[object]] = {}

    def holds_facts(self) -> bool:
        return True

    def values_of(self, fact: object) -> tuple[Any, ...]:
        return tuple([getattr(fact, name) for name in self.columns])

    def set_owners(self, values: Any, owners: Any) -> None:
        if owners:
            self.stated[values] = owners
        else:
            self.stated.pop(values, None)

    def encode(self, fact: object) -> Words:
        """The words of a fact's columns, in a buffer that the next call overwrites."""
        words: Words = cython.cast(Words, self.buffer.data)
        column: Size = 0
        try:
            for column in range(len(self.columns)):
                words[column] = self.dictionary.encode(getattr(fact, self.columns[column]))
        except TypeError as error:
            name = self.columns[column]
            raise self.unhashable(name, getattr(fact, name), fact) from error
        return words

    def look_up(self, fact: object) -> Words:
        """Like `encode`, but adds nothing to the dictionary. An unknown value matches no row."""
        words: Words = cython.cast(Words, self.buffer.data)
        column: Size = 0
        try:
            for column in range(len(self.columns)):
                words[column] = self.dictionary.find(getattr(fact, self.columns[column]))
        except TypeError as error:
            name = self.columns[column]
            raise self.unhashable(name, getattr(fact, name), fact) from error
        return words

    def unhashable(self, field: str, value: object, fact: object) -> FactError:
        return FactError(
            f"{self.schema.name}.{field} holds {show(value)}, which is not hashable. Use a "
            "hashable value such as a tuple or a frozenset, or make the field payload with "
            "eq=False (compare=False in a dataclass).",
            fact=fact,
            field=field,
        )

    def row_of(self, fact: object, table: Table) -> Size:
        """The row of an equal fact, or -1. `table` has this class's inserted facts, or all."""
        if table.is_unhashed:
            # Build the hash here, where Ctrl-C can interrupt the work, and not inside `find`.
            table.grow(0)
        return table.find(self.look_up(fact))

    def is_last(self, fact: object) -> cython.bint:
        """True if this very object is sure to be the fact in the table's last row."""
        row: Size = self.table.size - 1
        if row < 0 or not self.table.alive(row):
            return False
        tag: Word = self.table._word(row, self.table.key_width)
        place: Size = (tag >> 1) % BATCH
        is_in_ring: cython.bint = self.dictionary.ring_times[place] == cython.cast(Long, tag >> 1)
        return not tag & 1 and is_in_ring and self.dictionary.ring[place] is fact

    def facts_with(self, index: DataIndex, value: object) -> list[Any]:
        """The inserted facts that have a value in the one column of an index on the table."""
        key: Words = cython.cast(Words, self.buffer.data)
        key[0] = cython.cast(Key, self.dictionary.find(value))
        index.sync()
        rows: Vector = index.list_rows(key)
        place: Size
        return [self.fact_at(self.table, rows.data[place]) for place in range(rows.size)]

    def row_with_key_of(self, words: Words) -> Size:
        """The row of the inserted fact that has the same key fields as `words`, or -1."""
        assert self.by_key is not None
        key: Words = cython.cast(Words, self.buffer.data) + self.table.width
        index: Size
        for index in range(self.by_key.columns.size):
            key[index] = words[self.by_key.columns.data[index]]
        self.by_key.sync()
        return self.by_key.first(key)

    def fact_at(self, table: Table, row: Size) -> Any:
        """The fact in a row: the inserted object if it was kept, or else a newly built one."""
        fact = self.dictionary.kept_fact(table.value(row, table.key_width))
        return self.schema.build(table.values(row)[:-1]) if fact is None else fact

    def reclaim(self) -> Status:
        """Release the objects of retracted facts, and remove dead rows if there are many.

        No transaction may be open, because a rollback needs both.
        """
        table: Table = self.table
        words: Words = cython.cast(Words, self.buffer.data)
        place: Size
        # The objects of events are not kept, except in tags that the dictionary sweeps.
        for place in range(self.released, table.deaths.size if self.time is None else 0):
            table.read(table.deaths.data[place], words)
            tag: Word = words[table.key_width]
            # A rollback may have added the fact again with the same tag. Its object must then stay.
            twin: Size = table.find(words)
            if twin < 0 or table.word(twin, table.key_width) != tag:
                if not tag & 1:
                    self.dictionary.let_go(tag >> 1)
                elif type(time := self.dictionary.decode(tag)) is int:
                    self.dictionary.let_go(time)
        # If the table refers to dictionary objects, the dead rows may have been their last users.
        if table.bits & 1:
            self.dictionary.note_losses(table.deaths.size - self.released)
        self.released = table.deaths.size
        if self.dictionary.allowance < 0:
            budget: Any = self.network.budget
            # Memory is nearly full, and the coming sweep cannot free values that dead rows hold.
            if budget.used > budget.limit // 32 * 31:
                return self.compact(True)
        return self.compact(False) if table.deaths.size > table.live else 0

    def compact(self, is_urgent: cython.bint) -> Status:
        """Remove dead rows: at once if `is_urgent`, or else only if there are enough of them."""
        self.network.budget.waive(1)
        try:
            if is_urgent:
                self.table.compact()
            else:
                self.table.reclaim()
        except MemoryError:
            pass  # The change to the facts has succeeded, and compacting can wait.
        finally:
            self.network.budget.waive(-1)
            self.released = self.table.deaths.size
        return 0


def _has_our_constructor(cls: Any, names: tuple[str, ...]) -> bool:
    """Has `Fact` made the class's `__init__`, and do the fields go by these names into the dict?"""
    code: Any = getattr(vars(cls).get("__init__"), "__code__", None)
    if type(cls) is not type or not issubclass(cls, AnyFact) or code is None:
        return False
    is_generated = (
        code.co_filename.startswith("<attrs generated")
        and code.co_varnames[1 : code.co_argcount] == names
    )
    if not is_generated or any([hasattr(getattr(cls, name, None), "__set__") for name in names]):
        return False
    # Given `attrs.NOTHING` for a field that has a factory, the constructor calls the factory.
    fields = vars(cls)["__attrs_attrs__"]
    return all([type(field.default) is not attrs.Factory for field in fields])
