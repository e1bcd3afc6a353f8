cimport cython
from rete.network.instants cimport instant_in
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class TimeOrder:
    cdef Table table
    cdef Size cell
    cdef Size generation
    cdef Size seen
    cdef Size head
    cdef Long head_instant
    cdef Long latest
    cdef list stragglers
    cdef Size row

    cdef Long instant(self, Size row) except? -1
    cdef Long earliest(self) except? -1
