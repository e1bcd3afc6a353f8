cimport cython
from rete.network.nodes cimport Network, Node
from yieldindex.index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.ordered cimport OrderedIndex, ordered_index
from yieldindex.rows cimport Rows
from yieldindex.table cimport Cursor, Table
from yieldindex.vector cimport Vector

cdef class Branch

cdef class Switch(Node):
    cdef Cursor cursor
    cdef Vector columns
    cdef Vector key_cells
    cdef Vector row
    cdef dict branches
    cdef DataIndex index
    cdef list changed
    cdef bytes name(self, Words words, Keys columns)
    cdef Status _take(self, Size row, bint losing) except -1
    cdef Status route(self, Words words, bint losing) except -1
    cdef Status send(self, Branch branch, Words words, bint losing) except -1
    cdef Status enlist(self, Branch branch) except -1
    cdef Status dismiss(self, Branch branch) except -1
    cdef Status fill(self, Branch branch) except -1

@cython.final
cdef class ThresholdSwitch(Switch):
    cdef Size column
    cdef bint is_upper
    cdef bint inclusive
    cdef object compare
    cdef Table thresholds
    cdef OrderedIndex by_threshold
    cdef OrderedIndex by_value
    cdef bint _admits(self, Branch branch, object value) except -1

@cython.final
cdef class Branch(Node):
    cdef readonly Switch switch
    cdef Rows constants
    cdef object name
    cdef bint is_changed
