cimport cython
from rete.network.correlation cimport Correlation, Side
from rete.network.grouping cimport COUNT, TOTAL
from rete.network.summaries cimport Summary
from yieldindex.indexes.ordered cimport Limit, OrderedIndex
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class AffectedSeeds:
    cdef Correlation pairs
    cdef Side seeds
    cdef Side rows
    cdef Summary summary
    cdef Table results
    cdef Size enough
    cdef Size unequal_cell
    cdef Vector listed
    cdef Vector is_listed
    cdef list stretches
    cdef HashedRows lost
    cdef Size start
    cdef Size stop

    cdef bint gather(self, Vector gone, Size first_new) except -1
    cdef Status _list(self, Size seed) except -1
    cdef Status _follow(self, Size row, Size first_new) except -1
    cdef bint _has_enough_values(self, Size first_new) except -1
    cdef Status _leave_to_witnesses(self, Size row) except -1
    cdef Status _leave_to(self, Size witness) except -1
