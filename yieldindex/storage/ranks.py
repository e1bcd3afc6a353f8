"""Orders the rows of several tables by age, so that a proof can be kept from going round a cycle.

Within one table, a row's number is its *rank*: rows are appended as they are derived, after all
that they were derived from. Between tables we need a clock. Before a join reads a table in order to
fill another, the table's new rows are *stamped* with the next *epoch*. A row that has no stamp yet
is younger than all that have one.
"""

from __future__ import annotations

import itertools

import cython

from yieldindex.storage.vector import Vector

if not cython.compiled:
    from yieldindex.native import Keys, Size, Status, Word, Words

_EPOCHS = itertools.count()  # Only their order matters, so all engines can share them.
_UNSTAMPED = cython.declare(Word, 0x7FFFFFFFFFFFFFFF)


class Ranks:
    """One table's stamps. Each is two words: how many rows the table had, and the epoch."""

    def __init__(self) -> None:
        self.stamps = Vector()
        self.count: Size = 0

    def _stamp(self, number: Size) -> Words:
        return cython.cast(Words, self.stamps.data) + 2 * number

    def stamp(self, rows: Size) -> Status:
        """Stamp those of the first `rows` rows that have no stamp."""
        if rows > self.rows_before(_UNSTAMPED):
            self.stamps.words(2 * self.count + 2)
            self._stamp(self.count)[0], self._stamp(self.count)[1] = rows, next(_EPOCHS)
            self.count += 1
        return 0

    def _first_above(self, field: Size, value: Word) -> Size:
        """The first stamp whose word `field` is above a value, or `count`."""
        if not self.count or self._stamp(self.count - 1)[field] <= value:
            return self.count
        low: Size = 0
        high: Size = self.count
        while low < high:
            middle: Size = (low + high) >> 1
            if self._stamp(middle)[field] <= value:
                low = middle + 1
            else:
                high = middle
        return low

    def epoch_of(self, row: Size) -> Word:
        number: Size = self._first_above(0, row)
        return self._stamp(number)[1] if number < self.count else _UNSTAMPED

    def rows_before(self, epoch: Word) -> Size:
        """How many rows are older than those of another table's epoch."""
        number: Size = self._first_above(1, epoch)
        return self._stamp(number - 1)[0] if number else 0

    def renumber(self, renumbered: Keys) -> None:
        """Follow a compaction, which has left `renumbered[n]` of the first n rows."""
        kept: Size = 0
        number: Size
        for number in range(self.count):
            rows: Word = renumbered[self._stamp(number)[0]]
            if rows > (self._stamp(kept - 1)[0] if kept else 0):
                self._stamp(kept)[0], self._stamp(kept)[1] = rows, self._stamp(number)[1]
                kept += 1
        self.count = kept
