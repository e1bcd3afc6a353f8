cimport cython
from rete.planning.assumptions cimport all_hold
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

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
    cdef object mentions
    cdef object fan_outs
    cdef object measures
    cdef list tables
    cdef double size_limit
    cdef bint is_tracked
    cdef bint is_lazy
    cdef bint keeps_matches

    cdef void begin_look(self) noexcept
    cdef void end_look(self) noexcept
    cdef Status review(self, Long firings) except -1
    cdef inline double _size(self) noexcept
    cdef bint needs_plan(self) except -1
