cimport cython
from rete.matching.agenda cimport Agenda, Watcher
from rete.matching.match_layout cimport MatchLayout
from rete.matching.production cimport Production
from rete.network.nodes cimport Network
from rete.runtime.lock cimport EngineLock
from rete.runtime.store cimport Store
from rete.runtime.tasks cimport TaskTransaction, current_task
from rete.runtime.timeline cimport Timeline
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class Run:
    cdef list heap
    cdef public bint is_running
    cdef public bint is_halted
    cdef public object awaited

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
    cdef object on_fire
    cdef readonly Run outermost
    cdef list ungrouped
    cdef public bint is_calling
    cdef int is_logging
    cdef readonly Timeline timeline

    cpdef Run current(self)
    cdef Long run(self, Long limit, object group) except -1
    cpdef Run begin(self, object group)
    cdef Long _cycle(self, Run run, Long fired, Long limit, bint can_await) except -1
    cdef bint _step(self) except -1
    cdef Status _fire(self, Run run, Production production, bint can_await) except -1
