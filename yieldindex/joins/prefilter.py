"""Drops the rows of a large batch that are sure to have no result, before a kernel joins them.

In a program analysis, most new facts concern few of the rules that read their class. In a search
for outliers, most rows fail one test. A kernel's steps take one row at a time, with a call for each
step. A prefilter takes BATCH rows through one stage at a time, in loops that are many times faster
and whose cache misses overlap. The stages are the kernel's first steps:

1. The comparisons of the driver's columns with constants.
2. The tests before the first search.
3. That search. A row without a partner is dropped, and one with several is kept.
4. The tests after it, for a row that has just one partner.

Invariant: the rows that remain keep their order, and include every row that has a result or a
fault.
"""

from __future__ import annotations

import cython

from yieldindex.joins.steps import (
    EqualRegisters,
    Filter,
    Input,
    Lookup,
    Operator,
    Probe,
    Search,
    Step,
)
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        FAIL,
        NOTHING,
        PASS,
        SEVERAL,
        UNSURE,
        Batch,
        Key,
        Keys,
        Size,
        Status,
        Word,
        Words,
        borrow_item,
        memcpy,
        memmove,
    )


class Prefilter(Job):
    """The job that sifts rows of `driver` for these prepared steps.

    Attributes:
        constants: Pairs of a column and the key that it must have.
        tests: The operators, of which the first `early` come before the search.
        own_columns, partner_columns: The columns that the tests read.
        kept: The numbers of the rows that remain.
        searches, fetches: The index and tuple accesses that were made for the other rows.
    """

    def __init__(self, steps: list[Step], driver: Input, registers: Vector) -> None:
        Job.__init__(self, 0)
        self.table: Table = driver.table
        self.base: Size = driver.base
        self.registers = registers
        self.constants, self.kept, self.counts, self.scratch = (
            Vector(),
            Vector(),
            Vector(),
            Vector(),
        )
        self.tests: list[Operator] = []
        self.early: Size = 0
        self.searches: Size = 0
        self.fetches: Size = 0
        self.start: Size = 0
        self.stop: Size = 0
        self.stretch: Size = 0
        step: Step
        for step in steps:
            if isinstance(step, EqualRegisters) and self.search is None:
                self._note_equality(step)
            elif isinstance(step, Filter):
                self.tests.append(cython.cast(Filter, step).operator)
                self.early += self.search is None
            elif isinstance(step, (Lookup, Probe)):
                search: Search = step
                if self.search is not None or search.input.with_gone or not search.sources.size:
                    break
                self.search: Search = search
        self.test_count: Size = len(self.tests)
        read = sorted({register for test in self.tests for register in test.reads})
        self.own_columns = Vector(_columns_among(read, driver))
        self.partner_columns = Vector()
        if self.search is not None:
            self.partner_columns = Vector(_columns_among(read, self.search.input))

    def _note_equality(self, test: EqualRegisters) -> Status:
        column: Size = test.right - self.base
        if 0 <= column < self.table.stored and not 0 <= test.left - self.base < self.table.width:
            self.constants.push(column)
            self.constants.push(
                cython.cast(Key, cython.cast(Words, self.registers.data)[test.left])
            )
        return 0

    def can_help(self) -> cython.bint:
        return self.constants.size + self.test_count > 0 or self.search is not None

    def sift(self, start: Size, stop: Size, workers: WorkerPool) -> Status:
        """Fill `kept` from the live rows that are numbered from `start` to `stop`."""
        self.start, self.stop = start, stop
        self.stretch = max(1, workers.thresholds.prefilter_rows_per_task)
        self.tasks = (stop - start + self.stretch - 1) // self.stretch
        self.kept.reserve(stop - start)
        self.counts.pad(3 * self.tasks, 0)  # Each task's kept rows, searches and fetches.
        self.prepare_workers(1)
        workers.run(self)
        task: Size
        for task in range(self.tasks):
            counts: Keys = self.counts.data + 3 * task
            rows: Keys = self.kept.data + task * self.stretch
            memmove(self.kept.data + self.kept.size, rows, 4 * counts[0])
            self.kept.size += counts[0]
            self.searches += counts[1]
            self.fetches += counts[2]
        return 0

    def prepare_workers(self, workers: Size) -> Status:
        """Give each worker BATCH copies of the registers, and as much room again for keys."""
        size: Size = self.registers.size
        while self.scratch.size < workers * 2 * BATCH * size:
            self.scratch.pad(self.scratch.size + size, 0)
            memcpy(self.scratch.data + (self.scratch.size - size), self.registers.data, 4 * size)
        return 0

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        rows: Keys = self.kept.data + task * self.stretch
        start: Size = self.start + task * self.stretch
        cells: Keys = self.table.cells.data
        stride: Size = self.table.stride
        are_all_alive: cython.bint = self.table.live == self.table.size
        count: Size = 0
        kept: Size
        place: Size
        # These loops always write a row and then decide whether to count it, to avoid a branch.
        for place in range(start, min(self.stop, start + self.stretch)):
            rows[count] = place
            count += are_all_alive or self.table.alive(place)
        for start in range(0, self.constants.size, 2):
            column: Size = self.constants.data[start]
            key: Key = self.constants.data[start + 1]
            kept = 0
            for place in range(count):
                rows[kept] = rows[place]
                kept += cells[rows[place] * stride + column] == key
            count = kept
        counts: Keys = self.counts.data + 3 * task
        registers: Words = (
            cython.cast(Words, self.scratch.data) + worker * BATCH * self.registers.size
        )
        kept = start = 0
        while start < count:
            size: Size = self._sift_batch(
                rows + start, min(BATCH, count - start), registers, counts
            )
            memmove(rows + kept, rows + start, 4 * size)
            kept += size
            start += BATCH
        counts[0] = kept
        return 0

    def _sift_batch(self, rows: Keys, count: Size, registers: Words, counts: Keys) -> Size:
        """Move the rows that remain to the front, and return how many they are."""
        # A verdict stays PASS while the row has passed all so far. UNSURE keeps the row for good.
        verdicts = cython.declare(Batch)
        partners = cython.declare(Batch)
        width: Size = self.registers.size // 2
        place: Size
        for place in range(count):
            verdicts[place] = PASS
        _load(self.table, rows, count, self.own_columns, registers + self.base, width)
        self._test(0, self.early, registers, count, verdicts)
        is_searched: cython.bint = self.search is not None
        fetches: Size = 0
        searches: Size = 0
        if is_searched:
            self._search(rows, count, registers + BATCH * width, partners)
            for place in range(count):
                if verdicts[place] == FAIL:
                    partners[place] = SEVERAL  # It never came to the search.
                elif partners[place] >= SEVERAL:
                    verdicts[place] = FAIL if partners[place] == NOTHING else UNSURE
            if self.early < self.test_count:
                partner: Words = registers + self.search.input.base
                _load(
                    self.search.input.table, partners, count, self.partner_columns, partner, width
                )
                self._test(self.early, self.test_count, registers, count, verdicts)
            for place in range(count):
                searches += verdicts[place] == FAIL and partners[place] != SEVERAL
                fetches += verdicts[place] == FAIL and partners[place] < SEVERAL
        counts[1] += searches
        counts[2] += fetches
        kept: Size = 0
        for place in range(count):
            rows[kept] = rows[place]
            kept += verdicts[place] != FAIL
        return kept

    def _test(self, first: Size, stop: Size, registers: Words, count: Size, verdicts: Keys) -> None:
        number: Size
        for number in range(first, stop):
            cython.cast(Operator, borrow_item(self.tests, number)).quick_batch(
                registers, self.registers.size // 2, count, verdicts
            )

    def _search(self, rows: Keys, count: Size, keys: Words, partners: Keys) -> None:
        width: Size = self.search.sources.size
        index: Size
        place: Size
        for index in range(width):
            source: Size = self.search.sources.data[index]
            if 0 <= source - self.base < self.table.stored:
                cells: Keys = self.table.cells.data + (source - self.base)
                stride: Size = self.table.stride
                for place in range(count):
                    keys[place * width + index] = cells[rows[place] * stride]
            else:
                is_own: cython.bint = 0 <= source - self.base < self.table.width
                word: Word = 0 if is_own else cython.cast(Words, self.registers.data)[source]
                for place in range(count):
                    keys[place * width + index] = cython.cast(Key, word)
        self.search.find_batch(keys, count, partners, self.early < self.test_count)


def _load(
    table: Table, rows: Keys, count: Size, columns: Vector, target: Words, width: Size
) -> None:
    """Copy some columns of these rows to registers that are `width` apart."""
    stride: Size = table.stride
    index: Size
    place: Size
    for index in range(columns.size):
        column: Size = columns.data[index]
        for place in range(count):
            row: Size = rows[place]
            is_stored: cython.bint = row < SEVERAL and column < table.stored
            target[place * width + column] = (
                table.cells.data[row * stride + column] if is_stored else 0
            )
        for place in range(count if table.bits >> 32 else 0):
            if rows[place] < SEVERAL:
                variant: Word = table.variants.data[rows[place] * table.width + column]
                target[place * width + column] |= variant << 32


def _columns_among(registers: list[int], input: Input) -> list[int]:
    return [each - input.base for each in registers if 0 <= each - input.base < input.table.width]
