cimport cython
from rete.network.synapse cimport Synapse
from rete.network.nodes cimport Network, Node
from yieldindex.storage.budget cimport Charge
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class AggregateNode(Node):
    cdef Synapse groups
    cdef Synapse matches
    cdef object new_accumulator
    cdef dict accumulators
    cdef dict changed
    cdef Vector buffer
    cdef Charge charge
    cdef bytes _note(self, Table table, Size row)
    cdef Status _count(self, Size row, int step) except -1
    cdef Status _publish(self, bytes name) except -1
