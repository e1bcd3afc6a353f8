cimport cython
from yieldindex.storage.budget cimport Charge
from yieldindex.indexes.data_index cimport DataIndex
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class OrderedIndex:
    cdef Table table
    cdef Meter meter
    cdef tuple columns
    cdef Size column
    cdef dict groups
    cdef Charge charge
    cdef Size generation
    cdef Size rows
    cdef Size deaths
    cdef object __weakref__

    cdef tuple _key_of(self, Size row)
    cpdef sync(self)
    cpdef list search(self, object key, object low, object high)

cpdef OrderedIndex ordered_index(Table table, object columns, Size column, Meter meter)
