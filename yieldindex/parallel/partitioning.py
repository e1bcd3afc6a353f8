"""Sorts the rows that drive a join so that equal results come together, and cuts them into morsels.

A driving row's *carried* columns are those that appear in the key of its results. In the rule

    path(x, z) :- path(x, y), edge(y, z).

a row of `path` carries x, so rows that differ in x cannot give the same result. Sorting the rows
into *buckets* by x lets `joins.preaggregation` count all the repeats of a result in one small set,
and keeps two workers from producing the same result.

A *morsel* is the run of rows that a worker joins as one task. Rows are not sorted if they carry
nothing, or if they carry their whole key, as then no two rows share a result anyway.

Invariants: a morsel never splits a bucket. The sort is a stable counting sort, so the order is the
same for any number of threads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Key, Keys, Size, Status


class Partitioning(Job):
    """The morsels of one batch of rows, and the job that sorts those rows.

    After `partition`, morsel n is `listed[bounds[n]:bounds[n + 1]]`. If `listed` is null, it is the
    live rows numbered from `bounds[n]` to `bounds[n + 1]`.
    """

    if not cython.compiled:  # partitioning.pxd has this, so that other modules can inline it
        bucket: Callable[[Size], Size]

    def __init__(self, table: Table, carried: Sequence[int], may_sort: bool) -> None:
        Job.__init__(self, 0)
        self.table = table
        carried = [column for column in carried if column < table.stored]  # The others are zero.
        self.carried = Vector(carried)
        self.is_whole_key: cython.bint = set(carried) >= set(range(table.key_width))
        self.is_sorted: cython.bint = may_sort and len(carried) > 0 and not self.is_whole_key
        # True if no two morsels can give the same result.
        self.is_partitioned: cython.bint = self.is_sorted or self.is_whole_key
        # True if a bucket is one key of the only carried column. Otherwise buckets are hashed.
        self.is_exact: cython.bint = False
        self.shift: cython.int = 0
        self.listed: Keys = NO_KEYS
        self.order = Vector()  # The sorted row numbers, which `listed` points to after a sort.
        self.start: Size = 0
        self.stop: Size = 0
        self.buckets: Size = 0
        # For each task and bucket: first the count of its rows, then the place of its next row.
        self.starts = Vector()
        self.is_placing: cython.bint = False  # False while counting, True while placing.
        self.bounds = Vector()

    def partition(
        self, listed: Keys, start: Size, stop: Size, morsel: Size, workers: WorkerPool
    ) -> Status:
        """Divide rows into morsels of about `morsel` rows each.

        The rows are `listed[start:stop]` or, if `listed` is null, the live rows numbered from
        `start` to `stop`.
        """
        self.listed, self.start, self.stop = listed, start, stop
        if self.is_sorted:
            return self._sort(morsel, workers)
        while start < stop:
            self.bounds.push(start)
            start += morsel
        return self.bounds.push(stop)

    def _sort(self, morsel: Size, workers: WorkerPool) -> Status:
        """Count the rows of each bucket, turn the counts into positions, and place the rows."""
        count: Size = self.stop - self.start
        self.buckets = cython.cast(Size, cython.cast(Key, self.table.bits)) + 1
        self.is_exact = self.carried.size == 1 and self.buckets <= min(8 * count + 16384, 1 << 22)
        if not self.is_exact:
            # Use a hashed bucket for every two to four rows, up to 65,536 buckets.
            self.shift = 63
            while self.shift > 48 and count >> 66 - self.shift:
                self.shift -= 1
            self.buckets = 1 << 64 - self.shift
        per_task: Size = workers.thresholds.sort_rows_per_task + self.buckets // 4
        self.tasks = max(1, min(workers.threads, count // per_task))
        self.starts.pad(self.tasks * self.buckets, 0)
        workers.run(self)
        self.bounds.push(0)
        total: Key = 0
        bucket: Size
        task: Size
        for bucket in range(self.buckets):
            for task in range(self.tasks):
                cell: Keys = self.starts.data + task * self.buckets + bucket
                cell[0], total = total, total + cell[0]
            if total - self.bounds.data[self.bounds.size - 1] >= morsel:
                self.bounds.push(total)
        self.bounds.push(total)
        self.order.reserve(total)
        self.taken, self.is_stopped, self.is_placing = 0, False, True
        workers.run(self)
        self.listed = self.order.data
        return self.starts.truncate(0)

    def perform(self, worker: Size, task: Size) -> Status:
        """Count one stretch of the rows by bucket or, if `is_placing`, write them to `order`."""
        starts: Keys = self.starts.data + task * self.buckets
        listed: Keys = self.listed
        count: Size = self.stop - self.start
        place: Size
        for place in range(
            self.start + count * task // self.tasks, self.start + count * (task + 1) // self.tasks
        ):
            if place & 0xFFFFF == 0xFFFFF:
                self.workers.check()
            if listed or self.table.alive(place):
                row: Size = listed[place] if listed else place
                cell: Keys = starts + self.bucket(row)
                if self.is_placing:
                    self.order.data[cell[0]] = row
                cell[0] += 1
        return 0
