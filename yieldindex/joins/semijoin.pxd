cimport cython
from yieldindex.indexes.data_index cimport DataIndex
from yieldindex.joins.steps cimport EqualRegisters, Input, Lookup, Probe, Search, Step
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport Job, WorkerPool
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Semijoin(Job):
    cdef Table table
    cdef Vector tests
    cdef Vector sources
    cdef HashedRows hashed
    cdef DataIndex index
    cdef Vector kept
    cdef Vector counts
    cdef Size misses
    cdef Size start
    cdef Size stop
    cdef Size stretch

    cdef bint can_help(self) noexcept
    cdef Status sift(self, Size start, Size stop, WorkerPool workers) except -1
    cdef Size _sift_by_hash(self, Keys rows, Size count) noexcept nogil
