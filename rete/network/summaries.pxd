cimport cython
from rete.network.grouping cimport COUNT, GREATEST, LEAST, TOTAL, exact_total
from yieldindex.indexes.btree cimport Summand
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.storage.table cimport Table

@cython.final
cdef class Summary(Summand):
    cdef Table table
    cdef Dictionary dictionary
    cdef Size cell
    cdef int keeps
    cdef Scalar unit
    cdef bint has_new_unit

    cdef void add_row(self, Size row, GroupState total) noexcept
    cdef void _add_number(self, Scalar value, GroupState total) noexcept
    cdef void _compete(self, Word word, GroupState total) noexcept
    cdef bint is_as_good(self, Size row, Size other) noexcept
    cdef Word result(self, GroupState total, bint is_mean) except? 0
