cimport cython
from yieldindex.joins.steps cimport EqualRegisters, Filter, Input, Lookup, Operator, Probe, Search, Step
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport Job, WorkerPool
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Prefilter(Job):
    cdef Table table
    cdef Size base
    cdef Vector registers
    cdef Vector constants
    cdef list tests
    cdef Size early
    cdef Size test_count
    cdef Search search
    cdef Vector own_columns
    cdef Vector partner_columns
    cdef Vector kept
    cdef Vector counts
    cdef Vector scratch
    cdef Size searches
    cdef Size fetches
    cdef Size start
    cdef Size stop
    cdef Size stretch

    cdef Status _note_equality(self, EqualRegisters test) except -1
    cdef bint can_help(self) noexcept
    cdef Status sift(self, Size start, Size stop, WorkerPool workers) except -1
    cdef Size _sift_batch(self, Keys rows, Size count, Words registers, Keys counts) noexcept nogil
    cdef void _test(self, Size first, Size stop, Words registers, Size count, Keys verdicts) noexcept nogil
    cdef void _search(self, Keys rows, Size count, Words keys, Keys partners) noexcept nogil

cdef void _load(Table table, Keys rows, Size count, Vector columns, Words target, Size width) noexcept nogil
