cimport cython
from rete.derivation.links cimport Links, Piece
from rete.derivation.modules cimport Module
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.union_find cimport UnionFind
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Equivalence(Module):
    cdef readonly UnionFind union_find
    cdef readonly Table members
    cdef readonly Table history
    cdef DataIndex history_by_element
    cdef readonly list links
    cdef Vector dissolved
    cdef Vector roots
    cdef Meter meter
    cdef Size searched
    cdef Vector unpublished
    cdef Vector is_unpublished
    cdef Vector words
    cdef Status _dissolve(self, Size root) except -1
    cdef Status _split(self, Size element, object anchors) except -1
    cdef Status _erase_history(self, Size start) except -1
    cdef Status _publish(self, Vector elements, Table table, bint replace) except -1 nogil
