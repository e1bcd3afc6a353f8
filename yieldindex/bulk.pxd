cimport cython
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows
from yieldindex.steps cimport Input, Keyed, Sink, Step
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

@cython.final
cdef class Bulk:
    cdef Step kernel
    cdef Input driver
    cdef Sink sink
    cdef Vector registers
    cdef bint native
    cdef Keyed search
    cdef HashedRows searched
    cdef Vector ahead
    cdef Vector carried
    cdef Vector order

    cdef Status run(self, Keys listed, Size start, Size stop) except -1
    cdef Status _feed(self, Keys listed, Size start, Size stop) except -1 nogil
    cdef void _anticipate(self, Size row, bint is_soon) noexcept nogil
    cdef Size _bucket(self, Size row) noexcept nogil
    cdef Status _gather(self, Keys listed, Size start, Size stop, Vector starts) except -1 nogil
