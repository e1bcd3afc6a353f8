"""Joins a large batch of rows on several threads.

The target's rows must not move while workers search them, so the work goes in *waves* of two
phases:

- Each worker takes morsels and joins them through its own `MorselScan`, which preaggregates the
  results into *counted keys*: a result's key followed by how often it occurred. When adding, the
  worker also raises the counters of the rows that the target already has.
- When the morsels run out or a worker's buffer is full, the workers stop, and the remaining counted
  keys are merged into the target in the order of their morsels.

A worker gives up a morsel in which some value needs Python. The calling thread joins that morsel
when its turn comes in the merge, so an odd value costs the threads only its own morsel.

Invariant: the target's new rows come in the same order, however many workers there are and wherever
a wave ends. The firing order of rules depends on that.
"""

from __future__ import annotations

from collections.abc import Callable

import cython

from yieldindex.joins.morsel_scan import MorselScan
from yieldindex.joins.steps import Sink, Step
from yieldindex.parallel.bulk_append import BulkAppend
from yieldindex.parallel.partitioning import Partitioning
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.joins.preaggregation import count_existing
    from yieldindex.native import (
        BATCH,
        NOTHING,
        Batch,
        Keys,
        Long,
        Size,
        Status,
        Word,
        Words,
        borrow_item,
        poll_signals,
        prefetch,
    )


class ParallelJoin(Job):
    """A job with one task for each morsel of `rows`.

    `scan_for` gives a worker's prepared scan, which ends in a new preaggregator. `ending` is the
    join's checks and its sink.
    """

    def __init__(
        self,
        rows: Partitioning,
        sink: Sink,
        ending: Step,
        scan_for: Callable[[int], MorselScan],
    ) -> None:
        Job.__init__(self, rows.bounds.size - 1)
        self.rows, self.sink, self.ending = rows, sink, ending
        self.target: Table = sink.table
        self.scan_for = scan_for
        self.scans: list[MorselScan] = []
        # Three cells for each morsel: its worker, the place of its first counted key in that
        # worker's buffer, and how many counted keys it left there, or NOTHING if it was given up.
        self.outputs = Vector()
        self.outputs.pad(3 * self.tasks, 0)
        self.is_shared: cython.bint = False  # True if two workers may raise the same row's counter.
        self.is_full: cython.bint = False  # True if this wave has left over the key of some row.
        self.prepare_workers(1)
        self.first: MorselScan = self.scans[0]
        self.step: Size = self.first.preaggregator.step

    def prepare_workers(self, workers: Size) -> Status:
        while len(self.scans) < workers:
            self.scans.append(self.scan_for(len(self.scans)))
        self.is_shared = workers > 1 and not self.rows.is_partitioned
        return 0

    def is_small(self) -> cython.bint:
        """True if, going by the morsels so far, too little work is left to pay for threads."""
        done: Size = self.first.meter.index_accesses + self.first.meter.tuple_accesses
        done += self.rows.bounds.data[self.taken] - self.rows.bounds.data[0]
        enough: Size = self.workers.thresholds.parallel_join_work
        return done * (self.tasks - self.taken) <= enough * self.taken

    def perform(self, worker: Size, task: Size) -> Status:
        self.outputs.data[3 * task] = worker
        return self._join(cython.cast(MorselScan, borrow_item(self.scans, worker)), task)

    def _join(self, scan: MorselScan, task: Size) -> Status:
        """Join one morsel, and leave in the worker's buffer the counted keys for `_merge`."""
        start: Size = scan.preaggregator.written.size
        results: Long = scan.preaggregator.results
        searches: Long = scan.meter.index_accesses
        fetches: Long = scan.meter.tuple_accesses
        scan.run_morsel(task)
        if scan.meter.needs_python or scan.preaggregator.is_overrun:
            scan.preaggregator.is_overrun = False
            scan.preaggregator.written.size, scan.preaggregator.results = start, results
            scan.meter.index_accesses, scan.meter.tuple_accesses = searches, fetches
            self.outputs.data[3 * task + 2] = NOTHING
            return 0
        count: Size = (scan.preaggregator.written.size - start) // self.step
        if not self.sink.losing:
            count = count_existing(
                self.target,
                scan.preaggregator.written.data + start,
                count,
                self.step,
                self.sink.counter,
                self.is_shared,
                self.workers,
            )
            if count < 0:
                self.is_full = True
                count = -1 - count
        scan.preaggregator.written.size = start + count * self.step
        self.outputs.data[3 * task + 1] = start // self.step
        self.outputs.data[3 * task + 2] = count
        if scan.preaggregator.written.size > self.workers.thresholds.buffered_cells:
            self.is_stopped = True
        return 0

    def run(self, workers: WorkerPool) -> Status:
        """Run waves until every morsel has been joined."""
        scan: MorselScan
        while self.taken < self.tasks:
            first: Size = self.taken
            self.is_stopped = self.is_full = False
            try:
                workers.run(self)
            finally:  # Count even after a failure, as the totals show which join has run away.
                for scan in self.scans:
                    self.sink.results += scan.preaggregator.results
                    scan.preaggregator.results = 0
            self._merge(first)
        return 0

    def _merge(self, first: Size) -> Status:
        """Apply to the target what is left of the wave that began with morsel `first`."""
        # If the leftover keys are distinct and all absent from the target, a bulk append can add
        # them without searching.
        are_new: cython.bint = self.rows.is_partitioned and not (self.is_full or self.sink.losing)
        append: BulkAppend = BulkAppend(self.target, self.sink.counter, self.step)
        scan: MorselScan
        task: Size
        for task in range(first, self.taken):
            output: Keys = self.outputs.data + 3 * task
            scan = self.scans[output[0]]
            start: Size = cython.cast(Size, output[1]) * self.step
            if output[2] == NOTHING:
                append.run(self.workers)
                append = BulkAppend(self.target, self.sink.counter, self.step)
                self._join_alone(task)
            elif are_new:
                append.add(scan.preaggregator.written.data + start, output[2])
            else:
                with cython.nogil:
                    self._count(scan.preaggregator.written.data + start, output[2])
        append.run(self.workers)
        for scan in self.scans:
            scan.preaggregator.written.size = 0
        return 0

    def _join_alone(self, task: Size) -> Status:
        """Join a morsel that a worker has given up, straight into the target."""
        preaggregator: Step = self.first.preaggregator
        self.first.end_in(self.ending)
        self.first.run_morsel(task)
        self.sink.finish()
        self.first.end_in(preaggregator)
        return self.workers.check()

    def _count(self, counted_keys: Keys, count: Size) -> Status:
        """Add or subtract counted keys on this thread, searching the target for each."""
        codes = cython.declare(Batch)
        step: Size = self.step
        width: Size = self.target.key_width
        words: Words = self.target.scratch.words(self.target.width)
        index: Size
        column: Size
        while count:
            size: Size = min(BATCH, count)
            if not self.sink.losing:
                self.target.make_room(size)
            for index in range(size):
                codes[index] = self.target.hash_cells(counted_keys + index * step)
                prefetch(self.target.slots.data + (codes[index] >> self.target.shift))
            for index in range(size):
                self.target.likely_row(codes[index])
            for index in range(size):
                for column in range(self.target.width):
                    words[column] = counted_keys[column] if column < width else 0
                for column in range(step - width - 1):
                    words[column] |= cython.cast(Word, counted_keys[width + 1 + column]) << 32
                if self.sink.losing:
                    self.target.subtract_times(
                        words, codes[index], self.sink.counter, counted_keys[width]
                    )
                else:
                    self.target.add_times(
                        words, codes[index], self.sink.counter, counted_keys[width]
                    )
                counted_keys += step
            count -= size
            poll_signals(count // BATCH, 13)
        return 0
