"""Drives a kernel with many rows, for which the cost is in cache misses."""

from __future__ import annotations

import cython

from yieldindex.arrangement import Arrangement
from yieldindex.rows import HashedRows
from yieldindex.steps import Input, Keyed, Step
from yieldindex.tallies import Tally
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import Keys, Size, Status, Words, memcpy, prefetch

_CACHED = cython.declare(Size, 1 << 14)  # rows of a table that stays in the cache anyway


class Feeder:
    """Fetches each row, and what its first search will need, ahead of time.

    `tally` is the kernel's last step, unless that writes straight to the table.
    """

    def __init__(
        self, kernel: Step, tally: Tally | None, driver: Input, rows: Arrangement, registers: Vector
    ) -> None:
        self.kernel = kernel
        if tally is not None:
            self.tally: Tally = tally
        self.driver = driver
        self.rows = rows
        self.registers, self.ahead = Vector(), Vector()
        self.registers.pad(registers.size + 32, 0)  # far from another worker's
        self.ahead.pad(registers.size + 32, 0)
        memcpy(self.registers.data, registers.data, 4 * registers.size)
        memcpy(self.ahead.data, registers.data, 4 * registers.size)
        step: Step = kernel
        while step.next is not None and not isinstance(step, Keyed):
            step = step.next
        self.searched: HashedRows | None = step.searched()
        if self.searched is not None and self.searched.size < _CACHED:
            self.searched = None
        if isinstance(step, Keyed):
            self.search: Keyed = step

    def feed(self, morsel: Size) -> Status:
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
            if self.searched is not None and place + 16 < stop:
                self._anticipate(listed[place + 16] if listed else place + 16, False)
                self._anticipate(listed[place + 8] if listed else place + 8, True)
            row: Size = listed[place] if listed else place
            if not listed and not self.driver.table.alive(row):
                continue
            if self.tally is None:
                self.driver.drive(self.kernel, row, registers)
                continue
            last: Size = bucket
            bucket = self.rows.bucket(row) if self.rows.is_sorted else row
            if bucket != last:
                self.tally.end_bucket(registers)
            self.driver.table.read(row, registers + self.driver.base)
            self.kernel.push(registers)
        return 0 if self.tally is None else self.tally.flush(registers)

    def _anticipate(self, row: Size, is_soon: cython.bint) -> None:
        registers: Words = cython.cast(Words, self.ahead.data)
        self.driver.table.read(row, registers + self.driver.base)
        if self.searched is not None:
            self.searched.anticipate(self.search.gather(registers), is_soon)
