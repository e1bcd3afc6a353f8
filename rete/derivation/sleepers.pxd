cimport cython
from rete.derivation.modules cimport Seminaive
from rete.network.nodes cimport Node
from yieldindex.joins.join cimport Join
from yieldindex.storage.table cimport Table

@cython.final
cdef class Sleeper:
    cdef list woken
    cdef list joins
    cdef list inputs
    cdef list faults
    cdef list memories
    cdef bint is_awake
    cdef bint is_new

    cpdef wake(self)

@cython.final
cdef class Sleepers(Seminaive):
    cdef readonly dict by_part
    cdef list woken
    cdef Py_ssize_t roused

    cpdef rouse(self)
    cdef bint settle_faults(self) except -1
