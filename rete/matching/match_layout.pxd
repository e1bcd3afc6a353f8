cimport cython
from rete.network.expressions cimport Value
from rete.network.time_tags cimport MentionedFields
from rete.network.time_tags cimport FactDictionary
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.rows cimport Rows
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class MatchLayout:
    cdef readonly tuple columns
    cdef readonly dict variables
    cdef readonly dict value_cells
    cdef readonly list fact_cells
    cdef readonly dict fact_slots
    cdef readonly Size depth
    cdef FactDictionary dictionary
    cdef Vector key_cells
    cdef list facts
    cdef Vector tag_cells
    cdef Vector field_cells
    cdef Size timed_width
    cdef Size exact_width
    cdef Vector buffer

    cdef Words read(self, Rows rows, Size row) except NULL
    cpdef dict bindings(self, Rows rows, Size row)
    cdef Status times(self, Words words, MentionedFields mentions, Longs times) except -1
    cdef bint timed_name(self, Words words, MentionedFields mentions, Words name) except -1
    cdef Status exact_name(self, Words words, MentionedFields mentions, Words name) except -1
    cpdef tuple identity(self, Rows rows, Size row)
