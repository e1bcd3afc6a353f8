cimport cython
from rete.derivation.modules cimport Module
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.union_find cimport UnionFind
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Links:
    cdef Cursor cursor
    cdef Table table
    cdef Size column
    cdef Size partner_column
    cdef bint reflexive
    cdef DataIndex by_element
    cdef DataIndex bundles
    cdef Vector row
    cdef Status unite(self, UnionFind union_find, Size row) except -1 nogil
    cdef void _prefetch(self, UnionFind union_find, Size row, bint is_soon) noexcept nogil
    cdef Status unite_new(self, UnionFind union_find) except -1 nogil

@cython.final
cdef class Equivalence(Module):
    cdef readonly UnionFind union_find
    cdef readonly Table members
    cdef readonly Table history
    cdef DataIndex history_by_element
    cdef readonly list links
    cdef Vector dissolved
    cdef Vector roots
    cdef Vector unpublished
    cdef Vector is_unpublished
    cdef Vector words
    cdef Status _erase_history(self, Size start) except -1
    cdef Status _publish(self, Vector elements, Table table, bint replace) except -1 nogil
