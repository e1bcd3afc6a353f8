"""Changes many inserted facts of one class by columns, without building their objects.

This is the second of two insert paths. `Store.insert` takes one object at a time, and so can
replace the fact that has the same key, hold payload, keep the object and go on to set a timer. For
a large file, building and keeping an object for each row would cost far more than the row. So
`load` only encodes columns and adds the rows in batches. An object is built later, if a callback or
a query asks for the fact.

`load` checks no keys, runs no constructor and sets no timers, so its callers choose the path:

- `Engine.load` and the command line come here when `rete.data.loading.packed` gives columns. For
  that, the class must have no key and a constructor that only stores its arguments, and the source
  must give no payload and leave out no column whose default has to be computed.
- A cluster's shard comes here for a batch that arrives as the columns of one class, if the class
  has no key and there is no `ttl`.
- Restoring a snapshot always comes here. Its facts have been inserted before, so it passes their
  time tags, with any payload in a `FactVersion`, and sets their timers afterwards.

A column is a list, `Texts`, or a memoryview of int64 or doubles. The last two kinds are *packed*,
and their cells never become objects: threads look them up in the dictionary, and then one thread
enters those that are new. A transaction must be open, because a failure leaves a change half made.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.data.texts import Texts
from rete.network.class_node import ClassNode
from rete.network.time_tags import FactVersion
from rete.runtime.store import Store
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        NOTHING,
        SMALL_LIMIT,
        Bytes,
        Key,
        Keys,
        Long,
        Longs,
        Size,
        Status,
        Words,
        address_of,
        poll_signals,
        prefetch,
    )
    from yieldindex.scalars import (
        FLOAT,
        INTEGER,
        OTHER,
        TEXT,
        Scalar,
        ScalarBatch,
        make_scalar,
        of_bytes,
    )


def load(store: Store, relation: ClassNode, columns: Sequence[Any], tags: Any = None) -> None:
    """Insert a row for each position in the columns. A fact that is there already stays as it is.

    Each row gets the next time as its time tag, unless `tags` gives its time or its `FactVersion`.
    """
    table: Table = relation.table
    buffer = Vector()
    words: Words = buffer.words(BATCH * table.width)
    total: Size = len(columns[0] if tags is None else tags)
    start: Size = 0
    column: Size
    row: Size
    allowance: Size = relation.dictionary.allowance
    live: Size = table.live
    store.will_change(relation)
    is_final: cython.bint = relation.network.is_one_shot  # No rule will ask for a fact's time.
    if is_final and not table.size:
        table.stop_counting()
    packed = [_look_up(relation, each, total) for each in columns]
    if total > table.size:  # Grow the hash table once, and not at each doubling.
        table.make_room(total)
    while start < total:
        count: Size = min(BATCH, total - start)
        for column in range(table.key_width):
            _encode(relation, column, packed[column], start, count, words + column)
        for row in range(count):
            tag: Words = words + row * table.width + table.key_width
            if is_final:
                tag[0] = 0
            elif tags is None:
                store.clock += 1
                tag[0] = relation.dictionary.encode_integer(store.clock)
            elif type(tags[start + row]) is FactVersion:
                tag[0] = relation.dictionary.hold(tags[start + row])
            else:
                tag[0] = relation.dictionary.encode_integer(tags[start + row])
        table.count_batch(words, count, False)
        poll_signals(start // BATCH, 10)
        start += count
    # The values of the new rows are in use, so a sweep would find nothing to free among them.
    excused: Size = (table.live - live) * table.width
    relation.dictionary.allowance = min(allowance, relation.dictionary.allowance + excused)
    if relation.stated:
        store.make_own(relation, zip(*columns, strict=True))


class _PackedColumn(Job):
    """A packed column, and the job that looks up its cells in the dictionary.

    Attributes:
        numbers: The bits of each number, or for text where each cell starts.
        keys: The key of each cell, or NOTHING if it was not found.
        codes: The hash code of each cell that was not found.
    """

    def __init__(self, column: Any, dictionary: Dictionary, stretch: Size) -> None:
        self.size: Size = len(column)
        Job.__init__(self, (self.size + stretch - 1) // stretch)
        self.column, self.dictionary, self.stretch = column, dictionary, stretch
        is_text: cython.bint = type(column) is Texts
        self.kind: cython.int = TEXT if is_text else FLOAT if column.format == "d" else INTEGER
        self.numbers: Longs = cython.cast(Longs, address_of(column.starts if is_text else column))
        row: Size
        if is_text:
            self.text: Bytes = address_of(column.data)
            self.ends: Longs = cython.cast(Longs, address_of(column.ends))
            length: Size = len(column.data)
            for row in range(self.size):
                if not 0 <= self.numbers[row] <= self.ends[row] <= length:
                    raise IndexError("a cell lies outside its column")
        self.keys, self.codes = Vector(), Vector()
        self.keys.reserve(self.size)
        self.codes.reserve(self.size)

    def _cell(self, row: Size) -> Scalar:
        if self.kind == TEXT:
            return of_bytes(self.text + self.numbers[row], self.ends[row] - self.numbers[row])
        return make_scalar(self.kind, self.numbers[row], 0)

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        cells = cython.declare(ScalarBatch)
        start: Size = task * self.stretch
        stop: Size = min(self.size, start + self.stretch)
        place: Size
        while start < stop:
            count: Size = min(BATCH, stop - start)
            keys: Keys = self.keys.data + start
            are_small: cython.bint = self.kind == INTEGER
            for place in range(count if are_small else 0):
                keys[place] = cython.cast(Key, self.numbers[start + place]) * 2
                are_small &= -SMALL_LIMIT <= self.numbers[start + place] < SMALL_LIMIT
            if not are_small:
                for place in range(count):
                    cells[place] = self._cell(start + place)
                self.dictionary.look_up(cells, count, self.codes.data + start, keys)
            start += count
        return 0

    def encode(self, start: Size, count: Size, words: Words, width: Size) -> Status:
        """Write the words of some cells `width` apart, and enter those that were not found."""
        slots: Words = cython.cast(Words, self.dictionary.slots.data)
        row: Size
        for row in range(start + count, min(self.size, start + 2 * count)):
            if self.keys.data[row] == NOTHING:
                prefetch(slots + (self.codes.data[row] & self.dictionary.mask))
        for row in range(start, start + count):
            words[0] = self.keys.data[row]
            if words[0] == NOTHING:
                cell: Scalar = self._cell(row)
                if cell.kind == OTHER:
                    words[0] = self.dictionary.encode(self.column[row])
                elif cell.kind == INTEGER:
                    words[0] = self.dictionary.encode_scalar(cell)
                else:
                    words[0] = self.dictionary.enter(cell, self.codes.data[row])
            words += width
        return 0


def _look_up(relation: ClassNode, column: Any, total: Size) -> Any:
    """A `_PackedColumn` that has been looked up, or the column itself if it is a list."""
    if len(column) < total:
        raise IndexError("the columns differ in length")
    if type(column) is not memoryview and type(column) is not Texts:
        return column
    workers: WorkerPool = relation.network.workers
    stretch: Size = max(1, workers.thresholds.look_up_cells_per_task)
    packed: _PackedColumn = _PackedColumn(column, relation.dictionary, stretch)
    if packed.kind == INTEGER:  # Most integers are their own keys, which is too quick to share.
        packed.stretch, packed.tasks = packed.size, 1
    workers.run(packed)
    return packed


def _encode(
    relation: ClassNode, column: Size, values: Any, start: Size, count: Size, words: Words
) -> Status:
    """Encode `count` values of one column, from `start` on, into a batch of rows at `words`."""
    width: Size = relation.table.width
    row: Size
    if type(values) is _PackedColumn:
        return cython.cast(_PackedColumn, values).encode(start, count, words, width)
    relation.dictionary.prefetch(values, start, start + count)
    for row in range(count):
        try:
            words[row * width] = relation.dictionary.encode(values[start + row])
        except TypeError as error:
            name = relation.columns[column]
            raise relation.unhashable(name, values[start + row], None) from error
    return 0


def unload(store: Store, relation: ClassNode, columns: Sequence[Any]) -> None:
    """Retract the facts with these columns. A fact that is absent is passed over."""
    buffer = Vector()
    words: Words = buffer.words(relation.table.width)
    index: Size
    column: Size
    for index in range(len(columns[0])):
        for column in range(relation.table.key_width):
            words[column] = relation.dictionary.find(columns[column][index])
        store.retract_row(relation, relation.table.find(words))


def clear(store: Store, relation: ClassNode) -> None:
    """Retract every inserted fact of exactly this class."""
    row: Size
    for row in range(relation.table.size):
        poll_signals(row, 18)
        if relation.table.alive(row):
            store.retract_row(relation, row)


def advance_clock(store: Store, time: Long) -> None:
    """Make sure that every later change gets a time after `time`, as restored facts require."""
    store.clock = max(store.clock, time)
