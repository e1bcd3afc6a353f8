cimport cython
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Sample:
    cdef readonly tuple names
    cdef readonly double rows
    cdef Size size
    cdef Vector cells

    cdef Status _fill(self, Sample left, Vector starts, Vector grouped, Table table, Vector hits, Long pairs, Vector added) except -1

cdef Vector _some_rows(Table table, Size most)
