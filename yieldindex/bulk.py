"""Drives a kernel with many rows, for which the cost is in cache misses."""

from __future__ import annotations

import cython

from yieldindex.rows import HashedRows
from yieldindex.steps import Input, Keyed, Sink, Step
from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import (
        GOLDEN,
        Keys,
        PyErr_CheckSignals,
        Size,
        Status,
        Word,
        Words,
        memcpy,
        prefetch,
    )

_CHUNK = cython.declare(Size, 4096)  # rows between looks for Ctrl-C
_CACHED = cython.declare(Size, 1 << 15)  # rows of a table that stays in the cache anyway
_BUCKET_BITS = cython.declare(cython.int, 16)


class Bulk:
    """Fetches what the first search will need ahead of time, with the GIL released if it can be.

    Where many results turn out to be repeats, the remaining rows are taken in the order of the
    columns that they carry into the result. Repeats then come close together, while their row
    is still in the cache.
    """

    def __init__(
        self, kernel: Step, driver: Input, sink: Sink, registers: Vector, native: cython.bint
    ) -> None:
        self.kernel = kernel
        self.driver = driver
        self.sink = sink
        self.registers = registers
        self.native = native
        step: Step = kernel
        while step is not sink and not isinstance(step, Keyed):
            step = step.next
        self.searched: HashedRows | None = step.searched()
        if self.searched is not None and self.searched.size < _CACHED:
            self.searched = None
        if isinstance(step, Keyed):
            self.search: Keyed = step
        self.ahead = Vector()
        self.ahead.pad(registers.size, 0)
        memcpy(self.ahead.data, registers.data, 4 * registers.size)
        self.carried = Vector()
        column: Size
        for column in range(sink.table.key_width):
            if 0 <= sink.outputs.data[column] - driver.base < driver.table.width:
                self.carried.push(sink.outputs.data[column] - driver.base)
        self.order = Vector()

    def run(self, listed: Keys, start: Size, stop: Size) -> Status:
        """The rows at these places in `listed` or, without it, the live ones so numbered."""
        target: Table = self.sink.table
        while start < stop:
            end: Size = min(stop, start + _CHUNK)
            repeats: Size = target.size - self.sink.results
            if self.native:
                with cython.nogil:
                    self._feed(listed, start, end)
            else:
                self._feed(listed, start, end)
            repeats += self.sink.results - target.size
            start = end
            PyErr_CheckSignals()
            if repeats > 2 * _CHUNK and stop - start > _CHUNK and target.size > _CACHED:
                if self.carried.size and not self.order.size:
                    starts = Vector()
                    with cython.nogil:
                        self._gather(listed, start, stop, starts)
                    listed, start, stop = self.order.data, 0, self.order.size
        return 0

    def _feed(self, listed: Keys, start: Size, stop: Size) -> Status:
        registers: Words = cython.cast(Words, self.registers.data)
        place: Size
        for place in range(start, stop):
            if place + 24 < stop:
                if listed:
                    stride: Size = self.driver.table.stride
                    prefetch(self.driver.table.cells.data + listed[place + 24] * stride)
                if self.searched is not None:
                    self._anticipate(listed[place + 16] if listed else place + 16, False)
                    self._anticipate(listed[place + 8] if listed else place + 8, True)
            if listed or self.driver.table.alive(place):
                self.driver.drive(self.kernel, listed[place] if listed else place, registers)
        return 0

    def _anticipate(self, row: Size, is_soon: cython.bint) -> None:
        registers: Words = cython.cast(Words, self.ahead.data)
        self.driver.table.read(row, registers + self.driver.base)
        if self.searched is not None:
            self.searched.anticipate(self.search.gather(registers), is_soon)

    def _bucket(self, row: Size) -> Size:
        cells: Keys = self.driver.table.cells.data + row * self.driver.table.stride
        mixed: Word = 0
        index: Size
        for index in range(self.carried.size):
            mixed = (mixed + cells[self.carried.data[index]]) * GOLDEN
        return mixed >> (64 - _BUCKET_BITS)

    def _gather(self, listed: Keys, start: Size, stop: Size, starts: Vector) -> Status:
        """List the rows in `order`, by a counting sort on a hash of the carried columns."""
        starts.pad((1 << _BUCKET_BITS) + 1, 0)
        place: Size
        for place in range(start, stop):
            if listed or self.driver.table.alive(place):
                starts.data[self._bucket(listed[place] if listed else place) + 1] += 1
        for place in range(1, starts.size):
            starts.data[place] += starts.data[place - 1]
        self.order.pad(starts.data[starts.size - 1], 0)
        for place in range(start, stop):
            if listed or self.driver.table.alive(place):
                row: Size = listed[place] if listed else place
                bucket: Size = self._bucket(row)
                self.order.data[starts.data[bucket]] = row
                starts.data[bucket] += 1
        return 0
