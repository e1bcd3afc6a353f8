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

A column is a list, or a memoryview of int64. A transaction must be open, because a failure leaves a
change half made.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from rete.network.class_node import ClassNode
from rete.network.time_tags import FactVersion
from rete.runtime.store import Store
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import BATCH, Bytes, Long, Longs, Size, Status, Words, poll_signals


def load(store: Store, relation: ClassNode, columns: Sequence[Any], tags: Any = None) -> None:
    """Insert a row for each position in the columns. A fact that is there already stays as it is.

    Each row gets the next time as its time tag, unless `tags` gives its time or its `FactVersion`.
    """
    table: Table = relation.table
    buffer = Vector()
    words: Words = buffer.words(BATCH * table.width)
    packed = [bytes(each) if type(each) is memoryview else each for each in columns]
    total: Size = len(columns[0] if tags is None else tags)
    start: Size = 0
    column: Size
    row: Size
    allowance: Size = relation.dictionary.allowance
    live: Size = table.live
    store.will_change(relation)
    while start < total:
        count: Size = min(BATCH, total - start)
        for column in range(table.key_width):
            _encode(relation, column, packed[column], start, count, words + column)
        for row in range(count):
            tag: Words = words + row * table.width + table.key_width
            if tags is None:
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


def _encode(
    relation: ClassNode, column: Size, values: Any, start: Size, count: Size, words: Words
) -> Status:
    """Encode `count` values of one column, from `start` on, into a batch of rows at `words`."""
    width: Size = relation.table.width
    row: Size
    if type(values) is bytes:
        if len(values) < 8 * (start + count):
            raise IndexError("the columns differ in length")
        integers: Longs = cython.cast(Longs, cython.cast(Bytes, values)) + start
        for row in range(count):
            words[row * width] = relation.dictionary.encode_integer(integers[row])
        return 0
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
