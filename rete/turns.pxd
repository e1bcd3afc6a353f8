cimport cython
from rete.network.nodes cimport Network
from yieldindex.native cimport *

@cython.final
cdef class Turns:
    cdef Network network
    cdef cython.pymutex mutex
    cdef Word owner
    cdef Size depth
    cdef Status enter(self) except -1
    cdef Status leave(self) except -1
