cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.indexes.range_ends cimport Bound
from yieldindex.indexes.range_search cimport RangeSearch
from yieldindex.joins.steps cimport Input, Probe
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class RangeProbe(Probe):
    cdef list bounds
    cdef Bound second
    cdef RangeSearch live
    cdef RangeSearch gone
    cdef Size short_group
    cdef Size scanned
    cdef bint is_ordered

    cdef Status _search(self, Words registers) except -1 with gil
    cdef Status _fetch_all(self, Words registers) except -1 nogil
    cdef Status _fetch(self, RangeSearch search, Size bound, Words registers) except -1 nogil
    cdef inline Status _fetch_row(self, Table table, Size row, Words registers) except -1 nogil
