cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.indexes.ordered cimport OrderedIndex, ordered_index
from yieldindex.joins.steps cimport Input, Probe
from yieldindex.storage.table cimport Table

cdef class Bound:
    cdef readonly Size register
    cdef readonly bint is_upper
    cdef readonly bint inclusive
    cdef readonly tuple reads
    cdef object value(self, Words registers)

@cython.final
cdef class RangeProbe(Probe):
    cdef Bound low
    cdef Bound high
    cdef Size column
    cdef OrderedIndex ordered
    cdef OrderedIndex gone_ordered
    cdef bint is_ordered
    cdef Status _search(self, Words registers) except -1 with gil
    cdef Status _visit(self, OrderedIndex index, object rows, Size bound, Words registers) except -1
