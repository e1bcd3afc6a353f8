cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.joins.join cimport Join
from yieldindex.joins.steps cimport EqualRegisters, Filter, Input, Probe, Step
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class _Found(Step):
    cdef bint is_found

@cython.final
cdef class _Guard(Filter):
    pass

@cython.final
cdef class _FirstProbe(Probe):
    cdef _Found found
    cdef Size last_group
    cdef Size last_place

@cython.final
cdef class Prover:
    cdef Join join
    cdef Table table
    cdef list ranked
    cdef Input head
    cdef Vector registers
    cdef _Found found
    cdef Step steps
    cdef Size rows

    cdef Size _rows(self) except -1
    cdef Status _plan(self) except -1
    cdef Status sift(self, Vector suspects, Long limit) except -1
