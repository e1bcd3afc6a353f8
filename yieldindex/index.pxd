cimport cython
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

@cython.final
@cython.no_gc
cdef class Meter:
    cdef readonly Long index_accesses
    cdef readonly Long tuple_accesses

@cython.final
cdef class DataIndex:
    cdef readonly Table table
    cdef Meter meter
    cdef Vector columns
    cdef HashedRows groups
    cdef Vector links
    cdef Vector heads
    cdef Size searches
    cdef Vector key
    cdef Size layout
    cdef Size rows
    cdef Size deaths
    cdef object partners
    cdef object __weakref__

    cpdef bint built(self) except -1
    cpdef drop(self)
    cdef Keys head(self, Size group) noexcept nogil
    cdef Key first(self, Words key) noexcept nogil
    cdef Size enter(self, Words key) except -1 nogil
    cpdef Status sync(self) except -1
    cdef Status _lay_out_heads(self) except -1
    cdef Status _catch_up(self) except -1 nogil
    cdef void _key_of(self, Size row, Words key) noexcept nogil
    cpdef Size nbytes(self) except -1

@cython.final
cdef class SemanticIndex:
    cdef DataIndex own
    cdef DataIndex other
    cdef Vector forward
    cdef Vector backward

    cdef Status sync(self) except -1
    cdef Size partner(self, Size group) except -1 nogil

cpdef DataIndex data_index(Table table, object columns, Meter meter)
