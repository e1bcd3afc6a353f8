cimport cython
from rete.network.nodes cimport Network
from yieldindex.native cimport *

@cython.final
cdef class Turns:
    cdef Network network
    cdef object lock
    cdef bint is_locked
    cdef Size waiting
    cdef public object waker
    cdef Word owner
    cdef Size depth
    cdef Status enter(self) except -1
    cdef Status leave(self) except -1
    cdef Status _wait(self) except -1
    cdef Status tick(self) except -1
