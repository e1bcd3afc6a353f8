"""Appends many new rows to a table at once, and hashes them, on several threads.

`ParallelJoin` ends a wave with lists of *counted keys*, which `joins.preaggregation` makes. If all
the keys are distinct and new to the table, each list's place among the rows is known in advance.
Threads can then copy the lists without locks, which also spreads the page faults of the fresh
memory among them. A second job enters the new rows in the hash table by compare-and-swap.

Invariants: the rows come in the order of their lists, whichever thread copies them. If hashing is
interrupted, the table is left `is_unhashed`, and its next search hashes it again.
"""

from __future__ import annotations

import cython

from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import DEAD, Key, Keys, Size, Status, Word, Words, memset


class _HashRows(Job):
    """The job that enters a table's rows from `start` on in its slots, `stretch` rows to a task."""

    def __init__(self, table: HashedRows, start: Size, stretch: Size) -> None:
        Job.__init__(self, (table.size - start + stretch - 1) // stretch)
        self.table = table
        self.start = start
        self.stretch = stretch
        self.filled = Vector()  # How many empty slots each task has used.
        self.filled.pad(self.tasks, 0)
        self.is_shared: cython.bint = False

    def prepare_workers(self, workers: Size) -> Status:
        self.is_shared = workers > 1
        return 0

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        start: Size = self.start + task * self.stretch
        stop: Size = min(self.table.size, start + self.stretch)
        self.filled.data[task] = self.table.point(start, stop, self.is_shared)
        return 0


class _ClearSlots(Job):
    """The job that zeroes a hash table's slots, `stretch` slots to a task."""

    def __init__(self, slots: Vector, stretch: Size) -> None:
        Job.__init__(self, (slots.size + stretch - 1) // stretch)
        self.slots = slots
        self.stretch = stretch

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        start: Size = task * self.stretch
        memset(self.slots.data + start, 0, 4 * min(self.stretch, self.slots.size - start))
        return 0


class BulkAppend(Job):
    """Appends lists of counted keys to a table, with their counts in counter `which`.

    The keys must be distinct, and none may have a live row in the table. Each list is one task.
    """

    def __init__(self, table: Table, which: Size, step: Size) -> None:
        """`step` is the number of cells in a counted key."""
        Job.__init__(self, 0)
        self.table = table
        self.which = which
        self.step = step
        self.lists = Vector()  # The address of each list, as a 64-bit word.
        self.starts = Vector([0])  # Where each list begins among the new rows, and then the total.
        self.bits = Vector()  # The bitwise OR of each list's words, for the table's `bits`.

    def add(self, counted_keys: Keys, count: Size) -> Status:
        """Queue a list of counted keys. It is not copied, so it must stay valid through `run`."""
        if count:
            addresses: Words = self.lists.words(self.tasks + 1)
            addresses[self.tasks] = cython.cast(Size, counted_keys)
            self.tasks += 1
            self.starts.push(self.starts.data[self.tasks - 1] + count)
        return 0

    def _counted_keys(self, task: Size) -> Keys:
        addresses: Words = cython.cast(Words, self.lists.data)
        return cython.cast(Keys, cython.cast(Size, addresses[task]))

    def run(self, workers: WorkerPool) -> Status:
        """Append all the queued lists, and hash the new rows."""
        if not self.tasks:
            return 0
        table: Table = self.table
        added: Size = self.starts.data[self.tasks]
        highest: Key = 0
        task: Size
        index: Size
        # Rows cannot be widened while threads write them, so make room for the highest count first.
        for task in range(self.tasks if table.is_packed else 0):
            counts: Keys = self._counted_keys(task) + table.key_width
            for index in range(self.starts.data[task + 1] - self.starts.data[task]):
                highest = max(highest, counts[index * self.step])
        table.make_room_to_count(self.which, highest)
        table.reserve(table.size + added)
        self.bits.pad(2 * self.tasks, 0)
        if table.bits >> 32 or self.step > table.key_width + 1:
            table.variants.size = min(table.variants.size, table.size * table.width)
            table.variants.pad((table.size + added) * table.width, 0)
        workers.run(self)
        for task in range(self.tasks):
            table.bits |= cython.cast(Words, self.bits.data)[task]
        if not table.bits >> 32:
            table.variants.truncate(0)
        start: Size = table.size
        table.size += added
        table.live += added
        if table.is_crowded(table.filled + added, table.size):
            return rehash(table, table.filled + added, workers)
        return _point(table, start, workers)

    def is_small(self) -> cython.bint:
        return self.starts.data[self.tasks] < self.workers.thresholds.parallel_append_rows

    def perform(self, worker: Size, task: Size) -> Status:
        counted_keys: Keys = self._counted_keys(task)
        width: Size = self.table.key_width
        stride: Size = self.table.stride
        first: Size = self.table.size + self.starts.data[task]
        cells: Keys = self.table.cells.data + first * stride
        offset: Size = self.table.stored + (0 if self.table.is_packed else self.which)
        unit: cython.int = self.table.unit(self.which)
        bits: Word = 0
        column: Size
        row: Size
        for row in range(first, self.table.size + self.starts.data[task + 1]):
            if row & 0x3FFFFF == 0x3FFFFF:
                self.workers.check()
            for column in range(stride):
                key: Key = counted_keys[column] if column < width else 0
                cells[column] = key
                bits |= key
            for column in range(self.step - width - 1):
                variant: Word = counted_keys[width + 1 + column]
                self.table.variants.data[row * self.table.width + column] = variant
                bits |= variant << 32
            if self.table.is_counted:
                if counted_keys[width] >= DEAD:
                    # The count is too large for any counter, so this raises OverflowError.
                    self.table.make_room_to_count(self.which, counted_keys[width])
                cells[offset] = counted_keys[width] << unit
            cells += stride
            counted_keys += self.step
        cython.cast(Words, self.bits.data)[task] = bits
        return 0


def finish_hash(table: Table, workers: WorkerPool) -> Status:
    """Hash a table whose hashing was put off. This must be done before threads search the table."""
    table.wait_for_turn()
    if table.is_unhashed:
        table.is_busy = True
        try:
            rehash(table, table.size, workers)
        finally:
            table.is_busy = False
    return 0


def rehash(table: HashedRows, keys: Size, workers: WorkerPool) -> Status:
    """Rebuild the table's slots on the worker pool, with room for `keys` keys."""
    table.lay_out(keys)
    try:
        workers.run(_ClearSlots(table.slots, workers.thresholds.slots_per_task))
    except BaseException:
        table.is_unhashed = True
        raise
    return _point(table, 0, workers)


def _point(table: HashedRows, start: Size, workers: WorkerPool) -> Status:
    """Enter the rows from `start` on in the table's slots, on the worker pool."""
    job: _HashRows = _HashRows(table, start, workers.thresholds.hash_rows_per_task)
    try:
        workers.run(job)
    except BaseException:
        table.is_unhashed = True
        raise
    task: Size
    for task in range(job.tasks):
        table.filled += job.filled.data[task]
    return 0
