cimport cython
from yieldindex.indexes.data_index cimport Meter
from yieldindex.native cimport *

@cython.final
cdef class Review:
    cdef Meter meter
    cdef bint has_choices
    cdef bint is_provisional
    cdef bint is_wasteful
    cdef Long queued
    cdef Long work
    cdef Long heaviest
    cdef Long budget
    cdef Long started

    cdef inline void begin(self) noexcept
    cdef inline void end(self) noexcept
    cdef inline bint is_due(self, Long firings) noexcept
    cdef double allowance(self) noexcept
