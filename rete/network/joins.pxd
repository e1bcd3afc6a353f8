cimport cython
from rete.network.nodes cimport Network, Node
from yieldindex.join cimport Join
from yieldindex.native cimport *
from yieldindex.table cimport Table

@cython.final
cdef class JoinNode(Node):
    cdef list joins
    cdef readonly list body_faults
