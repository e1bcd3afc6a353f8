cimport cython
from rete.derivation.modules cimport Seminaive
from yieldindex.joins.closure cimport ClosureKernel
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.joins.steps cimport Input
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Transitive(Seminaive):
    cdef readonly object closure
    cdef Table table
    cdef Table steps
    cdef Table base
    cdef Size source
    cdef Size near
    cdef Size base_counter
    cdef DataIndex arrivals
    cdef Cursor step_cursor
    cdef Cursor base_cursor
    cdef HashedRows affected
    cdef bint is_fresh
    cdef bint is_weighed
    cdef Status _note_losses(self, Cursor cursor, Size column) except -1
    cdef bint _losses_spread_far(self) except -1
