"""The Yield index: data indexes that group a table's rows, and semantic indexes that link them."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakValueDictionary

import cython

from yieldindex.rows import HashedRows
from yieldindex.table import Table
from yieldindex.vector import Vector

if not cython.compiled:
    from yieldindex.native import NOTHING, Key, Keys, Long, Size, Status, Words, memcmp


class Meter:
    """Counts searches of a hash for a key, and the rows fetched through them."""

    def __init__(self) -> None:
        self.index_accesses: Long = 0
        self.tuple_accesses: Long = 0


class DataIndex:
    """A table's live rows, grouped by some columns.

    Each group is a key with the head of a list of rows, newest first. `links` has three cells
    for each row: the next row, the one before, and the group. The index does nothing when the
    table changes; `sync` catches up before a read.
    """

    def __init__(self, table: Table, columns: Sequence[int], meter: Meter) -> None:
        self.table = table
        self.meter = meter
        self.columns = Vector(columns)
        self.groups = HashedRows(None, len(columns), len(columns), 1)
        self.links = Vector()
        self.heads = Vector()  # by key, in place of the hash: see `_lay_out_heads`
        self.searches: Size = 0  # since the last change
        self.key = Vector()
        self.layout: Size = -1
        self.rows: Size = 0
        self.deaths: Size = 0
        self.partners: WeakValueDictionary[int, Vector] = WeakValueDictionary()

    def built(self) -> cython.bint:
        return self.layout == self.table.layout

    def forget_deaths(self, kept: Size) -> None:
        """The table's log of deaths has been cut back to this length."""
        if self.deaths > kept:
            self.layout = -1

    def drop(self) -> None:
        self.layout = -1
        self.groups.size = 0
        self.groups.cells.truncate(0)
        self.groups.forget(0)
        self.links.truncate(0)
        self.heads.truncate(0)

    def head(self, group: Size) -> Keys:
        return self.groups.cells.data + group * self.groups.stride + self.groups.width

    def first(self, key: Words) -> Key:
        """The newest row with this key, or NOTHING."""
        self.meter.index_accesses += 1
        if self.heads.size:
            place: Size = cython.cast(Key, key[0])
            return self.heads.data[place] if place < self.heads.size else NOTHING
        self.searches += 1
        group: Size = self.groups.locate(key)
        return NOTHING if group < 0 else self.head(group)[0]

    def enter(self, key: Words) -> Size:
        """The group with this key, which is made empty if there is none."""
        self.meter.index_accesses += 1
        known: Size = self.groups.size
        group: Size = self.groups.number(key)
        if group == known:
            self.head(group)[0] = NOTHING
        return group

    def sync(self) -> Status:
        if not self.built():
            self.drop()
            self.rows = 0
            self.deaths = self.table.deaths.size
        elif self.rows == self.table.size and self.deaths == self.table.deaths.size:
            return self._lay_out_heads() if self.searches > self.groups.size + 64 else 0
        self.heads.truncate(0)
        self.searches = 0
        self.layout = -1  # until it is whole again
        if self.table.size - self.rows > 4096:
            with cython.nogil:
                self._catch_up()
        else:
            self._catch_up()
        self.layout = self.table.layout
        return 0

    def _lay_out_heads(self) -> Status:
        """An index with dense keys that is searched much and changed little needs no hash."""
        self.searches = -(1 << 62)  # once is enough until it changes
        if self.columns.size != 1:
            return 0
        cells: Keys = self.groups.cells.data
        highest: Size = 0
        group: Size
        for group in range(self.groups.size):
            highest = max(highest, cells[2 * group])
        if highest < 8 * self.groups.size:
            self.heads.pad(highest + 1, 0xFF)
            for group in range(self.groups.size):
                self.heads.data[cells[2 * group]] = cells[2 * group + 1]
        return 0

    def _catch_up(self) -> Status:
        self.links.pad(3 * self.table.size, 0xFF)
        links: Keys = self.links.data
        link: Keys
        row: Size
        for row in range(self.deaths, self.table.deaths.size):
            link = links + 3 * cython.cast(Size, self.table.deaths.data[row])
            if link[2] == NOTHING:
                continue
            if link[0] != NOTHING:
                links[3 * cython.cast(Size, link[0]) + 1] = link[1]
            if link[1] != NOTHING:
                links[3 * cython.cast(Size, link[1])] = link[0]
            else:
                self.head(link[2])[0] = link[0]
        self.deaths = self.table.deaths.size

        key: Words = self.key.words(self.columns.size)
        for row in range(self.rows, self.table.size):
            if row + 16 < self.table.size:
                self._key_of(row + 16, key)
                self.groups.anticipate(key, False)
                self._key_of(row + 8, key)
                self.groups.anticipate(key, True)
            if self.table.alive(row):
                self._key_of(row, key)
                link = links + 3 * row
                link[2] = self.enter(key)
                head: Keys = self.head(link[2])
                link[0] = head[0]
                if head[0] != NOTHING:
                    links[3 * cython.cast(Size, head[0]) + 1] = row
                head[0] = row
        self.rows = self.table.size
        return 0

    def _key_of(self, row: Size, key: Words) -> None:
        cells: Keys = self.table.cells.data + row * self.table.stride
        index: Size
        for index in range(self.columns.size):
            key[index] = cells[self.columns.data[index]]

    def nbytes(self) -> Size:
        return self.groups.nbytes() + 4 * (self.links.capacity + self.heads.capacity)


def data_index(table: Table, columns: Sequence[int], meter: Meter) -> DataIndex:
    """The index on these columns that all its users share. It goes with the last of them."""
    index: DataIndex | None = table.indexes.get(tuple(columns))
    if index is None:
        index = table.indexes[tuple(columns)] = DataIndex(table, columns, meter)
    return index


class SemanticIndex:
    """Links each group of one data index to the group with the same key in another.

    A key that the other side lacks is entered there as a dummy tuple: an empty group that links
    back. So the one search that stores a row also finds its partners, whichever comes first.
    A link is checked against its key when followed, so either side may be rebuilt at any time.
    """

    def __init__(self, own: DataIndex, other: DataIndex) -> None:
        self.own = own
        self.other = other
        self.forward = own.partners.setdefault(id(other), Vector())
        self.backward = other.partners.setdefault(id(own), Vector())

    def sync(self) -> Status:
        if self.other.groups.size > 4 * (self.own.table.size + self.other.table.size) + 1024:
            self.other.layout = -1  # mostly dummy tuples that nothing waits behind any more
            self.backward.truncate(0)
        self.own.sync()
        return self.other.sync()

    def partner(self, group: Size) -> Size:
        width: Size = self.own.groups.width
        mine: Keys = self.own.groups.cells.data + group * (width + 1)
        linked: Size
        if group < self.forward.size:
            linked = self.forward.data[group]
            if linked < self.other.groups.size:
                theirs: Keys = self.other.groups.cells.data + linked * (width + 1)
                if memcmp(mine, theirs, 4 * width) == 0:
                    return linked
        key: Words = self.own.key.words(width)
        self.own.groups.read(group, key)
        linked = self.other.enter(key)
        self.forward.pad(group + 1, 0xFF)
        self.forward.data[group] = linked
        self.backward.pad(linked + 1, 0xFF)
        self.backward.data[linked] = group
        return linked
