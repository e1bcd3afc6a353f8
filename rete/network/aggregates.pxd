cimport cython
from rete.network.grouping cimport IS_CHANGED, IS_IN_PYTHON, IS_STALE, COUNT, GREATEST, LEAST, TOTAL, Grouping, exact_total
from rete.network.nodes cimport Network, Node
from rete.network.synapse cimport Synapse
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.budget cimport Charge
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class AggregateNode(Node):
    cdef Synapse matches
    cdef Synapse groups
    cdef Grouping grouping
    cdef object key_cells
    cdef bint is_mean
    cdef object new_accumulator
    cdef dict accumulators
    cdef DataIndex index
    cdef object ordered
    cdef Vector buffer
    cdef Charge charge

    cdef Status _take(self, Keys listed, Size start, Size stop, int step) except -1
    cdef Status _ask_about(self, Size row) except -1
    cdef Status _publish(self, Size group) except -1
    cdef Word _result(self, Size group) except? 0
    cdef Status _find_best(self, Size group, Words key) except -1
    cdef Status _forget_empty_groups(self) except -1
    cdef bint _take_best_in_order(self, Size group, Words key) except -1
