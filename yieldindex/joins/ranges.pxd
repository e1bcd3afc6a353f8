cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.scalars cimport Scalar, no_scalar
from yieldindex.indexes.ordered cimport Limit, OrderedIndex, ordered_index
from yieldindex.joins.steps cimport Input, Probe
from yieldindex.storage.table cimport Table

cdef class Bound:
    cdef readonly Size register
    cdef readonly bint is_upper
    cdef readonly bint inclusive
    cdef readonly tuple reads
    cdef Scalar scalar(self, Words registers) noexcept nogil
    cdef object value(self, Words registers)

@cython.final
cdef class RangeProbe(Probe):
    cdef Bound low
    cdef Bound high
    cdef Size column
    cdef OrderedIndex ordered
    cdef OrderedIndex gone_ordered
    cdef Limit lower
    cdef Limit upper
    cdef bint is_ordered
    cdef inline bint _is_unboxed(self, Words registers) noexcept nogil
    cdef Status _walk_range(self, Words registers) except -1 nogil
    cdef Status _search(self, Words registers) except -1 with gil
    cdef Status _visit(self, OrderedIndex index, object rows, Size bound, Words registers) except -1
