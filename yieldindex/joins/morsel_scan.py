"""Pushes a large batch of rows through a kernel's steps, prefetching as it goes.

The time for a large batch goes mostly on cache misses. So while the scan joins one row, it
prefetches the driving row 24 places ahead, the hash slot that the row 16 ahead will search first,
and the stored row that the search 8 ahead will find.

That is enough if each driving row has many results. If it has few, the first search and the tests
are nearly all the work, and every miss in them counts. Such a scan *warms* the cache for a batch of
rows at a time, all the way to the unboxed values that the tests will read.

A *morsel* is a run of driving rows that one thread joins in one go. `parallel.partitioning` cuts
the morsels. A `Kernel` runs one scan itself, or a `ParallelJoin` runs one for each worker.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.joins.preaggregation import Preaggregator
from yieldindex.joins.steps import Input, Search, Step, chain
from yieldindex.parallel.partitioning import Partitioning
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import SEVERAL, Batch, Keys, Size, Status, Word, Words, memcpy, prefetch

# A hash table with fewer rows than this stays in the cache, and is not prefetched.
_CACHED = cython.declare(Size, 1 << 14)
_HAS_OBJECTS = cython.declare(Word, 0xFFFFFFFF00000001)  # A variant, or an odd key.
_WARMED = cython.declare(Size, 32)  # The rows that are warmed at a time.


class MorselScan:
    """One thread's own copy of a kernel's `steps`, which count their work on `meter`.

    `checks` are the join's checks as plain filters. A worker can use those, because a check that
    needs no Python cannot raise.
    """

    def __init__(self, steps: list[Step], checks: list[Step], meter: Meter, driver: Input) -> None:
        self.steps, self.checks, self.meter, self.driver = steps, checks, meter, driver
        self.kernel: Step  # The first step of the chain.
        self.preaggregator: Preaggregator
        self.rows: Partitioning
        # `ahead` is a second set of registers, for computing the keys to prefetch.
        self.registers, self.ahead, self.keys = Vector(), Vector(), Vector()
        self.searched: HashedRows | None = None
        self.is_warming: cython.bint = False
        searches = [step for step in steps if isinstance(step, Search)]
        if searches:
            self.search: Search = searches[0]
            self.keys.words(_WARMED * self.search.sources.size + 16)

    def end_in(self, last: Step) -> Status:
        """Link the steps to a preaggregator, or else to the join's own checks and sink."""
        self.meter.is_among_workers = isinstance(last, Preaggregator)
        is_worker: cython.bint = self.meter.is_among_workers
        self.preaggregator = last if is_worker else None  # type: ignore[assignment]
        # The checks are linked even if they are not used, or they would keep the old preaggregator.
        checks: Step = chain(self.checks, last)
        self.kernel = chain(self.steps, checks if is_worker else last)
        return 0

    def prepare(self, rows: Partitioning, registers: Vector, tested: Any) -> Status:
        """Get ready for a batch. The scan warms the cache if it is given the `tested` registers."""
        self.rows = rows
        step: Step
        for step in self.steps:
            step.prepare()
        # The padding keeps other workers out of these cache lines.
        self.registers.pad(registers.size + 32, 0)
        self.ahead.pad(registers.size + 32, 0)
        memcpy(self.registers.data, registers.data, 4 * registers.size)
        memcpy(self.ahead.data, registers.data, 4 * registers.size)
        self.is_warming = tested is not None
        self.driver_tested = Vector(_columns_among(tested or (), self.driver))
        if self.search is not None:
            self.found_tested = Vector(_columns_among(tested or (), self.search.input))
            self.searched = self.search.searched()
            if self.searched is not None and self.searched.size < _CACHED:
                self.searched = None
        return 0

    def run_morsel(self, morsel: Size) -> Status:
        """Join the rows of one morsel, telling the preaggregator where each bucket ends.

        A worker stops at the first row that needs Python.
        """
        self.meter.needs_python = False
        registers: Words = cython.cast(Words, self.registers.data)
        listed: Keys = self.rows.listed
        stop: Size = self.rows.bounds.data[morsel + 1]
        bucket: Size = -1
        place: Size
        for place in range(self.rows.bounds.data[morsel], stop):
            if listed and place + 24 < stop:
                prefetch(
                    self.driver.table.cells.data + listed[place + 24] * self.driver.table.stride
                )
            if self.is_warming:
                if (place - self.rows.bounds.data[morsel]) % _WARMED == 0:
                    self._warm(place, min(stop, place + _WARMED))
            elif self.searched is not None and place + 16 < stop:
                self._prefetch(listed[place + 16] if listed else place + 16, False)
                self._prefetch(listed[place + 8] if listed else place + 8, True)
            row: Size = listed[place] if listed else place
            if not listed and not self.driver.table.alive(row):
                continue
            if self.preaggregator is None:
                self.driver.drive(self.kernel, row, registers)
                continue
            last: Size = bucket
            bucket = self.rows.bucket(row) if self.rows.is_sorted else row
            if bucket != last:
                self.preaggregator.end_bucket(registers)
            self.driver.table.read(row, registers + self.driver.base)
            self.kernel.push(registers)
            if self.meter.needs_python or self.preaggregator.is_overrun:
                break
        return 0 if self.preaggregator is None else self.preaggregator.flush(registers)

    def _prefetch(self, row: Size, is_soon: cython.bint) -> None:
        """Prefetch what the first search will need for a driving row that is yet to come."""
        registers: Words = cython.cast(Words, self.ahead.data)
        self.driver.table.read(row, registers + self.driver.base)
        if self.searched is not None:
            self.searched.prefetch(self.search.gather(registers), is_soon)

    def _warm(self, start: Size, stop: Size) -> None:
        registers: Words = cython.cast(Words, self.ahead.data)
        keys: Words = cython.cast(Words, self.keys.data)
        place: Size
        index: Size
        for place in range(start, stop):
            row: Size = self.rows.listed[place] if self.rows.listed else place
            self.driver.table.read(row, registers + self.driver.base)
            self._prefetch_values(registers, self.driver_tested)
            if self.search is not None:
                for index in range(self.search.sources.size):
                    keys[index] = registers[self.search.sources.data[index]]
                keys += self.search.sources.size
        if self.search is None:
            return
        found = cython.declare(Batch)
        self.search.find_batch(cython.cast(Words, self.keys.data), stop - start, found, True)
        if self.found_tested.size and self.search.input.table.bits & _HAS_OBJECTS:
            for place in range(stop - start):
                if found[place] < SEVERAL:
                    self.search.input.table.read(found[place], registers + self.search.input.base)
                    self._prefetch_values(registers, self.found_tested)

    def _prefetch_values(self, registers: Words, tested: Vector) -> None:
        index: Size
        for index in range(tested.size):
            self.driver.table.dictionary.prefetch_scalar(registers[tested.data[index]])


def _columns_among(registers: Sequence[int], input: Input) -> list[int]:
    """Those of the registers that hold columns of this input."""
    return [each for each in registers if 0 <= each - input.base < input.table.width]
