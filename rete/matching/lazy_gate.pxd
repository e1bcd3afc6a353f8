cimport cython
from rete.matching.activations cimport Activations
from rete.network.nodes cimport Network, Node
from rete.network.synapse cimport Synapse
from yieldindex.native cimport *
from yieldindex.storage.budget cimport Charge
from yieldindex.storage.table cimport Table

@cython.final
cdef class LazyGate(Node):
    cdef list synapses
    cdef list released
    cdef list layouts
    cdef list entries
    cdef object order
    cdef Charge charge
    cdef Long fired_until
    cdef bint is_armed
    cdef bint was_skipped
    cdef bint has_released_old
    cdef Size count

    cdef Status _take_changes(self, Size side, bint is_fresh) except -1
    cdef Status _copy(self, Size side, Size row) except -1
    cdef bint may_precede(self, Activations pending) except -1
    cdef Status release(self, Size count) except -1
    cdef Size released_rows(self) except -1
