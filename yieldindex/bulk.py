"""Takes a large batch through a join, on several threads."""

from __future__ import annotations

from collections.abc import Callable

import cython

from yieldindex.adoption import Adoption
from yieldindex.arrangement import Arrangement
from yieldindex.crew import Job
from yieldindex.feeder import Feeder
from yieldindex.index import Meter
from yieldindex.steps import Sink
from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        Batch,
        Keys,
        Size,
        Status,
        Words,
        borrow_item,
        pace,
        prefetch,
    )
    from yieldindex.tallies import recount


class Bulk(Job):
    """Works in waves. In each, workers join morsels, tally the results, and count those that the
    target has already. The others are then added in the order of their morsels, so the target's
    rows come in one order, however many workers there are and wherever a wave ends.

    Results are bare keys, so no table may have variants, and no step may need Python.
    """

    def __init__(
        self, rows: Arrangement, sink: Sink, meter: Meter, new_feeder: Callable[[Meter], Feeder]
    ) -> None:
        Job.__init__(self, rows.bounds.size - 1)
        self.rows = rows
        self.sink = sink
        self.target: Table = sink.table
        self.meter = meter
        self.new_feeder = new_feeder
        self.feeders: list[Feeder] = []
        self.meters: list[Meter] = []
        # For each morsel: its worker, and the start and count of its tallies.
        self.outputs = Vector()
        self.outputs.pad(3 * self.tasks, 0)
        self.is_shared: cython.bint = False
        self.is_full: cython.bint = False
        self.enlist(1)
        self.first_meter = self.meters[0]

    def enlist(self, workers: Size) -> Status:
        while len(self.feeders) < workers:
            self.meters.append(Meter(self.meter.crew))
            self.feeders.append(self.new_feeder(self.meters[-1]))
        self.is_shared = workers > 1 and not self.rows.is_partitioned
        return 0

    def is_small(self) -> cython.bint:
        done: Size = self.first_meter.index_accesses + self.first_meter.tuple_accesses
        return done * (self.tasks - self.taken) <= 8 * self.meter.crew.batch * self.taken

    def perform(self, worker: Size, task: Size) -> Status:
        self.outputs.data[3 * task] = worker
        return self._join(cython.cast(Feeder, borrow_item(self.feeders, worker)), task)

    def _join(self, feeder: Feeder, task: Size) -> Status:
        step: Size = self.target.key_width + 1
        start: Size = feeder.tally.written.size
        feeder.feed(task)
        count: Size = (feeder.tally.written.size - start) // step
        if not self.sink.losing:
            count = recount(
                self.target,
                feeder.tally.written.data + start,
                count,
                self.sink.counter,
                self.is_shared,
                self.crew,
            )
            if count < 0:
                self.is_full = True
                count = -1 - count
        feeder.tally.written.size = start + count * step
        self.outputs.data[3 * task + 1] = start // step
        self.outputs.data[3 * task + 2] = count
        if feeder.tally.written.size > 128 * self.meter.crew.batch:
            self.is_stopped = True
        return 0

    def run(self) -> Status:
        feeder: Feeder
        while self.taken < self.tasks:
            first: Size = self.taken
            self.is_stopped = self.is_full = False
            try:
                self.meter.crew.run(self)
            finally:  # the results also tell which join has run away
                for feeder in self.feeders:
                    self.sink.results += feeder.tally.results
                    feeder.tally.results = 0
            self._merge(first)
        meter: Meter
        for meter in self.meters:
            self.meter.index_accesses += meter.index_accesses
            self.meter.tuple_accesses += meter.tuple_accesses
        return 0

    def _merge(self, first: Size) -> Status:
        are_new: cython.bint = self.rows.is_partitioned and not (self.is_full or self.sink.losing)
        adoption: Adoption = Adoption(self.target, self.sink.counter)
        feeder: Feeder
        task: Size
        for task in range(first, self.taken):
            output: Keys = self.outputs.data + 3 * task
            feeder = self.feeders[output[0]]
            start: Size = cython.cast(Size, output[1]) * (self.target.key_width + 1)
            if are_new:
                adoption.add(feeder.tally.written.data + start, output[2])
            else:
                with cython.nogil:
                    self._count(feeder.tally.written.data + start, output[2])
        for feeder in self.feeders:
            feeder.tally.written.size = 0
        return adoption.run(self.meter.crew)

    def _count(self, tallies: Keys, count: Size) -> Status:
        codes = cython.declare(Batch)
        step: Size = self.target.key_width + 1
        words: Words = self.target.scratch.words(self.target.width)
        index: Size
        column: Size
        while count:
            size: Size = min(BATCH, count)
            if not self.sink.losing:
                self.target.make_room(size)
            for index in range(size):
                codes[index] = self.target.hash_cells(tallies + index * step)
                prefetch(self.target.slots.data + (codes[index] >> self.target.shift))
            for index in range(size):
                self.target.likely_row(codes[index])
            for index in range(size):
                for column in range(self.target.width):
                    words[column] = tallies[column] if column < step - 1 else 0
                if self.sink.losing:
                    self.target.subtract_times(
                        words, codes[index], self.sink.counter, tallies[step - 1]
                    )
                else:
                    self.target.add_times(words, codes[index], self.sink.counter, tallies[step - 1])
                tallies += step
            count -= size
            pace(count // BATCH, 13)
        return 0
