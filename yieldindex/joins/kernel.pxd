cimport cython
from yieldindex.parallel.bulk_append cimport finish_hash
from yieldindex.parallel.partitioning cimport Partitioning
from yieldindex.joins.parallel_join cimport ParallelJoin
from yieldindex.joins.morsel_scan cimport MorselScan
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.joins.prefilter cimport Prefilter
from yieldindex.storage.rows cimport Rows
from yieldindex.joins.steps cimport Filter, Input, Probe, Sink, Step
from yieldindex.joins.preaggregation cimport DensePreaggregator, HashPreaggregator, Preaggregator
from yieldindex.storage.vector cimport Vector
from yieldindex.thresholds cimport Thresholds
from yieldindex.parallel.workers cimport WorkerPool

@cython.final
cdef class Kernel:
    cdef Step steps
    cdef object spec
    cdef list inputs
    cdef Input driver
    cdef Step ending
    cdef Sink sink
    cdef Rows constants
    cdef Meter meter
    cdef WorkerPool workers
    cdef Thresholds thresholds
    cdef object first
    cdef list order
    cdef list scans
    cdef object layout
    cdef Vector sizes
    cdef double fanout
    cdef double cost
    cdef double work
    cdef double next_review
    cdef bint is_measured
    cdef Size unsifted

    cdef bint is_outgrown(self) except -1
    cdef Status prepare(self) except -1
    cdef Status drive(self, Keys listed, Size start, Size stop, Vector registers) except -1
    cdef Status _drive(self, Keys listed, Size start, Size stop, Vector registers) except -1
    cdef Long _drive_many(self, Keys listed, Size start, Size stop, Vector registers) except -1
    cdef Status _join(self, Keys listed, Size start, Size stop, double weight, Vector registers) except -1
    cdef Status _choose_order(self, Size first_row, double stake) except -1
    cdef MorselScan _scan(self, Size worker)
