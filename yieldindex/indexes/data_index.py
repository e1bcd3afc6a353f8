"""The Yield index's data index, which groups a table's rows by some of their columns.

This is the first half of the structure in section 3.2 of Qin, Tao, Huang and Lü, "An index
structure supporting rule activation". The second half is in `semantic_index`. All joins that search
a table by the same columns share one index, which they get from `data_index`.

A *group* is a key together with the numbers of the key's rows. If rows 0, 2 and 3 have the key "a"
and row 1 has "b", an index could look like this:

    groups:   "a": START 0, LENGTH 3, ROOM 4     "b": START 1, LENGTH 1, ROOM 0
    entries:  0 2 3 _

Most groups have a stretch of `entries`. A group with no room has at most one row, whose number is
in START itself, which saves a cache miss where keys are unique. A group that outgrows its room
moves to the end of `entries`. A row that dies stays in its group for a while as a *tombstone*, so
readers must check that each row is alive.

Groups are found through a hash table, unless the key is one column whose keys lie close together.
Then an array, `heads`, leads straight to the group, and the hash table is left empty.

A change to the table costs the index nothing until `sync` reads the table's log. After a `sync`:

- Every live row is in the group of its key, and a group's row numbers are in rising order.
- A group's first row is alive, and at most half of its rows are tombstones.
- A group may be empty, because its rows have died or because it is a dummy tuple.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from yieldindex.indexes.meter import Meter
from yieldindex.parallel.bulk_append import rehash
from yieldindex.parallel.workers import Job, WorkerPool
from yieldindex.storage.rows import HashedRows
from yieldindex.storage.table import Table
from yieldindex.storage.vector import Vector
from yieldindex.storage.weak import WeakValues
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import (
        NOTHING,
        Key,
        Keys,
        Long,
        SignedKey,
        Size,
        Status,
        Words,
        memcpy,
        memset,
        poll_signals,
        prefetch,
    )

    START, LENGTH, ROOM, TOMBSTONES = range(4)

_HEADS_PER_ROW = cython.declare(Size, 4)  # Keys that are sparser than this are hashed.
_MIXED = cython.declare(cython.int, 3)  # The `parities` of a column with integers and objects.


class DataIndex:
    """The rows of `table`, grouped by `columns`. Call `sync` before searching."""

    if not cython.compiled:  # data_index.pxd has these, so that other modules can inline them
        _cells: Callable[[Size], Keys]
        members: Callable[[Size], Keys]
        length: Callable[[Size], Size]
        length_below: Callable[[Size, Size], Size]
        group_of: Callable[[Words], Size]
        head_place: Callable[[Key], Size]

    def __init__(self, table: Table, columns: Sequence[int], meter: Meter) -> None:
        if max(columns, default=-1) >= table.stored:
            table.store_all()
        self.table = table
        self.meter = meter
        self.thresholds: Thresholds = meter.workers.thresholds
        self.columns = Vector(columns)
        self.groups = HashedRows(None, len(columns), len(columns), 4)
        self.entries = Vector()
        self.vacated: Size = 0  # The number of entries that belong to no group any more.
        self.longest: Size = 0  # The most rows that a group has had.
        # The group, plus one, of the keys `first_key`, `first_key + 2` and so on. Keys go in steps
        # of two because their lowest bit tells integers from objects.
        self.heads = Vector()
        self.first_key: Key = 0
        # The range of the first column's keys so far, and a bit each for "even" and "odd".
        self.lowest: Long = 0
        self.highest: Long = 0
        self.parities: cython.int = 0
        # The group, plus one, of each row from `recent_start` on. The semantic index starts from
        # these.
        self.recent = Vector()
        self.recent_start: Size = 0
        self.key = Vector()
        self.key.words(len(columns))
        self.listed = Vector()
        self.generation: Size = -1  # The table's generation that is indexed, or -1 if none is.
        self.rows: Size = 0  # `rows` and `deaths` are the index's place in the table's log.
        self.deaths: Size = 0
        # The semantic index's links to each other data index, by that index's id.
        self.partners = WeakValues()

    def built(self) -> cython.bint:
        """True if `sync` only has to catch up with the log, and need not rebuild the index."""
        return self.generation == self.table.generation

    def forget_deaths(self, kept: Size) -> None:
        """Note that a rollback has cut the table's log of deaths back to `kept` entries."""
        if self.deaths > kept:
            self.generation = -1

    def drop(self) -> None:
        """Free the index's contents. The next `sync` rebuilds them."""
        self.generation = -1
        self.groups.size = self.vacated = self.longest = self.parities = 0
        self.groups.cells.truncate(0)
        self.groups.forget(0)
        self.entries.truncate(0)
        self.heads.truncate(0)
        self.recent.truncate(0)

    def group_of_recent(self, row: Size) -> Size:
        """The group of a row that the last `sync` took in, or -1 if that was not recorded."""
        place: Size = row - self.recent_start
        return (
            cython.cast(Size, self.recent.data[place]) - 1 if 0 <= place < self.recent.size else -1
        )

    def first(self, key: Words) -> Size:
        """The oldest live row with this key, or -1."""
        self.meter.index_accesses += 1
        group: Size = self.group_of(key)
        return (
            cython.cast(Size, self.members(group)[0]) if group >= 0 and self.length(group) else -1
        )

    def first_alike(self, row: Size) -> Size:
        """The oldest live row in the group of `row`. That group must not be empty."""
        return self.members(self.group_of(self._key_of(row, cython.cast(Words, self.key.data))))[0]

    def prefetch(self, row: Size, is_soon: cython.bint) -> None:
        """Prefetch the group of one of the table's rows, in the stages of `HashedRows.prefetch`."""
        key: Words = self._key_of(row, cython.cast(Words, self.key.data))
        if not self.heads.size:
            self.groups.prefetch(key, is_soon)
        elif is_soon:
            prefetch(self._cells(max(0, self.group_of(key))))
        elif self.head_place(key[0]) < self.heads.size:
            prefetch(self.heads.data + self.head_place(key[0]))

    def list_rows(self, key: Words) -> Vector:
        """The live rows with this key, in a vector that the next call overwrites."""
        self.meter.index_accesses += 1
        self.listed.truncate(0)
        group: Size = self.group_of(key)
        place: Size
        for place in range(0 if group < 0 else self.length(group)):
            if self.table.alive(self.members(group)[place]):
                self.listed.push(self.members(group)[place])
        return self.listed

    def enter(self, key: Words) -> Size:
        """The group with this key. If there is none, an empty group is made."""
        if self.heads.size:
            place: Size = self.head_place(key[0])
            if self.heads.size <= place < _HEADS_PER_ROW * self.table.size:
                self.heads.pad(place + 1, 0)
            if place < self.heads.size:
                if not self.heads.data[place]:
                    self._note_key(key[0])
                    self.heads.data[place] = self.groups.append(key) + 1
                return self.heads.data[place] - 1
            # The keys are no longer dense, so go back to the hash table.
            self.groups.is_unhashed = True
            self.groups.make_room(1)
            self.heads.truncate(0)
        if self.columns.size == 1:
            self._note_key(key[0])
        return self.groups.number(key)

    def _note_key(self, key: Key) -> None:
        number: Long = cython.cast(SignedKey, key)
        self.lowest = min(self.lowest, number) if self.parities else number
        self.highest = max(self.highest, number) if self.parities else number
        self.parities |= 1 << (key & 1)

    def sync(self) -> Status:
        """Catch up with the table's log, or rebuild the index if it is not `built`."""
        if not self.table.is_shared:
            return self._catch_up()
        is_behind: cython.bint = not self.built() or self.rows != self.table.size
        if is_behind or self.deaths != self.table.deaths.size:
            self.table.wait_for_turn()
            self.table.is_busy = True
            try:
                self._catch_up()
            finally:
                self.table.is_busy = False
        return 0

    def _catch_up(self) -> Status:
        table: Table = self.table
        if not self.built():
            self.drop()
            self.rows = 0
            self.deaths = table.deaths.size
        elif self.rows == table.size and self.deaths == table.deaths.size:
            return 0
        self.generation = -1  # If an exception stops the update, the next `sync` rebuilds.
        self.meter.index_accesses += table.size - self.rows
        self._take_deaths()
        if table.size - self.rows > self.thresholds.bulk_index_rows:
            self._take_many()
        elif self.rows < table.size:
            self.recent.size = 0
            self.recent.pad(table.size - self.rows, 0)
            self.recent_start = self.rows
            self._enter_rows(self.rows, table.size)
            self._add_rows(table.size)
        if 3 * self.vacated > self.entries.size + 1024:
            self._pack()
        self.generation = table.generation
        return 0

    def _take_deaths(self) -> Status:
        """Count each new death as a tombstone, and purge a group once half of it may be dead."""
        place: Size
        index: Size
        for place in range(self.deaths, self.table.deaths.size):
            poll_signals(place, 19)
            row: Size = self.table.deaths.data[place]
            if row >= self.rows:
                continue
            group: Size = self.group_of(self._key_of(row, cython.cast(Words, self.key.data)))
            if group < 0:
                continue
            cells: Keys = self._cells(group)
            rows: Keys = self.members(group)
            cells[TOMBSTONES] += 1
            if 2 * cells[TOMBSTONES] >= cells[LENGTH]:
                kept: Size = 0
                for index in range(cells[LENGTH]):
                    rows[kept] = rows[index]
                    kept += self.table.alive(rows[index])
                cells[LENGTH] = kept
                cells[TOMBSTONES] = 0
            while cells[LENGTH] and not self.table.alive(self.members(group)[0]):
                cells[START] += 1
                cells[LENGTH] -= 1
                cells[ROOM] -= 1
                self.vacated += 1
        self.deaths = self.table.deaths.size
        return 0

    def _take_many(self) -> Status:
        """Take in many new rows: first find all their groups, and then add them to those.

        While most keys are known, the worker pool looks up the rows' groups, and a single thread
        makes the new ones. If nearly all are new, the pool makes them. Either way the index does
        not depend on the timing of threads.
        """
        workers: WorkerPool = self.meter.workers
        stop: Size = self.table.size
        if not self.table.is_counted:
            self.table.last_index = self
        self._lay_out_heads()
        self.recent.size = 0
        self.recent.pad(stop - self.rows, 0)
        self.recent_start = self.rows
        # True while most rows are expected to have a key that is known.
        is_settled: cython.bint = self.groups.size > 0
        start: Size = self.rows
        while start < stop:
            block: Size = (
                self.thresholds.known_key_block if is_settled else self.thresholds.new_key_block
            )
            end: Size = min(stop, start + max(1, block))
            known: Size = self.groups.size
            if is_settled and not self.heads.size:
                workers.run(_GroupJob(self, False, start, end, self.thresholds.hash_rows_per_task))
            with cython.nogil:
                self._enter_rows(start, end)
            workers.check()
            is_settled = 2 * (self.groups.size - known) < end - start
            if start == 0 and end < stop and self._has_few_repeats(end) and self._make_all_groups():
                return self._settle_repeats()
            start = end
        with cython.nogil:
            if self.rows == 0:
                self._allot_room()
            self._add_rows(stop)
        return self.recent.truncate(0)

    def _has_few_repeats(self, rows: Size) -> cython.bint:
        """Going by the groups of its first rows, does a hashed index have mostly unique keys?

        Repeats grow with the square of the rows.
        """
        if self.heads.size or self.table.live < self.table.size:
            return False
        repeats: cython.double = rows - self.groups.size
        return 2 * repeats * self.table.size < 1.0 * rows * rows

    def _make_all_groups(self) -> cython.bint:
        """Make a group for every row of a new index, which threads can do without taking turns.

        Where keys repeat, the latest group will take the rows, and the others get the key NOTHING.
        If that is too many, leave the index as it was and return False.
        """
        workers: WorkerPool = self.meter.workers
        size: Size = self.table.size
        former: HashedRows = self.groups
        self.groups = HashedRows(None, former.width, former.width, 4)
        self.groups.reserve(size)
        workers.run(_GroupJob(self, True, 0, size, workers.thresholds.hash_rows_per_task))
        self.groups.size = size
        rehash(self.groups, size, workers)
        if 2 * self.groups.filled < size:
            self.groups = former
            return False
        if self.groups.filled < size:
            workers.run(_GroupJob(self, False, 0, size, workers.thresholds.hash_rows_per_task))
        return True

    def _settle_repeats(self) -> Status:
        """After `_make_all_groups`, move each row that repeats a key to that key's latest group."""
        known: Keys = self.recent.data
        row: Size
        if self.groups.filled < self.table.size:
            # Only the groups with several rows are emptied and filled again.
            for row in range(self.table.size):
                cells: Keys = self._cells(row)
                if known[row] != row + 1:
                    self._cells(known[row] - 1)[LENGTH] = cells[LENGTH] = 0
                    memset(cells - self.columns.size, 0xFF, 4 * self.columns.size)
                elif cells[LENGTH]:
                    known[row] = 0
            with cython.nogil:
                self._allot_room()
                self._add_rows(self.table.size)
        self.rows = self.table.size
        return self.recent.truncate(0)

    def copy_keys(self, start: Size, stop: Size) -> None:
        """Write a group for each of these rows alone, under the row's own number."""
        row: Size
        index: Size
        for row in range(start, stop):
            own: Keys = self.table.cells.data + row * self.table.stride
            cells: Keys = self.groups.cells.data + row * self.groups.stride
            for index in range(self.columns.size):
                cells[index] = own[self.columns.data[index]]
            cells += self.columns.size
            cells[START], cells[LENGTH], cells[ROOM], cells[TOMBSTONES] = row, 1, 0, 0

    def find_groups(self, start: Size, stop: Size, key: Words) -> None:
        """Record in `recent` the groups that exist for these rows. `key` is scratch space."""
        row: Size
        for row in range(start, stop):
            if row + 16 < stop:
                self.groups.prefetch(self._key_of(row + 16, key), False)
                self.groups.prefetch(self._key_of(row + 8, key), True)
            self.recent.data[row - self.recent_start] = self.group_of(self._key_of(row, key)) + 1

    def _enter_rows(self, start: Size, stop: Size) -> Status:
        """Find or make the group of each live row for which `recent` still has a zero."""
        key: Words = cython.cast(Words, self.key.data)
        known: Keys = self.recent.data - self.recent_start
        row: Size
        for row in range(start, stop):
            if row + 16 < stop:
                if not known[row + 16]:
                    self.prefetch(row + 16, False)
                if not known[row + 8] and not self.heads.size:
                    self.prefetch(row + 8, True)
            if not self.table.alive(row):
                known[row] = 0
            elif not known[row]:
                known[row] = self.enter(self._key_of(row, key)) + 1
        return 0

    def _allot_room(self) -> Status:
        """Give each group of a new index exactly the room that the rows in `recent` need."""
        known: Keys = self.recent.data
        place: Size
        for place in range(self.recent.size):
            poll_signals(place, 22)
            if place + 16 < self.recent.size and known[place + 16]:
                prefetch(self._cells(known[place + 16] - 1) + ROOM)
            if known[place]:
                self._cells(known[place] - 1)[ROOM] += 1
        total: Size = 0
        for place in range(self.groups.size):
            cells: Keys = self._cells(place)
            cells[ROOM] -= cells[ROOM] == 1
            if cells[ROOM]:
                cells[START] = total
                total += cells[ROOM]
        self.entries.reserve(total)
        self.entries.size = total
        return 0

    def _add_rows(self, stop: Size) -> Status:
        """Add the rows up to `stop` to the groups that `recent` has for them."""
        known: Keys = self.recent.data
        count: Size = stop - self.rows
        place: Size
        for place in range(count):
            poll_signals(place, 22)
            if place + 16 < count:
                if known[place + 16]:
                    prefetch(self._cells(known[place + 16] - 1))
                if known[place + 8]:
                    prefetch(self.members(known[place + 8] - 1) + self.length(known[place + 8] - 1))
            if known[place]:
                cells: Keys = self._cells(known[place] - 1)
                if cells[LENGTH] and cells[LENGTH] >= cells[ROOM]:
                    self._move(known[place] - 1)
                self.members(known[place] - 1)[cells[LENGTH]] = self.rows + place
                cells[LENGTH] += 1
                self.longest = max(self.longest, cython.cast(Size, cells[LENGTH]))
        self.rows = stop
        return 0

    def _move(self, group: Size) -> Status:
        """Give a full group more room: in place if it is the last, and otherwise at the end."""
        cells: Keys = self._cells(group)
        if cells[ROOM] and cells[START] + cells[ROOM] == self.entries.size:
            self.entries.push(0)
            cells[ROOM] += 1
            return 0
        room: Size = cells[LENGTH] + cells[LENGTH] // 2 + 2
        if self.entries.size + room >= NOTHING:
            raise MemoryError
        self.entries.reserve(self.entries.size + room)
        memcpy(self.entries.data + self.entries.size, self.members(group), 4 * cells[LENGTH])
        self.vacated += cells[ROOM]
        cells[START] = self.entries.size
        cells[ROOM] = room
        self.entries.size += room
        return 0

    def _pack(self) -> Status:
        """Copy the groups into a new `entries`, leaving out the vacated space."""
        packed = Vector()
        packed.reserve(self.entries.size - self.vacated)
        group: Size
        for group in range(self.groups.size):
            cells: Keys = self._cells(group)
            if cells[ROOM]:
                memcpy(packed.data + packed.size, self.members(group), 4 * cells[LENGTH])
                cells[START] = packed.size
                packed.size += cells[ROOM]
        self.entries = packed
        self.vacated = 0
        return 0

    def _lay_out_heads(self) -> Status:
        """Make `heads` cover the new rows' keys, if the index has one column and they are dense."""
        if self.columns.size != 1 or self.parities == _MIXED:
            return 0
        cells: Keys = self.table.cells.data + self.columns.data[0]
        row: Size
        for row in range(self.rows, self.table.size):
            self._note_key(cells[row * self.table.stride])
        span: Size = (self.highest - self.lowest) // 2 + 1
        if self.parities == _MIXED or span > _HEADS_PER_ROW * self.table.size:
            return 0
        if self.heads.size and self.head_place(self.lowest) < self.heads.size:
            return self.heads.pad(self.head_place(self.highest) + 1, 0)
        # Keys that have fallen once may go on falling, so then leave room below them.
        spare: Size = span // 4 if self.heads.size else 0
        heads = Vector()
        heads.pad(span + spare, 0)
        self.heads, self.first_key = heads, cython.cast(Key, self.lowest - 2 * spare)
        group: Size
        for group in range(self.groups.size):
            key: Key = self.groups.cells.data[group * self.groups.stride]
            if key != NOTHING:
                heads.data[self.head_place(key)] = group + 1
        return self.groups.forget(0)

    def _key_of(self, row: Size, key: Words) -> Words:
        cells: Keys = self.table.cells.data + row * self.table.stride
        index: Size
        for index in range(self.columns.size):
            key[index] = cells[self.columns.data[index]]
        return key

    def nbytes(self) -> Size:
        return self.groups.nbytes() + 4 * (self.entries.capacity + self.heads.capacity)


class _GroupJob(Job):
    """The job that runs `copy_keys` if it `copies`, and else `find_groups`, over some rows."""

    def __init__(
        self, index: DataIndex, copies: cython.bint, start: Size, stop: Size, stretch: Size
    ) -> None:
        Job.__init__(self, (stop - start + stretch - 1) // stretch)
        self.index = index
        self.copies = copies
        self.start = start
        self.stop = stop
        self.stretch = stretch
        self.keys = Vector()
        # Each worker gets its own scratch key, padded so that no two share a cache line.
        self.keys.words(index.meter.workers.threads * (index.columns.size + 16))

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        start: Size = self.start + task * self.stretch
        key: Words = cython.cast(Words, self.keys.data) + worker * (self.index.columns.size + 16)
        if self.copies:
            self.index.copy_keys(start, min(self.stop, start + self.stretch))
        else:
            self.index.find_groups(start, min(self.stop, start + self.stretch), key)
        return 0


def data_index(table: Table, columns: Sequence[int], meter: Meter) -> DataIndex:
    """Find or make the shared index on these columns. It is freed with its last user."""
    index: DataIndex | None = table.indexes.get(tuple(columns))
    if index is None:
        index = table.indexes.put(tuple(columns), DataIndex(table, columns, meter))
    return index


def built_index(table: Table, columns: Sequence[int]) -> DataIndex | None:
    """The index on these columns, if a plan may count on its being built.

    Which indexes a shared table has depends on the timing of threads, and no plan may.
    """
    index: DataIndex | None = None if table.is_shared else table.indexes.get(tuple(columns))
    return index if index is not None and index.built() else None
