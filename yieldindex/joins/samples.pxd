cimport cython
from yieldindex.indexes.data_index cimport DataIndex, built_index
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Sample:
    cdef readonly tuple names
    cdef readonly double rows
    cdef Size size
    cdef Size most_scanned
    cdef Vector cells

    cdef Status _fill(self, Sample left, Vector starts, Vector grouped, Table table, Vector hits, Long pairs, Vector added) except -1

cdef Vector _some_rows(Table table, Size start, Size most)
cdef double _search(Table table, object columns, HashedRows keys, Vector hits) except -1
cdef inline Size _prefetched(Table table, Vector rows, Size place) noexcept
cdef object _estimates(Table table, object columns)
cdef object _count_keys(Table table, object columns)
