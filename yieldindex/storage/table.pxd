cimport cython
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.native cimport *
from yieldindex.storage.ranks cimport Ranks
from yieldindex.storage.rows cimport HashedRows, Rows
from yieldindex.storage.vector cimport Vector
from yieldindex.storage.weak cimport WeakValues

cdef class Cursor

cdef enum:
    # While a row's counters share a cell, counter 1 has this many low bits. Counter 0 has the bits
    # above those, except for the top bit, which is DEAD.
    LOW_BITS = 20


cdef class Reader:
    cpdef bint tolerates(self, Size lag) except -1
    cpdef cursor_lost(self)

@cython.final
cdef class Table(HashedRows):
    cdef readonly bint recursive
    cdef bint has_supported_dead
    cdef readonly Size live
    cdef readonly Size generation
    cdef readonly WeakValues indexes
    cdef object last_index
    cdef public Size scans
    cdef dict estimates
    cdef Vector deaths
    cdef Vector unsupported
    cdef Vector scratch
    cdef Ranks ranks
    cdef dict cursors
    cdef bint has_cursors
    cdef Cursor sole_cursor
    cdef Size retained
    cdef bint is_packed
    cdef readonly bint is_counted
    cdef public bint is_shared
    cdef bint is_busy
    cdef readonly Long turnover

    cdef Status _count_again(self) except -1 nogil
    cdef Status wait_for_turn(self) except -1
    cdef Status make_room_to_count(self, Size which, Long count) except -1 nogil
    cdef Size add_times(self, Words words, Key code, Size which, Long times) except -1 nogil
    cdef Size add(self, Words words) except -1 nogil
    cdef Status subtract_times(self, Words key, Key code, Size which, Long times) except -1 nogil
    cdef Status subtract(self, Words key) except -1 nogil
    cdef Key stage(self, Words words) noexcept nogil
    cdef Status count_staged(self, Words rows, Keys codes, Size count, Size which, bint losing) except -1 nogil
    cdef Status count_batch(self, Words rows, Size count, bint losing) except -1 nogil
    cdef Status stamp(self) except -1
    cdef Status kill(self, Size row) except -1 nogil
    cdef Size kill_unsupported(self) except -1 nogil
    cdef Size renew(self, Size row, Words words) except -1 nogil
    cdef Size copy_row(self, Rows source, Size row) except -1
    cpdef Size row_of(self, object key) except -2
    cpdef close_change(self)
    cdef Status secure_change(self, Size arrivals, Size deaths, Word bits) except -1
    cpdef rewind(self, Size rows, Size deaths)
    cdef Status count_cursors(self) except -1
    cpdef list live_rows(self)
    cpdef Rows snapshot(self)
    cpdef clear(self)
    cdef Status _outdate_indexes(self) except -1
    cdef Status _empty(self) except -1
    cdef Status recycle(self) except -1
    cdef Status reclaim(self) except -1
    cdef Vector _needed_deaths(self)
    cdef Status compact(self) except -1
    cdef Status _keep_rows(self, Keys renumbered) except -1 nogil

    # The cell that has counter `which` of a row.
    cdef inline Keys counter(self, Size row, Size which) noexcept nogil:
        return self.cells.data + row * self.stride + self.stored + (0 if self.is_packed else which)

    cdef inline int unit(self, Size which) noexcept nogil:
        """The position of the counter's lowest bit within its cell."""
        return LOW_BITS if self.is_packed and not which else 0

    # The highest count that fits in the counter, which is also the mask of its bits.
    cdef inline Key most(self, Size which) noexcept nogil:
        return (1 << LOW_BITS) - 1 if self.is_packed and which else (DEAD - 1) >> self.unit(which)

    cdef inline Key count(self, Size row, Size which) noexcept nogil:
        return self.counter(row, which)[0] >> self.unit(which) & self.most(which)

    cdef inline Status count_more(self, Size row, Size which, Long more) except -1 nogil:
        if self.count(row, which) + more > self.most(which):
            self.make_room_to_count(which, self.count(row, which) + more)
        self.counter(row, which)[0] += cython.cast(Key, more) << self.unit(which)
        return 0

    cdef inline bint alive(self, Size row) noexcept nogil:
        return not self.is_counted or self.cells.data[row * self.stride + self.stored] < DEAD

    cdef inline Size find(self, Words key) noexcept nogil:
        """The live row with this key, or -1."""
        row: Size = self.locate(key)
        return row if row >= 0 and self.alive(row) else -1

cdef class Cursor:
    cdef readonly Table table
    cdef readonly bint lost
    cdef Reader reader
    cdef Size rows
    cdef Size deaths
    cdef Vector gone

    cpdef restart(self)
    cpdef detach(self)
    @cython.final
    cdef Size collect_gone(self) except -1

    # True if the table has changes that the reader has not seen, or the cursor is lost.
    @cython.final
    cdef inline bint pending(self) noexcept:
        return self.lost or self.rows != self.table.size or self.deaths != self.table.deaths.size

    # Go to the end of the log without reading it.
    @cython.final
    cdef inline void skip(self) noexcept:
        self.rows = self.table.size
        self.deaths = self.table.deaths.size
