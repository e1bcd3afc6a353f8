cimport cython
from rete.matching.match_layout cimport MatchLayout
from rete.network.timers cimport Timers
from yieldindex.storage.budget cimport Charge
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class Layer:
    cdef dict own
    cdef list borrowed
    cdef object endings
    cdef Layer outer
    cdef object outer_endings
    cdef readonly bint has_changes

@cython.final
cdef class TrackedMatch:
    cdef readonly str state
    cdef readonly tuple identity
    cdef readonly dict bindings
    cdef readonly object due
    cdef tuple key
    cdef Layer layer
    cdef bint is_lent

@cython.final
cdef class Tracker:
    cdef object _after
    cdef Timers _timers
    cdef object _mentions
    cdef object _wake
    cdef Charge _charge
    cdef dict _placed
    cdef list _unplaced
    cdef list _ripe
    cdef readonly object endings
    cdef set _unseen
    cdef public dict changed
    cdef Layer _layer

    cdef _add(self, TrackedMatch record)
    cdef TrackedMatch _changeable(self, TrackedMatch record)
    cdef _note(self, TrackedMatch record)
