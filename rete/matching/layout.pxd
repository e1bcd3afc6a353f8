cimport cython
from rete.network.operators cimport Value
from rete.network.tokens cimport Mentions
from rete.network.tokens cimport FactDictionary
from yieldindex.native cimport *
from yieldindex.rows cimport Rows
from yieldindex.vector cimport Vector

@cython.final
cdef class Layout:
    cdef readonly tuple columns
    cdef readonly dict variables
    cdef readonly dict value_cells
    cdef readonly list fact_cells
    cdef readonly dict fact_slots
    cdef readonly Size depth
    cdef FactDictionary dictionary
    cdef Vector key_cells
    cdef list facts
    cdef Vector token_cells
    cdef Vector buffer

    cdef Words read(self, Rows rows, Size row) except NULL
    cpdef dict bindings(self, Rows rows, Size row)
    cdef Status times(self, Words words, Mentions mentions, Longs times) except -1
    cdef bint timed_name(self, Words words, Mentions mentions, Words name) except -1
    cpdef tuple identity(self, Rows rows, Size row)
