"""Changes to many inserted facts of one class, without building their objects.

A column is a list, or a view of int64. A transaction must be open.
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
    """Insert rows. Each gets the next time, unless `tags` has its time or its entry."""
    table: Table = relation.table
    buffer = Vector()
    words: Words = buffer.words(BATCH * table.width)
    packed = [bytes(each) if type(each) is memoryview else each for each in columns]
    total: Size = len(columns[0] if tags is None else tags)
    start: Size = 0
    column: Size
    row: Size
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
    if relation.stated:
        store.make_own(relation, zip(*columns, strict=True))


def _encode(
    relation: ClassNode, column: Size, values: Any, start: Size, count: Size, words: Words
) -> Status:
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
    """Retract the rows that are there."""
    buffer = Vector()
    words: Words = buffer.words(relation.table.width)
    index: Size
    column: Size
    for index in range(len(columns[0])):
        for column in range(relation.table.key_width):
            words[column] = relation.dictionary.find(columns[column][index])
        store.retract_row(relation, relation.table.find(words))


def clear(store: Store, relation: ClassNode) -> None:
    row: Size
    for row in range(relation.table.size):
        poll_signals(row, 18)
        if relation.table.alive(row):
            store.retract_row(relation, row)


def advance_clock(store: Store, time: Long) -> None:
    store.clock = max(store.clock, time)
