cimport cython
from rete.network.instants cimport Present, instant_at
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
    cdef readonly Present present

    cpdef object now(self)
    cpdef Timer new(self, object key, double due, object action)
    cpdef put(self, object key, Timer timer)
    cpdef double next_due(self) except? -1
    cpdef tick(self)
    cpdef bint is_stopped(self) noexcept
    cpdef double due_at(self, double start, double wait) except? -1
    cdef bint has_passed(self, double due, double now) except -1
    cdef Long next_instant(self) except? -1
    cdef bint is_next_an_expiry(self) except -1
    cdef Status run_next(self) except -1
