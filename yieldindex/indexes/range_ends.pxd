cimport cython
from yieldindex.indexes.ordered cimport Limit, OrderedIndex, is_far_time, kind_of_number
from yieldindex.native cimport *
from yieldindex.scalars cimport *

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

cdef Scalar loosened(Bound bound, Words registers) noexcept nogil
