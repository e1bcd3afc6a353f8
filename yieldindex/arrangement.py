"""Puts the rows that drive a join in the order that brings equal results together."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import NO_KEYS, Key, Keys, Size, Status


class Arrangement:
    """Sorts rows into buckets by the columns that they carry into the result, and cuts them into
    morsels: morsel n is the places from `bounds[n]` to `bounds[n + 1]` of `listed`, or without
    that the live rows so numbered.

    If `is_partitioned`, no two buckets can give the same result. If `is_exact`, a bucket is one
    key of the one carried column.
    """

    if not cython.compiled:  # arrangement.pxd has these, so that other modules can inline them
        bucket: Callable[[Size], Size]

    def __init__(self, table: Table, carried: Sequence[int]) -> None:
        self.table = table
        self.carried = Vector(carried)
        is_whole_key: cython.bint = set(carried) >= set(range(table.key_width))
        self.is_sorted: cython.bint = len(carried) > 0 and not is_whole_key
        self.is_partitioned: cython.bint = self.is_sorted or is_whole_key
        self.is_exact: cython.bint = False
        self.shift: cython.int = 0
        self.listed: Keys = NO_KEYS
        self.order = Vector()
        self.starts = Vector()
        self.bounds = Vector()

    def arrange(self, listed: Keys, start: Size, stop: Size, morsel: Size) -> Status:
        self.listed = listed
        if self.is_sorted:
            return self._sort(start, stop, morsel)
        while start < stop:
            self.bounds.push(start)
            start += morsel
        return self.bounds.push(stop)

    def _sort(self, start: Size, stop: Size, morsel: Size) -> Status:
        buckets: Size = cython.cast(Size, cython.cast(Key, self.table.bits)) + 1
        self.is_exact = self.carried.size == 1 and buckets <= min(
            16 * (stop - start) + 16384, 1 << 22
        )
        if not self.is_exact:
            self.shift = 63
            while self.shift > 48 and (stop - start) >> 66 - self.shift:
                self.shift -= 1
            buckets = 1 << 64 - self.shift
        self.starts.pad(buckets + 1, 0)
        starts: Keys = self.starts.data
        listed: Keys = self.listed
        place: Size
        for place in range(start, stop):
            if listed or self.table.alive(place):
                starts[self.bucket(listed[place] if listed else place) + 1] += 1
        self.bounds.push(0)
        for place in range(1, buckets + 1):
            starts[place] += starts[place - 1]
            if starts[place] - self.bounds.data[self.bounds.size - 1] >= morsel or place == buckets:
                self.bounds.push(starts[place])
        self.order.reserve(starts[buckets])
        for place in range(start, stop):
            if listed or self.table.alive(place):
                row: Size = listed[place] if listed else place
                bucket: Size = self.bucket(row)
                self.order.data[starts[bucket]] = row
                starts[bucket] += 1
        self.listed = self.order.data
        return self.starts.truncate(0)
