cimport cython
from rete.network.nodes cimport Network
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader, Table

@cython.final
cdef class FaultLog:
    cdef object owner
    cdef readonly list sites
    cdef list cursors
    cdef Network network
    cdef Long clean_at
    cdef dict counts
    cdef dict reported
    cpdef list news(self, object given)
