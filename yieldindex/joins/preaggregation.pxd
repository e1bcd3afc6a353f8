cimport cython
from yieldindex.parallel.workers cimport WorkerPool
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.joins.steps cimport Step
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef class Preaggregator(Step):
    cdef Vector outputs
    cdef Size step
    cdef Vector written
    cdef Long results
    cdef bint is_overrun
    cdef Long[8] padding  # Keeps the fields of two workers out of the same cache line.
    cdef Status end_bucket(self, Words registers) except -1 nogil
    cdef Status flush(self, Words registers) except -1 nogil

@cython.final
cdef class HashPreaggregator(Preaggregator):
    cdef HashedRows seen
    cdef Vector key

@cython.final
cdef class DensePreaggregator(Preaggregator):
    cdef Size free
    cdef Size place
    cdef Vector counts
    cdef Vector touched

cdef Size count_existing(Table table, Keys counted_keys, Size count, Size step, Size which, bint is_shared, WorkerPool workers) except? -1 nogil
cdef bint _bump(Keys cell, Long more, int unit, Long most, bint is_shared) noexcept nogil
