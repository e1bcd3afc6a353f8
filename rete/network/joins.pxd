cimport cython
from rete.network.nodes cimport Network, Node
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class JoinNode(Node):
    cdef readonly list joins
    cdef readonly list body_faults
