cimport cython
from yieldindex.dictionary cimport Dictionary
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows, Rows
from yieldindex.vector cimport Vector

cdef class Cursor

cdef class Reader:
    cpdef bint tolerates(self, Size lag) except -1
    cpdef lapse(self)

@cython.final
cdef class Table(HashedRows):
    cdef readonly bint recursive
    cdef readonly Size live
    cdef readonly Size layout
    cdef readonly object indexes
    cdef Vector deaths
    cdef Vector doomed
    cdef Vector scratch
    cdef dict cursors
    cdef bint has_cursors
    cdef Cursor sole_cursor
    cdef Size retained

    cdef Keys counters(self, Size row) noexcept nogil
    cdef bint alive(self, Size row) noexcept nogil
    cdef Size find(self, Words key) noexcept nogil
    cdef Size _add(self, Words words, Key code, Size counter) except -1 nogil
    cdef Size add(self, Words words) except -1 nogil
    cdef Status _subtract(self, Words key, Key code, Size counter) except -1 nogil
    cdef Status subtract(self, Words key) except -1 nogil
    cdef Key stage(self, Words words) noexcept nogil
    cdef Status count_staged(self, Words rows, Keys codes, Size count, Size counter, bint losing) except -1 nogil
    cdef Status count_batch(self, Words rows, Size count, bint losing) except -1 nogil
    cdef Status adopt(self, Size start) except -1 nogil
    cdef Status kill(self, Size row) except -1 nogil
    cdef Size bury(self) except -1 nogil
    cdef Size renew(self, Size row, Words words) except -1 nogil
    cdef Size copy_row(self, Rows source, Size row) except -1
    cpdef Size row_of(self, object key) except -2
    cpdef close_change(self)
    cpdef rewind(self, Size rows, Size deaths)
    cdef Status count_cursors(self) except -1
    cpdef list live_rows(self)
    cpdef Rows snapshot(self)
    cpdef clear(self)
    cdef Status _outdate_indexes(self) except -1
    cdef Status _empty(self) except -1
    cdef Status recycle(self) except -1
    cdef Status tidy(self) except -1
    cdef Vector _needed_deaths(self)
    cdef Status _compact(self) except -1
    cdef Status _keep_rows(self, Keys renumbered) except -1 nogil

@cython.final
cdef class Cursor:
    cdef readonly Table table
    cdef readonly bint lost
    cdef Reader reader
    cdef Size rows
    cdef Size deaths
    cdef Vector gone

    cpdef bint pending(self) except -1
    cpdef restart(self)
    cpdef skip(self)
    cpdef detach(self)
    cdef Size collect_gone(self) except -1
