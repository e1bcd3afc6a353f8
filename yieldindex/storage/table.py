"""Tables, which are sets of counted rows with a log of changes, and the cursors that read the log.

Each row counts its *support*: the number of ways in which it has been inserted or derived. Joins
add to and subtract from these counts, and follow their own inputs through cursors. A row's life has
four stages:

- `add` appends the row with a count of one, or raises the count of a live row with the same key.
- `subtract` lowers the count. At zero the row is *unsupported*, but it stays alive, so a row that
  loses and regains its support within one change is no news to any reader.
- `kill_unsupported` marks the row as dead, and logs its number in `deaths`. A dead row keeps its
  values, because readers need them to take back what they derived from the row.
- `reclaim` removes the dead rows that no cursor needs, and renumbers the rest.

A key that comes back after its death gets a new row, so the rows themselves are the log of
arrivals. A reader's place in the log is then two numbers. A cursor at 5 rows and 1 death has yet to
see the live rows from number 5 on, and `deaths[1:]`.

A table that is filled once and never changed can `stop_counting`, which saves a cell in each row.

Invariants:

- At most one live row has a given key.
- Row numbers stay valid until `generation` changes. The table then adjusts or detaches its cursors,
  and an index rebuilds itself when it is next used.

The two counters of a recursive table are those of DRed with counters, in section 4.2 of Hu, Motik
and Horrocks, "Modular Materialisation of Datalog Programs".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cython

from yieldindex.storage.dictionary import Dictionary
from yieldindex.storage.ranks import Ranks
from yieldindex.storage.rows import HashedRows, Rows
from yieldindex.storage.vector import Vector
from yieldindex.storage.weak import WeakValues

if not cython.compiled:
    from yieldindex.native import (
        BATCH,
        DEAD,
        Batch,
        Key,
        Keys,
        Long,
        Size,
        Status,
        Word,
        Words,
        memcpy,
        poll_signals,
        prefetch,
        take_a_nap,
    )

# Dead rows that any table may keep, so that small ones are not compacted at every change.
_SLACK = cython.declare(Size, 128)


class Reader:
    """The owner of some cursors, which a table consults when those cursors fall behind."""

    def tolerates(self, lag: Size) -> cython.bint:
        """True if the table should keep `lag` dead rows for this reader, though fewer are alive.

        Otherwise the table detaches the cursor, and the reader has to start again.
        """
        return False

    def cursor_lost(self) -> None:
        """Called when a table has detached one of the cursors. This must not touch any table."""


class Table(HashedRows):
    """A set of rows, each with a count of its support. The first `key_width` columns are the key.

    A `recursive` table has two counters for each row, which the argument `which` selects. Counter 0
    is for nonrecursive support, and counter 1 for derivations that may rest on the row itself.
    Counter 1 cannot prove that a row still holds, so any loss makes a row unsupported while its
    counter 0 is zero. Unless a `Prover` takes the row off that list, it is overdeleted.
    """

    if not cython.compiled:  # table.pxd has these, so that other modules can inline them
        counter: Callable[[Size, Size], Keys]
        unit: Callable[[Size], cython.int]
        most: Callable[[Size], Key]
        count: Callable[[Size, Size], Key]
        count_more: Callable[[Size, Size, Long], Status]
        alive: Callable[[Size], cython.bint]
        find: Callable[[Words], Size]

    def __init__(
        self, dictionary: Dictionary, width: Size, key_width: Size, recursive: cython.bint = False
    ) -> None:
        HashedRows.__init__(self, dictionary, width, key_width, 1)
        self.stored = key_width
        self.stride = key_width + 1
        self.is_packed = recursive  # True while both counters share one cell.
        self.is_counted: cython.bint = True
        # True while strata on several threads read the table, and so may build its indexes.
        self.is_shared: cython.bint = False
        self.is_busy: cython.bint = False  # One of those threads is building an index or the hash.
        self.turnover: Long = 0  # The number of rows that have ever been killed.
        self.recursive = recursive
        # False while every dead row is known to have died without support.
        self.has_supported_dead: cython.bint = recursive
        self.live: Size = 0
        self.generation: Size = 0
        self.deaths = Vector()  # The numbers of the dead rows, in the order of their deaths.
        self.unsupported = Vector()  # The rows for `kill_unsupported` to look at.
        self.scratch = Vector()
        self.ranks: Ranks = Ranks() if recursive else None  # type: ignore[assignment]
        self.cursors: dict[Cursor, None] = {}
        # These two summarize `cursors`, to avoid the cache misses of looking in the dict.
        self.has_cursors: cython.bint = False
        self.sole_cursor: Cursor | None = None
        self.retained: Size = 0  # The number of dead rows that the last compaction had to keep.
        self.indexes = WeakValues()
        # The joins of a table without counters do not keep its indexes, so it keeps the latest.
        self.last_index: object = None
        self.estimates: dict[object, Any] = {}  # What `samples.rows_alike` has found.
        self.scans: Size = 0  # How often it has been scanned for constants, for want of an index.

    def stop_counting(self) -> None:
        """Do without counters, because no row will lose support. The table must be empty."""
        self.is_counted = self.is_packed = False
        self.stride = self.stored

    def _count_again(self) -> Status:
        """Give each row a count of one. That is right for inserted facts, which can roll back."""
        self.reshape(self.stored, 2 if self.recursive else 1)
        self.is_counted = True
        row: Size
        for row in range(self.size):
            self.counter(row, 0)[0] = 1
        return 0

    def free_hash(self) -> None:
        """Give up the memory of the hash table until the next search by a whole key."""
        slots = Vector()
        slots.reserve(self.slots_for(self.size + BATCH))  # Memory costs nothing until it is used.
        self.slots, self.is_unhashed = slots, True

    def wait_for_turn(self) -> Status:
        """Wait until no other thread is building on the table. The GIL guards `is_busy`."""
        while self.is_busy:
            with cython.nogil:
                take_a_nap()
        return 0

    def make_room_to_count(self, which: Size, count: Long) -> Status:
        """Make sure that counter `which` can hold `count`, by unpacking the counters if need be."""
        if count >= DEAD:
            with cython.gil:
                raise OverflowError("a row has more than 2**31 derivations")
        if count > self.most(which):
            self.reshape(self.stored, 2)
            row: Size
            for row in range(self.size):
                cells: Keys = self.counter(row, 0)
                cells[1] = self.count(row, 1)
                cells[0] = cells[0] & DEAD | self.count(row, 0)
            self.is_packed = False
        return 0

    def supersedes(self, row: Size, other: Size) -> cython.bint:
        """A key's slot points to its live row or, if all its rows are dead, to the latest."""
        return row > other if self.alive(row) == self.alive(other) else self.alive(row)

    def add_times(self, words: Words, code: Key, which: Size, times: Long) -> Size:
        """Add `times` to counter `which` of a row, appending it if need be. Return its number.

        `code` is the hash code of `words`. The caller must have called `make_room`.
        """
        slot: Keys = self.slot(words, code)
        row: Size = self.row_in(slot[0])
        if not self.is_counted:
            if row < 0:
                row = self.claim(slot, words, code)
                self.live += 1
            return row
        if row >= 0 and not self.recursive and self.counter(row, 0)[0] == 0:
            if not self.is_exactly(row, words):
                # The row has lost all its support, and the new support has the same key but other
                # words, such as 1.0 for 1. Replace the row, so that readers see the new values.
                self.kill(row)
        if row < 0 or not self.alive(row):
            row = self.claim(slot, words, code)
            self.live += 1
        self.count_more(row, which, times)
        return row

    def add(self, words: Words) -> Size:
        """Count one more support for a row, appending it if need be, and return its number."""
        self.make_room(1)
        return self.add_times(words, self.hash(words), 0, 1)

    def subtract_times(self, key: Words, code: Key, which: Size, times: Long) -> Status:
        """Take up to `times` from counter `which` of the row with this key and hash code.

        A dead row's counters are lowered too, because rederivation reads them after overdeletion.
        """
        if not self.is_counted:
            self._count_again()
        row: Size = self.row_in(self.slot(key, code)[0])
        if row >= 0 and self.count(row, which):
            self.count_more(row, which, -min(times, cython.cast(Long, self.count(row, which))))
            if self.alive(row) and not self.count(row, 0):
                self.unsupported.push(row)
        return 0

    def subtract(self, key: Words) -> Status:
        """Count one support fewer for the row with this key. A key that is absent is ignored."""
        return self.subtract_times(key, self.hash(key), 0, 1)

    def stage(self, words: Words) -> Key:
        """Prefetch the slot of a row that is bound for `count_staged`, and return its hash code."""
        code: Key = self.hash(words)
        prefetch(self.slots.data + (code >> self.shift))
        return code

    def count_batch(self, rows: Words, count: Size, losing: cython.bint) -> Status:
        """Add or subtract up to BATCH rows, overlapping their cache misses."""
        codes = cython.declare(Batch)
        index: Size
        for index in range(count):
            codes[index] = self.stage(rows + index * self.width)
        return self.count_staged(rows, codes, count, 0, losing)

    def count_staged(
        self, rows: Words, codes: Keys, count: Size, which: Size, losing: cython.bint
    ) -> Status:
        """Add a batch of rows, or subtract them if `losing`. `codes` has what `stage` returned."""
        if not losing:
            self.make_room(count)
        index: Size
        for index in range(count if self.size > BATCH and not self.is_unhashed else 0):
            self.likely_row(codes[index])
        for index in range(count):
            if losing:
                self.subtract_times(rows + index * self.width, codes[index], which, 1)
            else:
                self.add_times(rows + index * self.width, codes[index], which, 1)
        return 0

    def stamp(self) -> Status:
        """Note that all rows so far are older than any that other tables get from now on."""
        return self.ranks.stamp(self.size) if self.recursive else 0

    def kill(self, row: Size) -> Status:
        """Mark a live row as dead, whatever its counts, and log the death."""
        if not self.is_counted:
            self._count_again()
        self.deaths.push(row)
        if self.count(row, 0):
            self.has_supported_dead = True
        self.counter(row, 0)[0] |= DEAD
        self.live -= 1
        self.turnover += 1
        return 0

    def kill_unsupported(self) -> Size:
        """Kill the unsupported rows whose counter 0 is still zero, and return how many died."""
        before: Size = self.live
        index: Size
        for index in range(self.unsupported.size):
            row: Size = self.unsupported.data[index]
            if self.alive(row) and not self.count(row, 0):
                self.kill(row)
        self.unsupported.truncate(0)
        return before - self.live

    def renew(self, row: Size, words: Words) -> Size:
        """Replace `row` by a new row with the same counts, and return the new row's number.

        `row` may be dead, but must be the latest row with the key of `words`.
        """
        if self.alive(row):
            self.kill(row)
        fresh: Size = self.add(words)
        memcpy(self.counter(fresh, 0), self.counter(row, 0), 4 * (self.stride - self.stored))
        self.counter(fresh, 0)[0] &= ~DEAD
        return fresh

    def copy_row(self, source: Rows, row: Size) -> Size:
        words: Words = self.scratch.words(source.width)
        source.read(row, words)
        return self.add(words)

    def put(self, rows: Iterable[Sequence[object]]) -> None:
        """Encode rows of Python values, and add each of them."""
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

    def key_of(self, row: Size) -> tuple[int, ...]:
        """A row's encoded key, which unlike its number is not changed by compaction."""
        column: Size
        return tuple([cython.cast(Key, self.word(row, column)) for column in range(self.key_width)])

    def row_with_key(self, key: Sequence[int]) -> Size:
        """The live row for which `key_of` gives this, or -1."""
        words: Words = self.scratch.words(self.key_width)
        column: Size
        for column in range(self.key_width):
            words[column] = key[column]
        return self.find(words)

    def take(self, keys: Iterable[Sequence[object]]) -> None:
        """Remove rows by their keys, whatever their counts."""
        for key in keys:
            row: Size = self.row_of(key)
            if row >= 0:
                self.kill(row)
        self.reclaim()

    def close_change(self) -> None:
        """End a change: kill the unsupported rows, and reclaim dead rows if there are enough."""
        self.kill_unsupported()
        self.reclaim()

    def secure_change(self, arrivals: Size, deaths: Size, bits: Word) -> Status:
        """Allocate ahead, so that adding `arrivals` rows and killing `deaths` rows cannot fail."""
        self.make_room(arrivals)
        self.deaths.reserve(self.deaths.size + deaths)
        return self.secure(arrivals, bits)

    def rewind(self, rows: Size, deaths: Size) -> None:
        """Roll the set of live rows back to when the log had this many rows and deaths.

        The rows must not have been renumbered since then. If a cursor has read past that point,
        killed rows come back as new rows, so that its reader sees them arrive. If memory runs out,
        the table is unchanged.
        """
        unseen: cython.bint = True  # True if no cursor has read any of the changes to undo.
        cursor: Cursor
        for cursor in self.cursors:
            unseen = unseen and cursor.deaths <= deaths and cursor.rows <= rows
        index: Size
        lost = [self.deaths.data[index] for index in range(deaths, self.deaths.size)]
        buffer = Vector()
        words: Words = buffer.words(self.width)
        self.secure_change(0 if unseen else len(lost), self.size - rows, 0)
        for index in range(rows, self.size):
            if self.alive(index):
                self.kill(index)
        for index in lost:
            if index >= rows:
                continue
            self.read(index, words)
            if not unseen:
                self.add(words)
                continue
            # No reader knows that the row died, so the row can keep its place in the order.
            self.counter(index, 0)[0] &= ~DEAD
            self.live += 1
            self.point(index, index + 1, False)
        if unseen and lost:
            self.deaths.size = deaths
            for index in range(rows, self.size):
                self.deaths.push(index)
            for data_index in self.indexes.values():
                data_index.forget_deaths(deaths)

    def count_cursors(self) -> Status:
        """Update `has_cursors` and `sole_cursor` after a change to `cursors`."""
        self.has_cursors = len(self.cursors) > 0
        self.sole_cursor = None
        if len(self.cursors) == 1:
            self.sole_cursor = next(iter(self.cursors))
        return 0

    def live_rows(self) -> list[int]:
        row: Size
        return [row for row in range(self.size) if not poll_signals(row, 20) and self.alive(row)]

    def column(self, column: Size) -> list[Any]:
        """The value that each live row has in this column."""
        row: Size
        return [
            self.value(row, column)
            for row in range(self.size)
            if not poll_signals(row, 20) and self.alive(row)
        ]

    def snapshot(self) -> Rows:
        """A copy of the live rows."""
        copy = Rows(self.dictionary, self.width)
        copy.cells.reserve(self.live * self.width)
        words: Words = self.scratch.words(self.width)
        row: Size
        for row in range(self.size):
            poll_signals(row, 20)
            if self.alive(row):
                self.read(row, words)
                copy.append(words)
        return copy

    def nbytes(self) -> Size:
        indexes: Size = sum([index.nbytes() for index in self.indexes.values()])
        return HashedRows.nbytes(self) + 4 * self.deaths.capacity + indexes

    def clear(self) -> None:
        """Drop every row without logging the deaths. Every cursor is lost, and its reader told."""
        self._empty()
        self.unsupported.truncate(0)
        if self.has_cursors:
            cursor: Cursor
            for cursor in list(self.cursors):
                cursor.detach()
                cursor.reader.cursor_lost()

    def dismiss_readers(self) -> None:
        """Detach every cursor, without telling its reader, and empty every index. The rows stay."""
        cursor: Cursor
        for cursor in list(self.cursors):
            cursor.detach()
        self.drop_indexes()

    def drop_indexes(self) -> None:
        self.last_index = None
        for index in self.indexes.values():
            index.drop()

    def _outdate_indexes(self) -> Status:
        """Start a new generation, because row numbers are about to change."""
        self.generation += 1
        # Free large indexes at once. Small ones can wait for their next use.
        if self.size > 16 * _SLACK:
            self.drop_indexes()
        return 0

    def _empty(self) -> Status:
        if self.bits >> 32:
            self.variants.truncate(0)
        self._outdate_indexes()
        self.size = self.live = self.retained = self.bits = 0
        self.cells.truncate(0)
        self.deaths.truncate(0)
        if self.recursive:
            self.ranks.count = 0
        return self.forget(0)

    def recycle(self) -> Status:
        """Start again from row 0 if all rows are dead, and no cursor has a death left to read.

        This cheap alternative to `reclaim` keeps a table tiny when rows only pass through it. It
        does nothing if the table has more than one cursor.
        """
        if self.live or not self.size:
            return 0
        if self.sole_cursor is not None:
            if self.sole_cursor.deaths != self.deaths.size:
                return 0
            self.sole_cursor.rows = self.sole_cursor.deaths = 0
        elif self.has_cursors:
            return 0
        return self._empty()

    def reclaim(self) -> Status:
        """Compact the table once it has enough dead rows to pay for the work.

        Compaction renumbers the rows, so no reader may be partway through them.
        """
        spare: Size = self.deaths.size - self.retained - self.live - _SLACK
        if spare > 0 and spare > len(self.cursors):
            self.compact()
        return 0

    def _needed_deaths(self) -> Vector:
        """For each death, whether some cursor saw the row arrive and has not seen the row die."""
        needed = Vector()
        needed.pad(self.deaths.size + 1, 0)
        # Record how many rows each cursor has seen, at the first death that it has not read. The
        # running maximum then covers all the cursors that have yet to read each death.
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

    def compact(self) -> Status:
        """Remove the dead rows that no cursor needs, and renumber the rows that remain.

        A cursor that would hold back too many dead rows is detached first, unless its reader
        `tolerates` the lag.
        """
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
                    cursor.reader.cursor_lost()
            needed = self._needed_deaths()

        # Turn `renumbered` and `needed` from flags into maps from old to new positions, for the
        # rows and for the deaths. A new position is the number of kept items before the old one.
        renumbered = Vector()
        renumbered.pad(self.size + 1, 0)
        for index in range(self.size):
            renumbered.data[index] = self.alive(index)
        for index in range(self.deaths.size):
            renumbered.data[self.deaths.data[index]] = needed.data[index]
        _running_totals(renumbered)
        _running_totals(needed)
        kept: Size = renumbered.data[self.size]
        # Allocate first, because running out of memory halfway would corrupt the table.
        self.slots.reserve(self.slots_for(kept + _SLACK))
        self._outdate_indexes()
        self._keep_rows(renumbered.data)
        if self.recursive:
            self.ranks.renumber(renumbered.data)
        for index in range(self.deaths.size):
            self.deaths.data[needed.data[index]] = renumbered.data[self.deaths.data[index]]
        self.retained = needed.data[self.deaths.size]
        self.deaths.truncate(self.retained)
        for cursor in self.cursors:
            cursor.rows = renumbered.data[cursor.rows]
            cursor.deaths = needed.data[cursor.deaths]
        return self.rehash(kept + _SLACK)

    def _keep_rows(self, renumbered: Keys) -> Status:
        """Move each kept row to its new number, overwriting the rows that are dropped."""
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
        return 0


@cython.cfunc
def _running_totals(flags: Vector) -> None:
    """Replace each flag by the sum of the flags before it."""
    total: Key = 0
    index: Size
    for index in range(flags.size):
        flag: Key = flags.data[index]
        flags.data[index] = total
        total += flag


class Cursor:
    """A reader's place in a table's log: it has seen the first `rows` rows and `deaths` deaths.

    A *lost* cursor has no place in the log, so its reader must discard what it has computed and
    call `restart`. A new cursor starts out lost.
    """

    if not cython.compiled:  # table.pxd has these, so that other modules can inline them.
        pending: Callable[[], cython.bint]
        skip: Callable[[], None]

    def __init__(self, table: Table, reader: Reader) -> None:
        self.table = table
        self.reader = reader
        self.lost: cython.bint = True
        self.rows: Size = 0
        self.deaths: Size = 0
        self.gone = Vector()  # The rows that the last `collect_gone` found.

    def restart(self) -> None:
        """Attach the cursor at the beginning of the log, so that every live row counts as new."""
        self.table.cursors[self] = None
        self.lost = False
        self.rows = 0
        self.deaths = self.table.deaths.size
        self.table.count_cursors()

    def detach(self) -> None:
        """Make the cursor lost, so that the table keeps no dead rows for it."""
        if not self.lost:
            del self.table.cursors[self]
            self.lost = True
            self.table.count_cursors()

    def take_changes(self) -> tuple[list[int], list[int]]:
        """Go to the end of the log. Returns the rows that have gone, and those that have come."""
        row: Size
        gone = [self.gone.data[row] for row in range(self.collect_gone())]
        new = [row for row in range(self.rows, self.table.size) if self.table.alive(row)]
        self.skip()
        return gone, new

    def collect_gone(self) -> Size:
        """Read the new deaths. List in `gone` the rows that the reader had seen, and count them."""
        log: Vector = self.table.deaths
        index: Size
        self.gone.truncate(0)
        for index in range(self.deaths, log.size):
            if log.data[index] < self.rows:
                self.gone.push(log.data[index])
        self.deaths = log.size
        return self.gone.size
