from rete.matching.agenda cimport Agenda, Watcher
from rete.network.nodes cimport Network
from rete.matching.queries cimport MatchCache
from rete.runtime.store cimport Store
from rete.matching.production cimport Production
from rete.runtime.lock cimport EngineLock
from yieldindex.native cimport *

cdef class Core:
    cdef readonly Network _network
    cdef readonly object _catalog
    cdef readonly Store _store
    cdef readonly Agenda _agenda
    cdef readonly dict _productions
    cdef readonly object _on_error
    cdef readonly Long _firings
    cdef MatchCache _cache
    cdef Long _max_firings
    cdef Long _runs
    cdef public bint _is_halted
    cdef public bint _is_running
    cdef int _is_logging
    cdef public object _awaited
    cdef public object _recalled
    cdef readonly EngineLock _lock

    cdef Status _change(self, object facts, bint inserting, object ttl) except -1
    cpdef _begin_run(self)
    cdef Long _run(self, Long fired, Long limit, bint can_await) except -1
    cdef Status _fire(self, Production production, bint can_await) except -1
