cimport cython
from rete.matching.match_layout cimport MatchLayout
from rete.network.timers cimport Timers
from yieldindex.storage.budget cimport Charge
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class TrackedMatch:
    cdef readonly str state
    cdef readonly tuple identity
    cdef readonly dict bindings
    cdef readonly object due
    cdef tuple key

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
