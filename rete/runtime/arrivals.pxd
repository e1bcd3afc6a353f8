cimport cython
from rete.network.class_node cimport ClassNode
from rete.network.instants cimport Present, instant_of
from rete.runtime.store cimport Store
from rete.runtime.waiting_events cimport Event, WaitingEvents
from yieldindex.native cimport *

@cython.final
cdef class Arrivals:
    cdef Store store
    cdef Present present
    cdef readonly WaitingEvents waiting
    cdef Long lateness
    cdef Long max_ahead
    cdef object on_late
    cdef object follow
    cdef object call_out
    cdef readonly Long watermark
    cdef readonly object form
    cdef Long count

    cdef Status insert(self, tuple facts, object ttl, object due, bint is_own) except -1
    cdef Status retract(self, tuple facts) except -1
    cpdef Long checked_instant(self, ClassNode relation, object fact, object time) except? -1
    cpdef set_waiting(self, Event event, bint is_waiting)
    cpdef raise_watermark(self, Long watermark, object form)
    cdef Status keep_up(self) except -1
    cpdef Event event(self, object fact, Long instant, object ttl, bint is_own)
