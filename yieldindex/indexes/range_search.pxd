cimport cython
from yieldindex.indexes.btree cimport Sieve, Summand
from yieldindex.indexes.ordered cimport Limit, OrderedIndex, is_far_time, ordered_index
from yieldindex.indexes.range_ends cimport Bound, End, loosened
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class _Span(Summand):
    cdef Table table
    cdef Size base
    cdef Bound bound
    cdef Vector registers

    cdef void _include(self, Scalar value, GroupState total) noexcept

@cython.final
cdef class RangeSearch(Sieve):
    cdef OrderedIndex index
    cdef End ends
    cdef Bound second
    cdef Scalar limit
    cdef int kind
    cdef Limit first
    cdef Limit last
    cdef Vector stretches
    cdef Vector key
    cdef Size count
    cdef list apart
    cdef bint is_unlimited

    cdef Status sync(self) except -1
    cdef Longs stretch(self, Size number) noexcept nogil
    cdef bint locate(self, Words key, Words registers) except -1 nogil
    cdef Status search(self, Words key, Words registers) except -1
    cdef bint _gather(self, Words key, Words registers, bint may_be_slow) except -1 nogil
    cdef Status _close(self, Size chain, Longs stretch) except -1 nogil
    cdef Words run_at(self, Longs position, Size stop, Longs count) noexcept nogil
    cdef bint admits(self, Scalar measure) noexcept nogil
