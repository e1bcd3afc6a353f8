cimport cython
from yieldindex.parallel.bulk_append cimport BulkAppend
from yieldindex.parallel.partitioning cimport Partitioning
from yieldindex.parallel.workers cimport WorkerPool, Job
from yieldindex.joins.morsel_scan cimport MorselScan
from yieldindex.native cimport *
from yieldindex.joins.steps cimport Sink, Step
from yieldindex.storage.table cimport Table
from yieldindex.joins.preaggregation cimport Preaggregator, count_existing
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class ParallelJoin(Job):
    cdef Partitioning rows
    cdef Table target
    cdef Sink sink
    cdef Step ending
    cdef object scan_for
    cdef list scans
    cdef MorselScan first
    cdef Size step
    cdef Vector outputs
    cdef bint is_shared
    cdef bint is_full

    cdef Status run(self, WorkerPool workers) except -1
    cdef Status _join_alone(self, Size task) except -1
    cdef Status _join(self, MorselScan scan, Size task) except -1 nogil
    cdef Status _merge(self, Size first) except -1
    cdef Status _count(self, Keys counted_keys, Size count) except -1 nogil
