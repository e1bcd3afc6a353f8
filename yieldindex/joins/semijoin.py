"""Drops the rows of a large batch that fail the constant tests or the first search of a kernel.

In a program analysis, most new facts concern few of the rules that read their class. A loop that
only asks whether a key is there takes a few nanoseconds for a row. Sorting that row and pushing it
through the steps would take ten times as long.

Invariant: the rows that remain keep their order, and include every row that has a result.
"""

from __future__ import annotations

import cython

from yieldindex.indexes.data_index import DataIndex
from yieldindex.joins.steps import EqualRegisters, Input, Lookup, Probe, Search, Step
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        Batch,
        Key,
        Keys,
        Size,
        Status,
        Word,
        Words,
        memmove,
        mix,
        prefetch,
    )


class Semijoin(Job):
    """The job that sifts rows of `driver` for the prepared chain that begins with `step`.

    Attributes:
        tests: Pairs of a column and the constant key that it must have.
        sources: For each column of the search's key, a pair: the driver's column and 0, or the
            number of stored columns and a constant key.
        kept: The numbers of the rows that remain.
        misses: How many rows the search has ruled out.
    """

    def __init__(self, step: Step, driver: Input, registers: Vector) -> None:
        Job.__init__(self, 0)
        self.table: Table = driver.table
        self.tests, self.sources, self.kept, self.counts = Vector(), Vector(), Vector(), Vector()
        self.misses: Size = 0
        self.start: Size = 0
        self.stop: Size = 0
        self.stretch: Size = 0
        words: Words = cython.cast(Words, registers.data)
        stored: Size = self.table.stored
        column: Size
        while isinstance(step, EqualRegisters):
            test: EqualRegisters = step
            column = test.right - driver.base
            if 0 <= column < stored and not 0 <= test.left - driver.base < self.table.width:
                self.tests.push(column)
                self.tests.push(cython.cast(Key, words[test.left]))
            step = step.next
        if not isinstance(step, (Lookup, Probe)):
            return
        search: Search = step
        if search.input.with_gone or not search.sources.size:
            return
        self.hashed: HashedRows = search.searched()  # type: ignore[assignment]
        if self.hashed is None:
            self.index: DataIndex = cython.cast(Probe, search).index
        place: Size
        for place in range(search.sources.size):
            column = search.sources.data[place] - driver.base
            is_own: cython.bint = 0 <= column < self.table.width
            self.sources.push(min(column, stored) if is_own else stored)
            self.sources.push(0 if is_own else cython.cast(Key, words[column + driver.base]))

    def can_help(self) -> cython.bint:
        return self.tests.size + self.sources.size > 0

    def sift(self, start: Size, stop: Size, workers: WorkerPool) -> Status:
        """Fill `kept` from the live rows that are numbered from `start` to `stop`."""
        self.start, self.stop = start, stop
        self.stretch = max(1, workers.thresholds.hash_rows_per_task)
        self.tasks = (stop - start + self.stretch - 1) // self.stretch
        self.kept.reserve(stop - start)
        self.counts.pad(2 * self.tasks, 0)  # The rows that each task keeps, and its misses.
        workers.run(self)
        task: Size
        for task in range(self.tasks):
            count: Size = self.counts.data[2 * task]
            memmove(
                self.kept.data + self.kept.size, self.kept.data + task * self.stretch, 4 * count
            )
            self.kept.size += count
            self.misses += self.counts.data[2 * task + 1]
        return 0

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        rows: Keys = self.kept.data + task * self.stretch
        start: Size = self.start + task * self.stretch
        cells: Keys = self.table.cells.data
        stride: Size = self.table.stride
        count: Size = 0
        kept: Size
        place: Size
        test: Size
        # These loops always write a row and then decide whether to count it, to avoid a branch.
        for place in range(start, min(self.stop, start + self.stretch)):
            rows[count] = place
            count += self.table.live == self.table.size or self.table.alive(place)
        for test in range(0, self.tests.size, 2):
            kept = 0
            for place in range(count):
                rows[kept] = rows[place]
                kept += (
                    cells[rows[place] * stride + self.tests.data[test]] == self.tests.data[test + 1]
                )
            count = kept
        kept = count
        if self.hashed is not None:
            kept = self._sift_by_hash(rows, count)
        elif self.sources.size and self.sources.data[0] < self.table.stored:
            cells += self.sources.data[0]
            kept = 0
            for place in range(count):
                rows[kept] = rows[place]
                head: Size = self.index.head_place(cells[rows[place] * stride])
                kept += head < self.index.heads.size and self.index.heads.data[head] != 0
        self.counts.data[2 * task] = kept
        self.counts.data[2 * task + 1] = count - kept
        return 0

    def _sift_by_hash(self, rows: Keys, count: Size) -> Size:
        """Keep the rows whose keys meet their tag in the slots. No stored row is read."""
        codes = cython.declare(Batch)
        sources: Keys = self.sources.data
        kept: Size = 0
        place: Size
        source: Size
        start: Size = 0
        while start < count:
            size: Size = min(BATCH, count - start)
            for place in range(size):
                cells: Keys = self.table.cells.data + rows[start + place] * self.table.stride
                mixed: Word = 0
                for source in range(0, self.sources.size, 2):
                    is_own: cython.bint = sources[source] < self.table.stored
                    mixed = mix(mixed, cells[sources[source]] if is_own else sources[source + 1])
                codes[place] = mixed >> 32
                prefetch(self.hashed.slots.data + (codes[place] >> self.hashed.shift))
            for place in range(size):
                slot: Size = self.hashed.candidate(codes[place], codes[place] >> self.hashed.shift)
                rows[kept] = rows[start + place]
                kept += self.hashed.slots.data[slot] != 0
            start += size
        return kept
