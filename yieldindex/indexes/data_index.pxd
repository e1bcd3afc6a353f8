cimport cython
from yieldindex.parallel.bulk_append cimport rehash
from yieldindex.parallel.workers cimport WorkerPool, Job
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector
from yieldindex.thresholds cimport Thresholds
from yieldindex.indexes.meter cimport Meter

# The cells of a group, after its key.
cdef enum:
    START = 0  # Where the group's rows begin in `entries` or, if it has no room, its one row.
    LENGTH = 1  # How many rows the group lists, including tombstones.
    ROOM = 2  # How many entries the group owns, from START on.
    TOMBSTONES = 3  # How many deaths have been counted since the group was last purged.

@cython.final
cdef class DataIndex:
    cdef readonly Table table
    cdef Meter meter
    cdef Thresholds thresholds
    cdef Vector columns
    cdef HashedRows groups
    cdef Vector entries
    cdef Size vacated
    cdef Size longest
    cdef Vector heads
    cdef Key first_key
    cdef Long lowest
    cdef Long highest
    cdef int parities
    cdef Vector recent
    cdef Size recent_start
    cdef Vector key
    cdef Vector listed
    cdef Size generation
    cdef Size rows
    cdef Size deaths
    cdef object partners
    cdef object __weakref__

    cpdef bint built(self) except -1
    cpdef drop(self)
    cdef Size group_of_recent(self, Size row) noexcept nogil
    cdef Size first(self, Words key) noexcept nogil
    cdef Size first_alike(self, Size row) noexcept nogil
    cdef void prefetch(self, Size row, bint is_soon) noexcept nogil
    cdef Vector list_rows(self, Words key)
    cdef Size enter(self, Words key) except -1 nogil
    cpdef Status sync(self) except -1
    cdef Status _catch_up(self) except -1
    cdef Status _take_deaths(self) except -1 nogil
    cdef Status _take_many(self) except -1
    cdef bint _has_few_repeats(self, Size rows) noexcept
    cdef bint _make_all_groups(self) except -1
    cdef Status _settle_repeats(self) except -1
    cdef void copy_keys(self, Size start, Size stop) noexcept nogil
    cdef void find_groups(self, Size start, Size stop, Words key) noexcept nogil
    cdef inline void _note_key(self, Key key) noexcept nogil
    cdef Status _enter_rows(self, Size start, Size stop) except -1 nogil
    cdef Status _allot_room(self) except -1 nogil
    cdef Status _add_rows(self, Size stop) except -1 nogil
    cdef Status _move(self, Size group) except -1 nogil
    cdef Status _pack(self) except -1
    cdef Status _lay_out_heads(self) except -1
    cdef inline Words _key_of(self, Size row, Words key) noexcept nogil
    cpdef Size nbytes(self) except -1

    cdef inline Keys _cells(self, Size group) noexcept nogil:
        return self.groups.cells.data + group * self.groups.stride + self.groups.width

    cdef inline Keys members(self, Size group) noexcept nogil:
        cells: Keys = self._cells(group)
        return self.entries.data + cells[START] if cells[ROOM] else cells + START

    # Where a key belongs in `heads`. A key of the other parity comes out far beyond the end.
    cdef inline Size head_place(self, Key key) noexcept nogil:
        key -= self.first_key
        return cython.cast(Key, key >> 1 | key << 31)

    cdef inline Size length(self, Size group) noexcept nogil:
        return self._cells(group)[LENGTH]

    # How many of a group's rows are numbered below `bound`.
    cdef inline Size length_below(self, Size group, Size bound) noexcept nogil:
        rows: Keys = self.members(group)
        low: Size = 0
        high: Size = self.length(group)
        if high and rows[high - 1] < bound:
            return high
        while low < high:
            middle: Size = (low + high) >> 1
            if rows[middle] < bound:
                low = middle + 1
            else:
                high = middle
        return low

    cdef inline Size group_of(self, Words key) noexcept nogil:
        """The group with this key, or -1."""
        if not self.heads.size:
            return self.groups.locate(key)
        place: Size = self.head_place(key[0])
        return cython.cast(Size, self.heads.data[place]) - 1 if place < self.heads.size else -1

@cython.final
cdef class _GroupJob(Job):
    cdef DataIndex index
    cdef bint copies
    cdef Size start
    cdef Size stop
    cdef Size stretch
    cdef Vector keys

cpdef DataIndex data_index(Table table, object columns, Meter meter)
cpdef DataIndex built_index(Table table, object columns)
