"""The inserted facts of one class."""

from __future__ import annotations

import sys
from typing import Any

import cython

from rete.errors import FactError, show
from rete.language.schema import Schema
from rete.network.nodes import Network, Node
from rete.network.time_tags import FactDictionary
from yieldindex.indexes.data_index import DataIndex, data_index
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, Word, Words


class ClassNode(Node):
    """A source of the network. A row has a word for each column, and then the fact's token."""

    def __init__(self, network: Network, schema: Schema) -> None:
        width = len(schema.columns)
        Node.__init__(self, network, Table(network.dictionary, width + 1, width))
        self.schema = schema
        self.columns = tuple([sys.intern(name) for name in schema.columns])
        self.payload = tuple([name for name in schema.fields if name not in schema.columns])
        self.dictionary: FactDictionary = network.dictionary
        self.buffer = Vector()
        self.buffer.words(2 * width + 1)
        self.by_key: DataIndex | None = None
        if schema.key:
            cells = sorted({self.columns.index(name) for name in schema.key})
            self.by_key = data_index(self.table, cells, network.meter)
        self.is_whole_in_row: cython.bint = schema.is_positional
        self.released: Size = 0  # the deaths whose objects have been let go
        self.journal_level: Long = 0  # the last transaction that noted this table's state
        # The programs that state a fact, by its values, unless the user has inserted it too.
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
        """The words of a fact's columns, which last until the next call."""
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
        """The same, but adding no value to the dictionary."""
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
        """Where an equal fact is in this class's table of inserted or of all facts, or -1."""
        if table.is_unhashed:
            table.grow(0)  # which Ctrl-C can stop
        return table.find(self.look_up(fact))

    def shares_class(self, pair: object, members: Table) -> bool:
        """Have both ends of a pair the same label, in a table of (element, label)?"""
        words: Words = self.look_up(pair)
        left: Size = members.find(words)
        right: Size = members.find(words + 1)
        return left >= 0 and right >= 0 and members.word(left, 1) == members.word(right, 1)

    def row_with_key_of(self, words: Words) -> Size:
        assert self.by_key is not None
        key: Words = cython.cast(Words, self.buffer.data) + self.table.width
        index: Size
        for index in range(self.by_key.columns.size):
            key[index] = words[self.by_key.columns.data[index]]
        self.by_key.sync()
        return self.by_key.first(key)

    def fact_at(self, table: Table, row: Size) -> Any:
        fact = self.dictionary.kept_fact(table.value(row, table.key_width))
        return self.schema.build(table.values(row)[:-1]) if fact is None else fact

    def reclaim(self) -> Status:
        """Let go of retracted objects and dead rows. No transaction may be open."""
        table: Table = self.table
        words: Words = cython.cast(Words, self.buffer.data)
        place: Size
        for place in range(self.released, table.deaths.size):
            table.read(table.deaths.data[place], words)
            tag: Word = words[table.key_width]
            twin: Size = table.find(words)  # which a rollback may have made
            if twin < 0 or table.word(twin, table.key_width) != tag:
                if not tag & 1:
                    self.dictionary.let_go(tag >> 1)
                elif type(time := self.dictionary.decode(tag)) is int:
                    self.dictionary.let_go(time)
        if table.bits & 1:  # they may have been the last to hold some values
            self.dictionary.note_losses(table.deaths.size - self.released)
        self.released = table.deaths.size
        if self.dictionary.allowance < 0:
            budget: Any = self.network.budget
            if budget.used > budget.limit // 32 * 31:  # dead rows still hold their values
                return self.compact(True)
        return self.compact(False) if table.deaths.size > table.live else 0

    def compact(self, is_urgent: cython.bint) -> Status:
        self.network.budget.waive(1)
        try:
            if is_urgent:
                self.table.compact()
            else:
                self.table.reclaim()
        except MemoryError:
            pass  # the change has been made, and this can wait
        finally:
            self.network.budget.waive(-1)
            self.released = self.table.deaths.size
        return 0
