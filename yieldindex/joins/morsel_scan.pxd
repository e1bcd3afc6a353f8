cimport cython
from yieldindex.parallel.partitioning cimport Partitioning
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.joins.steps cimport Input, Search, Step
from yieldindex.joins.preaggregation cimport Preaggregator
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class MorselScan:
    cdef list steps
    cdef list checks
    cdef Meter meter
    cdef Step kernel
    cdef Preaggregator preaggregator
    cdef Input driver
    cdef Partitioning rows
    cdef Vector registers
    cdef Vector ahead
    cdef Search search
    cdef bint is_warming
    cdef Vector keys
    cdef Vector driver_tested
    cdef Vector found_tested
    cdef HashedRows searched

    cdef Status end_in(self, Step last) except -1
    cdef Status prepare(self, Partitioning rows, Vector registers, object tested) except -1
    cdef Status run_morsel(self, Size morsel) except -1 nogil
    cdef void _prefetch(self, Size row, bint is_soon) noexcept nogil
    cdef void _warm(self, Size start, Size stop) noexcept nogil
    cdef inline void _prefetch_values(self, Words registers, Vector tested) noexcept nogil
