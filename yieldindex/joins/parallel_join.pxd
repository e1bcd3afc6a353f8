cimport cython
from yieldindex.parallel.bulk_append cimport BulkAppend
from yieldindex.parallel.partitioning cimport Partitioning
from yieldindex.parallel.workers cimport WorkerPool, Job
from yieldindex.joins.morsel_scan cimport MorselScan
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.joins.steps cimport Sink
from yieldindex.storage.table cimport Table
from yieldindex.joins.preaggregation cimport count_existing
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class ParallelJoin(Job):
    cdef Partitioning rows
    cdef Table target
    cdef Sink sink
    cdef Meter meter
    cdef object new_scan
    cdef list scans
    cdef list meters
    cdef Meter first_meter
    cdef Vector outputs
    cdef bint is_shared
    cdef bint is_full

    cdef Status run(self) except -1
    cdef Status _join(self, MorselScan scan, Size task) except -1 nogil
    cdef Status _merge(self, Size first) except -1
    cdef Status _count(self, Keys counted_keys, Size count) except -1 nogil
