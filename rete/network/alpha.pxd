cimport cython
from rete.network.synapse cimport Synapse
from rete.network.nodes cimport Network, Node
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.storage.rows cimport Rows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef class Router(Node):
    pass

cdef class RoutedMemory(Node):
    cdef readonly tuple routers
    cdef bint is_changed
    cdef readonly dict listeners

    @cython.final
    cdef Status take(self, Words words, bint losing, list changed) except -1
    @cython.final
    cdef Status announce(self) except -1

cdef class AlphaMemory

@cython.final
cdef class AlphaRouter(Router):
    cdef Synapse synapse
    cdef Vector columns
    cdef Vector key_cells
    cdef Vector row
    cdef dict memories
    cdef DataIndex index
    cdef list changed
    cdef bytes name(self, Words words, Keys columns)
    cdef Status _take(self, Size row, bint losing) except -1
    cdef Status register(self, AlphaMemory alpha) except -1
    cdef Status unregister(self, AlphaMemory alpha) except -1
    cdef Status fill(self, AlphaMemory alpha) except -1

@cython.final
cdef class AlphaMemory(RoutedMemory):
    cdef readonly AlphaRouter router
    cdef Rows constants
    cdef object name
