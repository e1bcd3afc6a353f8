cimport cython
from rete.matching.agenda cimport Agenda, Watcher
from rete.matching.match_layout cimport MatchLayout
from rete.matching.production cimport Production
from rete.network.nodes cimport Network
from rete.runtime.lock cimport EngineLock
from rete.runtime.store cimport Store
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class RunLoop:
    cdef readonly EngineLock lock
    cdef readonly Store store
    cdef readonly Network network
    cdef Agenda agenda
    cdef object productions
    cdef Long max_firings
    cdef object on_error
    cdef readonly Long firings
    cdef Long runs
    cdef public bint is_running
    cdef public bint is_halted
    cdef int is_logging
    cdef public object awaited

    cdef Long run(self, Long limit) except -1
    cpdef Status begin(self) except -1
    cdef Long _cycle(self, Long fired, Long limit, bint can_await) except -1
    cdef Status _fire(self, Production production, bint can_await) except -1
