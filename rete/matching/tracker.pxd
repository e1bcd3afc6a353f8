cimport cython
from rete.matching.layout cimport Layout
from rete.network.timers cimport Timers
from yieldindex.budget cimport Charge
from yieldindex.native cimport *
from yieldindex.table cimport Table

@cython.final
cdef class Record:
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
