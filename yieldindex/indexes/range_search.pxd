cimport cython
from yieldindex.indexes.btree cimport Sieve, Summand
from yieldindex.indexes.ordered cimport Limit, OrderedIndex, is_far_time, kind_of_number, ordered_index
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef class Bound:
    cdef readonly Size register
    cdef readonly tuple measured
    cdef readonly bint is_upper
    cdef readonly bint inclusive
    cdef readonly tuple reads
    cdef readonly bint is_solved
    cdef bint is_rounded
    cdef public bint is_equality

    cdef Scalar scalar(self, Words registers) noexcept nogil
    cdef object value(self, Words registers)
    cdef Scalar measure(self, Words registers) noexcept nogil
    cdef Scalar magnitude(self, Words registers) noexcept nogil
    cdef object magnitude_value(self, Words registers)

@cython.final
cdef class RegisterBound(Bound):
    cdef Dictionary dictionary
    cdef Size source

cdef double _roughly(Scalar number) noexcept nogil

@cython.final
cdef class End:
    cdef OrderedIndex index
    cdef Bound bound
    cdef End next
    cdef Limit outer
    cdef Limit inner
    cdef bint is_sharp
    cdef bint is_unlimited

    cdef int aim(self, Words registers) noexcept nogil
    cdef int _aim_at_nothing(self) noexcept nogil
    cdef void _aim_near(self, Scalar limit, double number, double size) noexcept nogil
    cdef void _aim_at_time(self, Scalar limit) noexcept nogil
    cdef bint aim_slowly(self, Words registers) except -1
    cdef bint _aim_at_object(self, Words registers) except -1
    cdef void forget_objects(self) noexcept
    cdef bint is_of(self, Key family) noexcept nogil
    cdef Status narrow(self, Size chain, Key family, Longs stretch) except -1 nogil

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
    cdef void _aim_second(self, Words registers) noexcept nogil
    cdef Status _close(self, Size chain, Longs stretch) except -1 nogil
    cdef Words run_at(self, Longs position, Size stop, Longs count) noexcept nogil
    cdef bint admits(self, Scalar measure) noexcept nogil
