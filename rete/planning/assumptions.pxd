cimport cython
from rete.network.nodes cimport Node
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

cdef class Assumption:
    cdef readonly object memory
    cdef Node node
    cdef Table table
    cdef Size limit
    cdef object recheck
    cdef public object owner

    cdef Status _renew(self) except -1
    cdef bint holds(self) except -1

cpdef bint all_hold(object assumptions) except -1
