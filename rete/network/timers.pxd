cimport cython
from yieldindex.native cimport *

@cython.final
cdef class Timer:
    cdef readonly double due
    cdef readonly Long number
    cdef readonly object key
    cdef object action

@cython.final
cdef class Timers:
    cdef object _clock
    cdef readonly dict by_key
    cdef readonly list _heap
    cdef Long _made

    cpdef object now(self)
    cpdef Timer new(self, object key, double due, object action)
    cpdef put(self, object key, Timer timer)
    cpdef double next_due(self) except? -1
    cpdef tick(self)
