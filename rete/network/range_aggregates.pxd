cimport cython
from rete.network.affected_seeds cimport AffectedSeeds
from rete.network.correlation cimport Correlation, Side
from rete.network.grouping cimport COUNT
from rete.network.nodes cimport Network, Node
from rete.network.summaries cimport Summary
from rete.network.synapse cimport Synapse
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class RangeAggregateNode(Node):
    cdef Synapse seeds
    cdef Synapse rows
    cdef Correlation pairs
    cdef Summary summary
    cdef AffectedSeeds affected
    cdef object kind
    cdef Size cap
    cdef bint is_mean
    cdef bint is_existential
    cdef bint blocks
    cdef Vector passed
    cdef Vector state
    cdef Vector words
    cdef bint is_faulty
    cdef DataIndex by_seed

    cdef Status _withdraw(self, Size seed) except -1
    cdef Status _publish(self, Size seed) except -1
    cdef Status _search(self) except -1
    cdef Status _test_doubtful(self, bint may_stop) except -1
    cdef Word _result(self) except? 0
    cdef Word _result_in_python(self) except? 0
