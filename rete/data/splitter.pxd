cimport cython
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport Job, WorkerPool
from yieldindex.scalars cimport NAN, decimal_to_double, of_float
from yieldindex.storage.vector cimport Vector

# What a column is wanted as.
cdef enum:
    SKIPPED
    STRINGS
    PACKED
    INTEGERS
    FLOATS

@cython.final
cdef class _Split(Job):
    cdef object data
    cdef Bytes text
    cdef Size delimiter
    cdef Size width
    cdef Size rows
    cdef Vector kinds
    cdef Vector bounds
    cdef Vector is_odd
    cdef bint is_quoting
    cdef bint may_be_blank
    cdef bint is_refused
    cdef object view
    cdef Longs cells

    cdef Status allocate(self) except -1
    cdef inline Status _refuse(self) noexcept nogil
    cdef inline Size _find(self, Size byte, Size start, Size stop) noexcept nogil
    cdef inline void _store(self, Size column, Size row, Size start, Size end) noexcept nogil
    cdef object column(self, Size column)
    cdef object _string(self, Size column, Size row)
    cdef bint _read_other_floats(self, Size column) except -1
