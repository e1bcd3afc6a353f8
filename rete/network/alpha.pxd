cimport cython
from rete.network.synapse cimport Synapse
from rete.network.nodes cimport Network, Node
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.indexes.ordered cimport OrderedIndex, ordered_index
from yieldindex.storage.rows cimport Rows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef class AlphaMemory

cdef class AlphaRouter(Node):
    cdef Synapse synapse
    cdef Vector columns
    cdef Vector key_cells
    cdef Vector row
    cdef dict memories
    cdef DataIndex index
    cdef list changed
    cdef bytes name(self, Words words, Keys columns)
    cdef Status _take(self, Size row, bint losing) except -1
    cdef Status route(self, Words words, bint losing) except -1
    cdef Status send(self, AlphaMemory alpha, Words words, bint losing) except -1
    cdef Status register(self, AlphaMemory alpha) except -1
    cdef Status unregister(self, AlphaMemory alpha) except -1
    cdef Status fill(self, AlphaMemory alpha) except -1

@cython.final
cdef class ThresholdRouter(AlphaRouter):
    cdef Size column
    cdef bint is_upper
    cdef bint inclusive
    cdef object compare
    cdef Table thresholds
    cdef OrderedIndex by_threshold
    cdef OrderedIndex by_value
    cdef bint _admits(self, AlphaMemory alpha, object value) except -1

@cython.final
cdef class AlphaMemory(Node):
    cdef readonly AlphaRouter router
    cdef Rows constants
    cdef object name
    cdef bint is_changed
