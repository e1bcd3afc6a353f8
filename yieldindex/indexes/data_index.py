"""The Yield index: data indexes that group a table's rows, and semantic indexes that link them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import cython

from yieldindex.indexes.meter import Meter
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
        Size,
        Status,
        Words,
        memcpy,
        poll_signals,
        prefetch,
    )

    START, LENGTH, ROOM, TOMBSTONES = range(4)


class DataIndex:
    """A table's rows, grouped by some columns.

    A group is a key with a stretch of `entries`: the numbers of its rows, in rising order. It
    moves to the end when it outgrows its ROOM. Its first row is alive, and at most half of the
    others are CORPSES. The index does nothing when the table changes; `sync` catches up.
    """

    if not cython.compiled:  # index.pxd has these, so that other modules can inline them
        _cells: Callable[[Size], Keys]
        members: Callable[[Size], Keys]
        length: Callable[[Size], Size]
        group_of: Callable[[Words], Size]

    def __init__(self, table: Table, columns: Sequence[int], meter: Meter) -> None:
        if max(columns, default=-1) >= table.stored:
            table.store_all()
        self.table = table
        self.meter = meter
        self.thresholds: Thresholds = meter.workers.thresholds
        self.columns = Vector(columns)
        self.groups = HashedRows(None, len(columns), len(columns), 4)
        self.entries = Vector()
        self.vacated: Size = 0  # entries that no group has any more
        self.heads = Vector()  # groups by key, in place of the hash: see `_lay_out_heads`
        self.recent = Vector()  # the group of each row that came last
        self.recent_start: Size = 0
        self.key = Vector()
        self.key.words(len(columns))
        self.listed = Vector()
        self.generation: Size = -1
        self.rows: Size = 0
        self.deaths: Size = 0
        self.partners = WeakValues()  # links to each other index, by its id

    def built(self) -> cython.bint:
        return self.generation == self.table.generation

    def forget_deaths(self, kept: Size) -> None:
        """The table's log of deaths has been cut back to this length."""
        if self.deaths > kept:
            self.generation = -1

    def drop(self) -> None:
        self.generation = -1
        self.groups.size = self.vacated = 0
        self.groups.cells.truncate(0)
        self.groups.forget(0)
        self.entries.truncate(0)
        self.heads.truncate(0)
        self.recent.truncate(0)

    def group_of_recent(self, row: Size) -> Size:
        """The group of a row that the last `sync` took in, or -1."""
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
        return self.members(self.group_of(self._key_of(row, cython.cast(Words, self.key.data))))[0]

    def prefetch(self, row: Size, is_soon: cython.bint) -> None:
        """Start fetching the group of one of the table's rows."""
        key: Words = self._key_of(row, cython.cast(Words, self.key.data))
        if not self.heads.size:
            self.groups.prefetch(key, is_soon)
        elif key[0] < cython.cast(Key, self.heads.size):
            prefetch(
                self._cells(max(0, self.group_of(key))) if is_soon else self.heads.data + key[0]
            )

    def list_rows(self, key: Words) -> Vector:
        """The live rows with this key. The list lasts until the next call."""
        self.meter.index_accesses += 1
        self.listed.truncate(0)
        group: Size = self.group_of(key)
        place: Size
        for place in range(0 if group < 0 else self.length(group)):
            if self.table.alive(self.members(group)[place]):
                self.listed.push(self.members(group)[place])
        return self.listed

    def enter(self, key: Words) -> Size:
        """The group with this key, which is made empty if there is none."""
        group: Size = self.groups.number(key)
        if self.heads.size:
            place: Size = cython.cast(Key, key[0])
            if place < 2 * self.heads.size and place < 16 * self.groups.size:
                self.heads.pad(place + 1, 0)
            if place < self.heads.size:
                self.heads.data[place] = group + 1
            else:
                self.heads.truncate(0)
        return group

    def sync(self) -> Status:
        table: Table = self.table
        if not self.built():
            self.drop()
            self.rows = 0
            self.deaths = table.deaths.size
        elif self.rows == table.size and self.deaths == table.deaths.size:
            return 0
        self.generation = -1  # until it is whole again
        self.meter.index_accesses += table.size - self.rows
        self._take_deaths()
        if table.size - self.rows > self.thresholds.bulk_index_rows:
            self._take_many()
        elif self.rows < table.size:
            self.recent.size = 0
            self.recent.pad(table.size - self.rows, 0)
            self._take_rows(table.size)
        if 2 * self.vacated > self.entries.size + 1024:
            self._pack()
        self.generation = table.generation
        return 0

    def _take_deaths(self) -> Status:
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
        """Threads find the groups that exist. New groups are numbered by one, in order."""
        workers: WorkerPool = self.meter.workers
        is_settled: cython.bint = self.groups.size > 0  # few of the last rows had a new key
        while self.rows < self.table.size:
            block: Size = (
                self.thresholds.known_key_block if is_settled else self.thresholds.new_key_block
            )
            count: Size = min(self.table.size - self.rows, block)
            self.recent.size = 0
            self.recent.pad(count, 0)
            self.recent_start = self.rows
            if is_settled:
                workers.run(
                    _FindGroups(self, self.rows + count, self.thresholds.hash_rows_per_task)
                )
            known: Size = self.groups.size
            with cython.nogil:
                self._take_rows(self.rows + count)
            workers.check()
            is_settled = 2 * (self.groups.size - known) < count
        self.recent.truncate(0)
        return self._lay_out_heads()

    def find_groups(self, start: Size, stop: Size, key: Words) -> None:
        row: Size
        for row in range(start, stop):
            if row + 16 < stop and not self.heads.size:
                self.groups.prefetch(self._key_of(row + 16, key), False)
                self.groups.prefetch(self._key_of(row + 8, key), True)
            self.recent.data[row - self.recent_start] = self.group_of(self._key_of(row, key)) + 1

    def _take_rows(self, stop: Size) -> Status:
        """`recent` has the groups that are known already, plus one, and gets the others."""
        key: Words = cython.cast(Words, self.key.data)
        self.recent_start = self.rows
        known: Keys = self.recent.data
        place: Size
        count: Size = stop - self.rows
        for place in range(count):
            if place + 16 < count:
                if known[place + 16]:
                    prefetch(self._cells(known[place + 16] - 1))
                else:
                    self.groups.prefetch(self._key_of(self.rows + place + 16, key), False)
                if known[place + 8]:
                    prefetch(self.members(known[place + 8] - 1) + self.length(known[place + 8] - 1))
                else:
                    self.groups.prefetch(self._key_of(self.rows + place + 8, key), True)
            if self.table.alive(self.rows + place):
                if not known[place]:
                    known[place] = self.enter(self._key_of(self.rows + place, key)) + 1
                cells: Keys = self._cells(known[place] - 1)
                if cells[LENGTH] == cells[ROOM]:
                    self._move(cells)
                self.entries.data[cells[START] + cells[LENGTH]] = self.rows + place
                cells[LENGTH] += 1
        self.rows = stop
        return 0

    def _move(self, cells: Keys) -> Status:
        """Give a full group more room: in place if it is the last, and otherwise at the end."""
        if cells[START] + cells[ROOM] == self.entries.size:
            self.entries.push(0)
            cells[ROOM] += 1
            return 0
        room: Size = cells[ROOM] + cells[ROOM] // 2 + 1 + (cells[ROOM] > 0)
        if self.entries.size + room >= NOTHING:
            raise MemoryError
        self.entries.reserve(self.entries.size + room)
        memcpy(
            self.entries.data + self.entries.size,
            self.entries.data + cells[START],
            4 * cells[LENGTH],
        )
        self.vacated += cells[ROOM]
        cells[START] = self.entries.size
        cells[ROOM] = room
        self.entries.size += room
        return 0

    def _pack(self) -> Status:
        packed = Vector()
        packed.reserve(self.entries.size - self.vacated)
        group: Size
        for group in range(self.groups.size):
            cells: Keys = self._cells(group)
            memcpy(packed.data + packed.size, self.members(group), 4 * cells[LENGTH])
            cells[START] = packed.size
            packed.size += cells[ROOM]
        self.entries = packed
        self.vacated = 0
        return 0

    def _lay_out_heads(self) -> Status:
        """An index on one column whose keys are dense needs no hash to find them."""
        if self.columns.size != 1 or self.heads.size or self.groups.size > self.table.size:
            return 0
        highest: Size = 0
        group: Size
        for group in range(self.groups.size):
            highest = max(highest, self.groups.cells.data[5 * group])
        if highest < 16 * self.groups.size:
            self.heads.pad(highest + 1, 0)
            for group in range(self.groups.size):
                self.heads.data[self.groups.cells.data[5 * group]] = group + 1
        return 0

    def _key_of(self, row: Size, key: Words) -> Words:
        cells: Keys = self.table.cells.data + row * self.table.stride
        index: Size
        for index in range(self.columns.size):
            key[index] = cells[self.columns.data[index]]
        return key

    def nbytes(self) -> Size:
        return self.groups.nbytes() + 4 * (self.entries.capacity + self.heads.capacity)


class _FindGroups(Job):
    def __init__(self, index: DataIndex, stop: Size, stretch: Size) -> None:
        Job.__init__(self, (stop - index.rows + stretch - 1) // stretch)
        self.index = index
        self.stop = stop
        self.stretch = stretch
        self.keys = Vector()
        self.keys.words(index.meter.workers.threads * (index.columns.size + 16))

    def is_small(self) -> cython.bint:
        return self.tasks <= 2

    def perform(self, worker: Size, task: Size) -> Status:
        start: Size = self.index.rows + task * self.stretch
        key: Words = cython.cast(Words, self.keys.data) + worker * (self.index.columns.size + 16)
        self.index.find_groups(start, min(self.stop, start + self.stretch), key)
        return 0


def data_index(table: Table, columns: Sequence[int], meter: Meter) -> DataIndex:
    """The index on these columns that all its users share. It goes with the last of them."""
    index: DataIndex | None = table.indexes.get(tuple(columns))
    if index is None:
        index = table.indexes.put(tuple(columns), DataIndex(table, columns, meter))
    return index
