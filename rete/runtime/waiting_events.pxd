cimport cython
from yieldindex.native cimport *
from yieldindex.storage.budget cimport Charge

@cython.final
@cython.freelist(16)
cdef class Event:
    cdef readonly object fact
    cdef readonly Long instant
    cdef readonly Long number
    cdef readonly object ttl
    cdef readonly bint is_waiting
    cdef bint is_in_heap

@cython.final
cdef class WaitingEvents:
    cdef list heap
    cdef readonly Size count
    cdef dict by_fact
    cdef Charge charge

    cpdef set_waiting(self, Event event, bint is_waiting)
    cdef Event first(self)
