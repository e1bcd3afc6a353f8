"""Tables: sets of counted rows with a log of changes, and the cursors that read the log."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import cython

from yieldindex.dictionary import Dictionary
from yieldindex.rows import HashedRows, Rows
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import DEAD, Key, Keys, Size, Status, Words, memcpy, prefetch

# Dead rows that any table may keep, so that small ones are not compacted at every change.
_SLACK = cython.declare(Size, 128)


class Reader:
    """The owner of some cursors."""

    def tolerates(self, lag: Size) -> cython.bint:
        """Is it worth keeping `lag` dead rows, more than are alive, for this reader?"""
        return False

    def lapse(self) -> None:
        """One of the cursors has been lost. Must not touch any table."""


class Table(HashedRows):
    """A set of rows, each with a count of the reasons for it.

    The life of a row: it is appended with a count of one; `subtract` dooms it when the count
    reaches zero; `bury` kills it, which logs its number in `deaths`; and `tidy` reclaims it once
    no cursor needs it, renumbering the rest and raising `layout`. A key that comes back gets a
    new row. So the row numbers are themselves the log of arrivals.

    A `recursive` table has a second counter, for derivations that may rest on the row itself.
    Such a row is doomed by any loss while its first counter is zero: it is overdeleted.
    """

    def __init__(
        self, dictionary: Dictionary, width: Size, key_width: Size, recursive: cython.bint = False
    ) -> None:
        HashedRows.__init__(self, dictionary, width, key_width, 1 + recursive)
        self.recursive = recursive
        self.live: Size = 0
        self.layout: Size = 0
        self.deaths = Vector()
        self.doomed = Vector()
        self.scratch = Vector()
        self.cursors: dict[Cursor, None] = {}
        # These two spare a cold table's reader the cache misses of looking in the dict.
        self.has_cursors: cython.bint = False
        self.sole_cursor: Cursor | None = None
        self.retained: Size = 0  # dead rows that the last compaction had to keep
        self.indexes: WeakValueDictionary[object, Any] = WeakValueDictionary()

    def counters(self, row: Size) -> Keys:
        return self.cells.data + row * self.stride + self.width

    def alive(self, row: Size) -> cython.bint:
        return self.counters(row)[0] < DEAD

    def find(self, key: Words) -> Size:
        """The live row with this key, or -1."""
        row: Size = self.locate(key)
        return row if row >= 0 and self.alive(row) else -1

    def _add(self, words: Words, code: Key, counter: Size) -> Size:
        slot: Words = self.slot(words, code)
        row: Size = cython.cast(Size, cython.cast(Key, slot[0])) - 1
        if row >= 0 and self.counters(row)[0] == 0 and not self.recursive:
            if not self.is_exactly(row, words):
                self.kill(row)  # doomed, and what would reprieve it is only equal to it
        if row < 0 or not self.alive(row):
            row = self.claim(slot, words, code)
            self.live += 1
        count: Keys = self.counters(row) + counter
        if count[0] == DEAD - 1:
            with cython.gil:
                raise OverflowError("a row has more than 2**31 derivations")
        count[0] += 1
        return row

    def add(self, words: Words) -> Size:
        """Count one more reason for a row, and return its number."""
        self.make_room(1)
        return self._add(words, self.hash(words), 0)

    def _subtract(self, key: Words, code: Key, counter: Size) -> Status:
        row: Size = cython.cast(Size, cython.cast(Key, self.slot(key, code)[0])) - 1
        if row >= 0:
            counters: Keys = self.counters(row)
            if counters[counter] & ~DEAD:
                counters[counter] -= 1
                if counters[0] == 0:
                    self.doomed.push(row)
        return 0

    def subtract(self, key: Words) -> Status:
        """Count one reason fewer. A key that is not there is ignored."""
        return self._subtract(key, self.hash(key), 0)

    def stage(self, words: Words) -> Key:
        """The hash of a row of the coming batch, whose slot arrives while the batch fills."""
        code: Key = self.hash(words)
        prefetch(cython.cast(Words, self.slots.data) + (code >> self.shift))
        return code

    def count_batch(self, rows: Words, count: Size, losing: cython.bint) -> Status:
        """Add or subtract up to BATCH rows, overlapping their cache misses."""
        self.scratch.reserve(2 * count)
        codes: Keys = self.scratch.data + count
        index: Size
        for index in range(count):
            codes[index] = self.stage(rows + index * self.width)
        return self.count_staged(rows, codes, count, 0, losing)

    def count_staged(
        self, rows: Words, codes: Keys, count: Size, counter: Size, losing: cython.bint
    ) -> Status:
        if not losing:
            self.make_room(count)
        self.scratch.reserve(count)
        likely: Keys = self.scratch.data  # the first row with the same hash, plus one
        slots: Words = cython.cast(Words, self.slots.data)
        index: Size
        cells: Keys
        for index in range(count):
            place: Size = codes[index] >> self.shift
            while slots[place] and slots[place] >> 32 != codes[index]:
                place = (place + 1) & self.mask
            likely[index] = cython.cast(Key, slots[place])
            if likely[index]:
                cells = self.cells.data + (likely[index] - 1) * self.stride
                prefetch(cells)
                prefetch(cells + (self.stride - 1))
        column: Size
        for index in range(count):
            words: Words = rows + index * self.width
            if losing:
                self._subtract(words, codes[index], counter)
                continue
            if likely[index]:  # one more reason for a row that has some, which is the usual case
                cells = self.cells.data + (likely[index] - 1) * self.stride
                difference: Key = cells[self.width] & DEAD
                for column in range(self.key_width):
                    difference |= cells[column] ^ cython.cast(Key, words[column])
                if not difference and 0 < cells[self.width + counter] < DEAD - 1:
                    cells[self.width + counter] += 1
                    continue
            self._add(words, codes[index], counter)
        return 0

    def adopt(self, start: Size) -> Status:
        """Give slots to the live rows from `start` on, which were appended with distinct keys."""
        self.make_room(self.size - start)
        words: Words = self.scratch.words(self.width + 16)
        codes: Words = words + self.width  # a ring of those whose slots are being fetched
        slots: Words = cython.cast(Words, self.slots.data)
        row: Size
        for row in range(start, self.size + 16):
            if row - 16 >= start and self.alive(row - 16):
                place: Size = codes[row & 15] >> self.shift
                while slots[place]:
                    place = (place + 1) & self.mask
                slots[place] = codes[row & 15] << 32 | (row - 15)
                self.filled += 1
                self.live += 1
            if row < self.size:
                self.read(row, words)
                codes[row & 15] = self.hash(words)
                prefetch(slots + (codes[row & 15] >> self.shift))
        return 0

    def kill(self, row: Size) -> Status:
        self.deaths.push(row)
        self.counters(row)[0] |= DEAD
        self.live -= 1
        return 0

    def bury(self) -> Size:
        """Kill the doomed rows that have not been counted again, and return how many."""
        before: Size = self.live
        index: Size
        for index in range(self.doomed.size):
            if self.counters(self.doomed.data[index])[0] == 0:
                self.kill(self.doomed.data[index])
        self.doomed.truncate(0)
        return before - self.live

    def renew(self, row: Size, words: Words) -> Size:
        """Put `words`, which have the key of the latest `row`, in its place with its counts."""
        if self.alive(row):
            self.kill(row)
        fresh: Size = self.add(words)
        memcpy(self.counters(fresh), self.counters(row), 4 * (self.stride - self.width))
        self.counters(fresh)[0] &= ~DEAD
        return fresh

    def copy_row(self, source: Rows, row: Size) -> Size:
        words: Words = self.scratch.words(source.width)
        source.read(row, words)
        return self.add(words)

    def put(self, rows: Iterable[Sequence[object]]) -> None:
        """Add whole rows of values."""
        buffer = Vector()
        words: Words = buffer.words(self.width)
        column: Size
        for values in rows:
            for column in range(self.width):
                words[column] = self.dictionary.encode(values[column])
            self.add(words)

    def row_of(self, key: Sequence[object]) -> Size:
        """The live row with these values as its key, or -1."""
        buffer = Vector()
        words: Words = buffer.words(self.key_width)
        column: Size
        for column in range(self.key_width):
            words[column] = self.dictionary.find(key[column])
        return self.find(words)

    def take(self, keys: Iterable[Sequence[object]]) -> None:
        """Remove rows by their keys, whatever their counts."""
        for key in keys:
            row: Size = self.row_of(key)
            if row >= 0:
                self.kill(row)
        self.tidy()

    def close_change(self) -> None:
        self.bury()
        self.tidy()

    def rewind(self, rows: Size, deaths: Size) -> None:
        """Bring back the set as it was at this point of the log, with no `tidy` since."""
        unseen: cython.bint = True
        cursor: Cursor
        for cursor in self.cursors:
            unseen = unseen and cursor.deaths <= deaths and cursor.rows <= rows
        index: Size
        lost = [self.deaths.data[index] for index in range(deaths, self.deaths.size)]
        for index in range(rows, self.size):
            if self.alive(index):
                self.kill(index)
        buffer = Vector()
        words: Words = buffer.words(self.width)
        for index in lost:
            if index >= rows:
                continue
            self.read(index, words)
            if not unseen:
                self.add(words)
                continue
            # No reader knows that it died, so it can keep its place in the order of rows.
            self.counters(index)[0] &= ~DEAD
            self.live += 1
            self.point(words, index)
        if unseen and lost:
            self.deaths.size = deaths
            for index in range(rows, self.size):
                self.deaths.push(index)
            for data_index in self.indexes.values():
                data_index.forget_deaths(deaths)

    def count_cursors(self) -> Status:
        self.has_cursors = len(self.cursors) > 0
        self.sole_cursor = next(iter(self.cursors)) if len(self.cursors) == 1 else None
        return 0

    def live_rows(self) -> list[int]:
        row: Size
        return [row for row in range(self.size) if self.alive(row)]

    def snapshot(self) -> Rows:
        """A copy of the live rows."""
        copy = Rows(self.dictionary, self.width)
        copy.cells.reserve(self.live * self.width)
        words: Words = self.scratch.words(self.width)
        row: Size
        for row in range(self.size):
            if self.alive(row):
                self.read(row, words)
                copy.append(words)
        return copy

    def nbytes(self) -> Size:
        indexes: Size = sum([index.nbytes() for index in self.indexes.values()])
        return HashedRows.nbytes(self) + 4 * self.deaths.capacity + indexes

    def clear(self) -> None:
        """Drop every row without logging it, which loses every cursor."""
        self._empty()
        self.doomed.truncate(0)
        if self.has_cursors:
            cursor: Cursor
            for cursor in list(self.cursors):
                cursor.detach()
                cursor.reader.lapse()

    def _outdate_indexes(self) -> Status:
        self.layout += 1
        if self.size > 16 * _SLACK:  # small ones can wait for their next use
            for index in self.indexes.values():
                index.drop()
        return 0

    def _empty(self) -> Status:
        if self.bits >> 32:
            self.variants.truncate(0)
        self._outdate_indexes()
        self.size = self.live = self.retained = self.bits = 0
        self.cells.truncate(0)
        self.deaths.truncate(0)
        return self.forget(0)

    def recycle(self) -> Status:
        """Go back to row 0 if none is alive or needed, which keeps a table with one reader tiny."""
        if self.live or not self.size:
            return 0
        if self.sole_cursor is not None:
            if self.sole_cursor.deaths != self.deaths.size:
                return 0
            self.sole_cursor.rows = self.sole_cursor.deaths = 0
        elif self.has_cursors:
            return 0
        return self._empty()

    def tidy(self) -> Status:
        """Reclaim dead rows once there are enough to pay for it. No one may be in mid-read."""
        spare: Size = self.deaths.size - self.retained - self.live - _SLACK
        if spare > 0 and spare > len(self.cursors):
            self._compact()
        return 0

    def _needed_deaths(self) -> Vector:
        """For each death, whether some cursor saw the row arrive and has not seen it go."""
        needed = Vector()
        needed.pad(self.deaths.size + 1, 0)
        flags: Keys = needed.data
        cursor: Cursor
        for cursor in self.cursors:
            flags[cursor.deaths] = max(flags[cursor.deaths], cursor.rows)
        seen: Key = 0
        index: Size
        for index in range(self.deaths.size):
            seen = max(seen, flags[index])
            flags[index] = self.deaths.data[index] < seen
        flags[self.deaths.size] = 0
        return needed

    def _compact(self) -> Status:
        needed: Vector = self._needed_deaths()
        index: Size
        lag: Size = 0
        for index in range(self.deaths.size):
            lag += needed.data[index]
        cursor: Cursor
        if lag > self.live + _SLACK:
            for cursor in list(self.cursors):
                lag = min(self.deaths.size - cursor.deaths, cursor.rows)
                if lag > self.live + _SLACK and not cursor.reader.tolerates(lag):
                    cursor.detach()
                    cursor.reader.lapse()
            needed = self._needed_deaths()

        # Both maps give, for each old position, how many before it are kept.
        renumbered = Vector()
        renumbered.pad(self.size + 1, 0)
        for index in range(self.size):
            renumbered.data[index] = self.alive(index)
        for index in range(self.deaths.size):
            renumbered.data[self.deaths.data[index]] = needed.data[index]
        _running_totals(renumbered)
        _running_totals(needed)
        self._outdate_indexes()
        self._keep_rows(renumbered.data)
        for index in range(self.deaths.size):
            self.deaths.data[needed.data[index]] = renumbered.data[self.deaths.data[index]]
        self.retained = needed.data[self.deaths.size]
        self.deaths.truncate(self.retained)
        for cursor in self.cursors:
            cursor.rows = renumbered.data[cursor.rows]
            cursor.deaths = needed.data[cursor.deaths]
        return 0

    def _keep_rows(self, renumbered: Keys) -> Status:
        row: Size
        for row in range(self.size):
            place: Size = renumbered[row]
            if place == renumbered[row + 1]:
                continue
            if place != row:
                cells: Keys = self.cells.data
                memcpy(cells + place * self.stride, cells + row * self.stride, 4 * self.stride)
                if self.bits >> 32:
                    cells = self.variants.data
                    memcpy(cells + place * self.width, cells + row * self.width, 4 * self.width)
        self.size = renumbered[self.size]
        self.cells.truncate(self.size * self.stride)
        self.variants.truncate(min(self.variants.size, self.size * self.width))
        self.forget(self.size + _SLACK)
        self.live = 0
        return self.adopt(0)


@cython.cfunc
def _running_totals(flags: Vector) -> None:
    total: Key = 0
    index: Size
    for index in range(flags.size):
        flag: Key = flags.data[index]
        flags.data[index] = total
        total += flag


class Cursor:
    """How much of a table's log a reader has taken in: its first `rows` rows and `deaths` deaths.

    A lost cursor has no place in the log, and its reader must start again. A new one is lost.
    """

    def __init__(self, table: Table, reader: Reader) -> None:
        self.table = table
        self.reader = reader
        self.lost: cython.bint = True
        self.rows: Size = 0
        self.deaths: Size = 0
        self.gone = Vector()

    def pending(self) -> cython.bint:
        return self.lost or self.rows != self.table.size or self.deaths != self.table.deaths.size

    def restart(self) -> None:
        """Go to the beginning, from where every live row is news."""
        self.table.cursors[self] = None
        self.table.count_cursors()
        self.lost = False
        self.rows = 0
        self.deaths = self.table.deaths.size

    def skip(self) -> None:
        self.rows = self.table.size
        self.deaths = self.table.deaths.size

    def detach(self) -> None:
        if not self.lost:
            del self.table.cursors[self]
            self.table.count_cursors()
            self.lost = True

    def collect_gone(self) -> Size:
        """Take in the new deaths, leaving in `gone` the rows that this reader had seen."""
        log: Vector = self.table.deaths
        index: Size
        self.gone.truncate(0)
        for index in range(self.deaths, log.size):
            if log.data[index] < self.rows:
                self.gone.push(log.data[index])
        self.deaths = log.size
        return self.gone.size
