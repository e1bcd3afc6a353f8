cimport cython
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Listing:
    cdef Size width
    cdef Size size
    cdef Vector ranks
    cdef list values

    cdef list _rank(self, Table table, Size column)
    cdef Status _sort_by(self, Size column, Vector spare) except -1
