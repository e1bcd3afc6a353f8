cimport cython
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.union_find cimport UnionFind
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Links:
    cdef Cursor cursor
    cdef Table table
    cdef Size column
    cdef Size partner_column
    cdef bint reflexive
    cdef DataIndex by_element
    cdef DataIndex by_partner
    cdef DataIndex bundles
    cdef Vector row
    cdef Status unite(self, UnionFind union_find, Size row) except -1 nogil
    cdef void _prefetch(self, UnionFind union_find, Size row, bint is_soon) noexcept nogil
    cdef Status unite_new(self, UnionFind union_find) except -1 nogil
    cdef Status sync(self) except -1
    cdef Word partner_of(self, Size row) noexcept

@cython.final
cdef class Piece:
    cdef list links
    cdef HashedRows found
    cdef Size done
    cdef Size way
    cdef Keys rows
    cdef Size left
    cdef Keys bundled
    cdef Size bundled_left
    cdef bint is_met

    cdef bint step(self, Piece other) except -1
    cdef bint _next_way(self) except -1
