"""The matches of one rule that are waiting to fire, in firing order.

A match is ordered by the times of its facts, listed newest first. By default the smallest list
fires first, so (5, 4) fires before (6, 1), and (6, 1) before (6, 2). The row number breaks ties.
With `newest_first` every number is stored negated, which reverses the order.

Each `Production` has such a heap, and `Agenda` compares the rules by their first records.
"""

from __future__ import annotations

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Long, Longs, Size, Status, memcpy


class Activations:
    """A binary heap of records in raw memory. A record is `depth` times and then a row number.

    To add a match, write its times to `next_times()` and then call `push`.
    """

    def __init__(self, depth: Size, newest_first: cython.bint) -> None:
        self.records = Vector()
        self.depth = depth
        self.size: Size = 0
        self.sign: Long = -1 if newest_first else 1

    def record(self, place: Size) -> Longs:
        return cython.cast(Longs, self.records.data) + place * (self.depth + 1)

    def next_times(self) -> Longs:
        """Make room for one more match, and return where to write its times."""
        self.records.words((self.size + 2) * (self.depth + 1))
        return self.record(self.size + 1)

    def push(self, row: Size) -> None:
        """Add the match whose times have just been written to `next_times()`."""
        # The new record waits one place beyond its own slot, where sifting cannot overwrite it.
        new: Longs = self.record(self.size + 1)
        new[self.depth] = row
        place: Size
        for place in range(self.depth + 1):
            new[place] *= self.sign
        place = self.size
        while place and self.precedes(new, self.record((place - 1) >> 1)):
            memcpy(self.record(place), self.record((place - 1) >> 1), 8 * (self.depth + 1))
            place = (place - 1) >> 1
        memcpy(self.record(place), new, 8 * (self.depth + 1))
        self.size += 1

    def first_row(self) -> Size:
        return self.record(0)[self.depth] * self.sign

    def pop(self) -> Status:
        self.size -= 1
        if not self.size:
            return self.clear()
        last: Longs = self.record(self.size)
        place: Size = 0
        while 2 * place + 1 < self.size:
            child: Size = 2 * place + 1
            if child + 1 < self.size and self.precedes(self.record(child + 1), self.record(child)):
                child += 1
            if not self.precedes(self.record(child), last):
                break
            memcpy(self.record(place), self.record(child), 8 * (self.depth + 1))
            place = child
        memcpy(self.record(place), last, 8 * (self.depth + 1))
        return 0

    def precedes(self, left: Longs, right: Longs) -> cython.bint:
        index: Size
        for index in range(self.depth + 1):
            if left[index] != right[index]:
                return left[index] < right[index]
        return False

    def clear(self) -> Status:
        self.size = 0
        return self.records.truncate(0)

    def rows(self) -> list[int]:
        """The rows of all the matches, in no particular order."""
        place: Size
        return [self.record(place)[self.depth] * self.sign for place in range(self.size)]
