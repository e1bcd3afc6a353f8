"""Counts repeated results in the CPU's cache, so that they cost few searches of the large target.

A join that drops columns may produce one result many times. In `path(x, z) :- path(x, y), edge(y,
z)`, every y between x and z gives the same row. Each worker of a `ParallelJoin` therefore ends its
steps in a preaggregator instead of a `Sink`. The preaggregator turns the results (1, 5), (1, 6),
(1, 5) into the *counted keys* (1, 5, 2) and (1, 6, 1), each a result's key followed by its count.
If the inputs have variants, such as True or 2.0, the variant of each column follows too.

`parallel.partitioning` has sorted the driving rows into buckets, here by x, so that repeats come
close together and the set of counts stays small.

Invariants: counted keys are written in the order in which their results first occurred, and never
in the middle of a bucket. A count stops rising at 2**31, which the table reports as an overflow if
it is added.
"""

from __future__ import annotations

from collections.abc import Sequence

import cython

from yieldindex.joins.steps import Step
from yieldindex.parallel.workers import WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        DEAD,
        Batch,
        Key,
        Keys,
        Long,
        Size,
        Status,
        Words,
        load_shared,
        memcpy,
        prefetch,
        swap_if,
    )

_CACHED = cython.declare(Size, 2048)  # The distinct results to gather before writing them out.
_MOST_WRITTEN = cython.declare(Size, 1 << 22)  # Cells.


class Preaggregator(Step):
    """The last step of a worker's chain. It appends counted keys of `step` cells to `written`.

    This base class writes each result as it comes, which is best if few are repeated. If there
    are so many after all that it `is_overrun`, the worker gives up its morsel.
    """

    def __init__(self, outputs: Sequence[int], has_variants: cython.bint = False) -> None:
        self.outputs = Vector(outputs)
        self.step: Size = (1 + has_variants) * self.outputs.size + 1
        self.written = Vector()
        self.results: Long = 0  # The number of results pushed, including repeats.
        self.is_overrun: cython.bint = False

    def push(self, registers: Words) -> Status:
        if self.written.size > _MOST_WRITTEN:
            self.is_overrun = True
            return 0
        self.written.reserve(self.written.size + self.step)
        cells: Keys = self.written.data + self.written.size
        width: Size = self.outputs.size
        column: Size
        for column in range(width):
            cells[column] = cython.cast(Key, registers[self.outputs.data[column]])
        cells[width] = 1
        for column in range(self.step - width - 1):
            cells[width + 1 + column] = registers[self.outputs.data[column]] >> 32
        self.written.size += self.step
        self.results += 1
        return 0

    def end_bucket(self, registers: Words) -> Status:
        """Called between buckets, where the counts so far may be written out.

        The registers must still have the values of the bucket that has ended.
        """
        return self.flush(registers)

    def flush(self, registers: Words) -> Status:
        """Append the counts so far to `written`, and start counting afresh."""
        return 0


class HashPreaggregator(Preaggregator):
    """Counts results of any form in a small hash table."""

    def __init__(self, outputs: Sequence[int], has_variants: cython.bint) -> None:
        Preaggregator.__init__(self, outputs, has_variants)
        self.seen = HashedRows(None, len(outputs), len(outputs), 1)
        self.key = Vector()
        self.key.words(len(outputs))

    def push(self, registers: Words) -> Status:
        key: Words = cython.cast(Words, self.key.data)
        column: Size
        for column in range(self.outputs.size):
            key[column] = registers[self.outputs.data[column]]
        row: Size = self.seen.number(key)
        count: Keys = self.seen.cells.data + (row * self.seen.stride + self.seen.width)
        count[0] += count[0] < DEAD
        self.results += 1
        return 0

    def end_bucket(self, registers: Words) -> Status:
        return self.flush(registers) if self.seen.size >= _CACHED else 0

    def flush(self, registers: Words) -> Status:
        count: Size = self.seen.size
        width: Size = self.seen.width
        self.written.reserve(self.written.size + count * self.step)
        cells: Keys = self.written.data + self.written.size
        row: Size
        column: Size
        if self.step == self.seen.stride:
            memcpy(cells, self.seen.cells.data, 4 * count * self.step)
        else:
            for row in range(count):
                memcpy(cells, self.seen.cells.data + row * (width + 1), 4 * (width + 1))
                for column in range(width):
                    cells[width + 1 + column] = self.seen._word(row, column) >> 32
                cells += self.step
        self.written.size += count * self.step
        self.seen.size = 0
        return self.seen.forget(2 * count)


class DensePreaggregator(Preaggregator):
    """Counts results in a plain array, when only output number `free` varies within a bucket.

    That output's key, which is below `keys`, is the index into `counts`. `touched` lists the keys
    whose counts are not zero. The other outputs are read from the registers at each `flush`.
    """

    def __init__(self, outputs: Sequence[int], free: Size, keys: Size) -> None:
        Preaggregator.__init__(self, outputs)
        self.free = free
        self.place: Size = outputs[free]
        self.counts = Vector()
        self.counts.pad(keys, 0)
        self.touched = Vector()
        self.touched.reserve(keys + 1)

    def push(self, registers: Words) -> Status:
        key: Key = cython.cast(Key, registers[self.place])
        # To avoid a branch, always write the key, but keep it only if it is new.
        self.touched.data[self.touched.size] = key
        before: Key = self.counts.data[key]
        self.touched.size += before == 0
        self.counts.data[key] = before + (before < DEAD)
        self.results += 1
        return 0

    def push_rows(
        self, table: Table, rows: Keys, count: Size, registers: Words, base: Size
    ) -> Size:
        """Count the free column straight from `table`, if it has that column."""
        if not 0 <= self.place - base < table.stored:
            return Preaggregator.push_rows(self, table, rows, count, registers, base)
        cells: Keys = table.cells.data + (self.place - base)
        stride: Size = table.stride
        counts: Keys = self.counts.data
        touched: Keys = self.touched.data
        size: Size = self.touched.size
        has_dead: cython.bint = table.live < table.size
        dead: Size = 0
        place: Size
        for place in range(count):
            if place + 12 < count:
                prefetch(cells + rows[place + 12] * stride)
            if has_dead and not table.alive(rows[place]):
                dead += 1
                continue
            key: Key = cells[rows[place] * stride]
            before: Key = counts[key]
            touched[size] = key
            size += before == 0
            counts[key] = before + (before < DEAD)
        self.touched.size = size
        self.results += count - dead
        return count - dead

    def flush(self, registers: Words) -> Status:
        step: Size = self.outputs.size + 1
        self.written.reserve(self.written.size + self.touched.size * step)
        cells: Keys = self.written.data + self.written.size
        place: Size
        column: Size
        for place in range(self.touched.size):
            key: Key = self.touched.data[place]
            for column in range(step - 1):
                cells[column] = (
                    key
                    if column == self.free
                    else cython.cast(Key, registers[self.outputs.data[column]])
                )
            cells[step - 1] = self.counts.data[key]
            self.counts.data[key] = 0
            cells += step
        self.written.size += self.touched.size * step
        self.touched.size = 0
        return 0


def count_existing(
    table: Table,
    counted_keys: Keys,
    count: Size,
    step: Size,
    which: Size,
    is_shared: cython.bint,
    workers: WorkerPool,
) -> Size:
    """Add each counted key's count to counter `which` of its live row in `table`, if there is one.

    No row is added or moved, so several threads can do this at once. If they may meet the same
    keys, `is_shared` must be set, which makes the additions atomic.

    The counted keys that were not applied are moved to the front of `counted_keys`, in order. If
    there are n of them, the result is n. It is -1 - n instead if any of them does have a row, but
    was left over: because the sum would not fit in its counter, or because it may need replacing.
    """
    codes = cython.declare(Batch)
    unit: cython.int = table.unit(which)
    most: Long = table.most(which)
    has_variants: cython.bint = step > table.key_width + 1 or table.bits >> 32 != 0
    may_replace: cython.bint = has_variants and not table.recursive
    is_full: cython.bint = False
    left: Size = 0
    start: Size = 0
    index: Size
    cell: Size
    while start < count:
        batch: Keys = counted_keys + start * step
        size: Size = min(BATCH, count - start)
        start += size
        if not start & 0xFFFFF:
            workers.check()
        for index in range(size):
            codes[index] = table.hash_cells(batch + index * step)
            prefetch(table.slots.data + (codes[index] >> table.shift))
        for index in range(size):
            table.likely_row(codes[index])
        for index in range(size):
            counted_key: Keys = batch + index * step
            place: Size = table.candidate(codes[index], codes[index] >> table.shift)
            row: Size = table.row_in(table.slots.data[place])
            while row >= 0 and not table.has_cells(row, counted_key):
                place = table.candidate(codes[index], (place + 1) & table.mask)
                row = table.row_in(table.slots.data[place])
            if row >= 0 and table.alive(row):
                if not table.is_counted:
                    continue
                counter: Keys = table.counter(row, which)
                # A row without support is replaced if its new support has other variants.
                if not may_replace or load_shared(counter):
                    if _bump(counter, counted_key[table.key_width], unit, most, is_shared):
                        continue
                is_full = True
            for cell in range(step):
                counted_keys[left * step + cell] = counted_key[cell]
            left += 1
    return -1 - left if is_full else left


def _bump(
    cell: Keys, more: Long, unit: cython.int, most: Long, is_shared: cython.bint
) -> cython.bint:
    """Add `more` to the counter that starts at bit `unit` of a cell.

    Returns False, and changes nothing, if the sum would exceed `most`.
    """
    while True:
        seen: Key = load_shared(cell)
        if (seen >> unit & most) + more > most:
            return False
        if not is_shared:
            cell[0] = seen + (more << unit)
            return True
        if swap_if(cell, seen, seen + (more << unit)):
            return True
