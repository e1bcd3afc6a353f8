cimport cython
from rete.planning.assumptions cimport all_hold
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *

@cython.final
cdef class Replanner:
    cdef Meter meter
    cdef list assumptions
    cdef bint is_stale
    cdef bint has_choices
    cdef bint is_provisional
    cdef bint is_wasteful
    cdef Long queued
    cdef Long work
    cdef Long heaviest
    cdef Long started
    cdef Long work_limit
    cdef Long waste_limit
    cdef object catalog
    cdef object analysis

    cdef void begin_look(self) noexcept
    cdef void end_look(self) noexcept
    cdef void review(self, Long firings) noexcept
    cdef bint needs_plan(self) except -1
