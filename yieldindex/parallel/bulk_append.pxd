cimport cython
from yieldindex.parallel.workers cimport WorkerPool, Job
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class _HashRows(Job):
    cdef HashedRows table
    cdef Size start
    cdef Size stretch
    cdef Vector filled
    cdef bint is_shared

@cython.final
cdef class _ClearSlots(Job):
    cdef Vector slots
    cdef Size stretch

@cython.final
cdef class BulkAppend(Job):
    cdef Table table
    cdef Size which
    cdef Size step
    cdef Vector lists
    cdef Vector starts
    cdef Vector bits

    cdef Status add(self, Keys counted_keys, Size count) except -1
    cdef Keys _counted_keys(self, Size task) noexcept nogil
    cdef Status run(self, WorkerPool workers) except -1

cpdef Status rehash(HashedRows table, Size keys, WorkerPool workers) except -1
cpdef Status finish_hash(Table table, WorkerPool workers) except -1
cdef Status _point(HashedRows table, Size start, WorkerPool workers) except -1
