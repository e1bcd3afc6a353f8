from rete.matching.agenda cimport Agenda
from rete.matching.queries cimport MatchCache
from rete.network.nodes cimport Network
from rete.runtime.lock cimport EngineLock
from rete.runtime.run_loop cimport RunLoop
from rete.runtime.store cimport Store
from rete.runtime.timeline cimport Timeline
from yieldindex.native cimport *

cdef class Core:
    cdef readonly Network _network
    cdef readonly object _catalog
    cdef readonly Store _store
    cdef readonly Agenda _agenda
    cdef readonly dict _productions
    cdef readonly object _on_error
    cdef MatchCache _cache
    cdef readonly EngineLock _lock
    cdef readonly RunLoop _loop
    cdef readonly Timeline _timeline

    cdef Status _change(self, tuple facts, bint inserting, object ttl) except -1
