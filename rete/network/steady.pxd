cimport cython
from rete.network.nodes cimport Network, Node
from rete.network.synapse cimport Synapse
from rete.network.time_tags cimport FactRef, FactVersion, MentionedFields
from yieldindex.native cimport *
from yieldindex.storage.budget cimport Charge
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class SteadyMemory(Node):
    cdef Synapse facts
    cdef object schema
    cdef MentionedFields mentions
    cdef Vector cells
    cdef Vector words
    cdef dict keys
    cdef Charge charge

    cdef object _born(self, Size row)
    cdef bint _goes_on(self, Size own, Size row) except -1
    cdef Status _add(self, Size row) except -1
