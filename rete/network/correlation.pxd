cimport cython
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.indexes.range_search cimport RangeSearch
from yieldindex.joins.steps cimport Operator
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Side:
    cdef Table table
    cdef Size base
    cdef Meter meter
    cdef Vector cells
    cdef Vector key
    cdef DataIndex index
    cdef RangeSearch search
    cdef bint has_cores
    cdef bint is_sorted
    cdef Vector doubtful
    cdef Size start
    cdef Size stop
    cdef Size number
    cdef Long position
    cdef Keys members
    cdef Size left

    cdef Status sync(self) except -1
    cdef Status sort(self) except -1
    cdef Words key_from(self, Side other, Words registers) noexcept
    cdef Size scan(self) except -1
    cdef Status find(self, Words registers) except -1
    cdef Status _doubt(self, Long start, Long stop) except -1
    cdef Size next_doubtful(self) except -2

@cython.final
cdef class Correlation:
    cdef Side seeds
    cdef Side rows
    cdef Vector buffer
    cdef Words registers
    cdef list checks
    cdef Size negated
    cdef Size sound_cell
    cdef object fault

    cdef inline void load(self, Side side, Size row) noexcept:
        side.table.read(row, self.registers + side.base)

    cdef int verdict(self) except -1
