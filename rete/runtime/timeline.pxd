cimport cython
from rete.network.class_node cimport ClassNode
from rete.network.instants cimport Present, instant_of
from rete.network.nodes cimport Network
from rete.network.time_order cimport TimeOrder
from rete.network.timers cimport Timers
from rete.network.windows cimport Window
from rete.runtime.arrivals cimport Arrivals
from rete.runtime.lock cimport EngineLock
from rete.runtime.store cimport Store
from rete.runtime.waiting_events cimport Event
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader

@cython.final
cdef class Retention(Reader):
    cdef ClassNode relation
    cdef Long keep
    cdef TimeOrder order
    cdef Cursor cursor

    cdef Long next_expiry(self) except? -1

@cython.final
cdef class Timeline:
    cdef EngineLock lock
    cdef Store store
    cdef Network network
    cdef Timers timers
    cdef readonly Present present
    cdef readonly Arrivals arrivals
    cdef list retentions
    cdef set retained
    cdef Long instant
    cdef int phase

    cdef Status change(self, tuple facts, bint inserting, object ttl, bint is_own, bint is_quiet) except -1
    cdef Status _find_next(self) except -1
    cdef bint _is_next_ready(self) noexcept
    cpdef bint has_step(self) except -1
    cdef bint step(self) except -1
    cdef Status _take_step(self) except -1
    cpdef _play(self, Event event)
    cpdef retain(self, ClassNode relation)
    cpdef begin_run(self)
    cdef Status _expire(self, Retention retention) except -1
    cpdef _move(self, Long now, int phase)
