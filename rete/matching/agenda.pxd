cimport cython
from rete.network.nodes cimport Network, Node
from rete.matching.activations cimport Activations
from yieldindex.native cimport *
from yieldindex.storage.table cimport Reader

cdef class Agenda

cdef class Watcher(Reader):
    cdef readonly Agenda agenda
    cdef readonly double salience
    cdef readonly Long seniority
    cdef object group
    cdef list heap
    cdef bint is_dirty
    cdef bint has_endings
    cdef Size place
    cdef readonly Long nanoseconds
    cdef readonly Long visits
    cdef Activations pending
    cdef list watched

    cdef list look(self)
    cdef bint precedes(self, Watcher other) noexcept

@cython.final
cdef class Relay(Watcher):
    cdef Node router
    cdef Size users
    cdef Long rewirings

@cython.final
cdef class Agenda:
    cdef readonly Network network
    cdef readonly bint newest_first
    cdef dict heaps
    cdef dict relays
    cdef dict doubting
    cdef Long admitted

    cdef Status wake(self, Watcher watcher) except -1
    cdef Status wake_touched(self) except -1
    cdef list heap_of(self, object group)
    cdef Watcher first(self, list heap)
    cdef Status settle(self, Watcher watcher) except -1
    cdef Status drop(self, Watcher watcher) except -1
    cdef Status _sift(self, Watcher watcher) except -1
