"""Puts the rows that drive a join in the order that brings equal results together."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Key, Keys, Size, Status


class Partitioning(Job):
    """Sorts rows into buckets by the columns that they carry into the result, and cuts them into
    morsels: morsel n is the places from `bounds[n]` to `bounds[n + 1]` of `listed`, or without
    that the live rows so numbered.

    If `is_partitioned`, no two buckets can give the same result. If `is_exact`, a bucket is one
    key of the one carried column. The sort is stable, so the threads that share it do not show.
    """

    if not cython.compiled:  # arrangement.pxd has these, so that other modules can inline them
        bucket: Callable[[Size], Size]

    def __init__(self, table: Table, carried: Sequence[int]) -> None:
        Job.__init__(self, 0)
        self.table = table
        self.carried = Vector(carried)
        is_whole_key: cython.bint = set(carried) >= set(range(table.key_width))
        self.is_sorted: cython.bint = len(carried) > 0 and not is_whole_key
        self.is_partitioned: cython.bint = self.is_sorted or is_whole_key
        self.is_exact: cython.bint = False
        self.shift: cython.int = 0
        self.listed: Keys = NO_KEYS
        self.order = Vector()
        self.start: Size = 0
        self.stop: Size = 0
        self.buckets: Size = 0
        self.starts = Vector()  # for each task, where its next row of each bucket goes
        self.is_placing: cython.bint = False
        self.bounds = Vector()

    def partition(
        self, listed: Keys, start: Size, stop: Size, morsel: Size, workers: WorkerPool
    ) -> Status:
        self.listed, self.start, self.stop = listed, start, stop
        if self.is_sorted:
            return self._sort(morsel, workers)
        while start < stop:
            self.bounds.push(start)
            start += morsel
        return self.bounds.push(stop)

    def _sort(self, morsel: Size, workers: WorkerPool) -> Status:
        count: Size = self.stop - self.start
        self.buckets = cython.cast(Size, cython.cast(Key, self.table.bits)) + 1
        self.is_exact = self.carried.size == 1 and self.buckets <= min(8 * count + 16384, 1 << 22)
        if not self.is_exact:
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
        """Count, or place, one stretch of the rows."""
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
