cimport cython
from yieldindex.arrangement cimport Arrangement
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows
from yieldindex.steps cimport Input, Keyed, Step
from yieldindex.tallies cimport Tally
from yieldindex.vector cimport Vector

@cython.final
cdef class Feeder:
    cdef Step kernel
    cdef Tally tally
    cdef Input driver
    cdef Arrangement rows
    cdef Vector registers
    cdef Vector ahead
    cdef Keyed search
    cdef HashedRows searched

    cdef Status feed(self, Size morsel) except -1 nogil
    cdef void _anticipate(self, Size row, bint is_soon) noexcept nogil
