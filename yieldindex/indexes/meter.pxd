cimport cython
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport WorkerPool

@cython.final
@cython.no_gc
cdef class Meter:
    cdef readonly Long index_accesses
    cdef readonly Long tuple_accesses
    cdef public Long rows_read
    cdef Long next_check
    cdef Long deadline
    cdef bint is_among_workers
    cdef bint needs_python
    cdef readonly WorkerPool workers
    cdef Long[8] padding  # Keeps the counters of two workers out of the same cache line.

    cdef Status check(self) except -1 nogil
    cdef Long move_to(self, Meter total) noexcept
    cdef Long work(self) noexcept
