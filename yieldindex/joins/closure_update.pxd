cimport cython
from yieldindex.joins.components cimport Adjacency, Reach
from yieldindex.joins.graph cimport *
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class ClosureUpdate:
    cdef Graph graph
    cdef Table table
    cdef Size near
    cdef Walk one
    cdef Walk other
    cdef Walk goals
    cdef Walk region
    cdef Vector telling
    cdef Vector runs
    cdef Size listed
    cdef Vector keys
    cdef Vector screen
    cdef Vector words
    cdef Long changes

    cdef bint prepare(self, Long allowance) except -1
    cdef bint _is_bypassed(self, Keys edge, Long limit) except -1
    cdef Status _find_goals(self) except -1
    cdef Status _find_region(self) except -1
    cdef Reach _reach(self, int version)
    cdef Status apply(self) except -1
    cdef Status _change(self, Size node, Words bits, bint losing) except -1
    cdef Status _list_runs(self) except -1
    cdef Status _kill_in_runs(self, Size node, Words lost) except -1
