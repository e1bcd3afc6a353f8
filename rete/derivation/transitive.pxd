cimport cython
from rete.derivation.modules cimport Seminaive
from yieldindex.joins.closure cimport ClosureKernel
from yieldindex.joins.closure_update cimport ClosureUpdate
from yieldindex.joins.graph cimport Graph
from yieldindex.indexes.meter cimport Meter
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.joins.steps cimport Input
from yieldindex.storage.table cimport Cursor, Table

@cython.final
cdef class Transitive(Seminaive):
    cdef readonly object closure
    cdef Table table
    cdef Table steps
    cdef Table base
    cdef Size source
    cdef Size near
    cdef Size base_counter
    cdef Meter meter
    cdef Cursor step_cursor
    cdef bint is_fresh
    cdef Cursor base_cursor
    cdef bint is_dense
    cdef bint may_be_dense
    cdef ClosureUpdate update
    cdef ClosureKernel pruner
    cdef Long debt

    cdef ClosureKernel _new_kernel(self)
    cdef Status _count_edges(self, Graph graph, bint is_before) except -1
    cdef Status _apply_update(self) except -1
    cdef Status _skip_joins(self) except -1
