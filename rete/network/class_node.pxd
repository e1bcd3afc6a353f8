cimport cython
from rete.network.nodes cimport Network, Node
from rete.network.time_tags cimport FactDictionary
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef extern from "constructors.h":
    int add_shortcut "yi_add_shortcut"(object cls, object shortcut) except -1

@cython.final
cdef class ClassNode(Node):
    cdef readonly object schema
    cdef tuple columns
    cdef tuple payload
    cdef FactDictionary dictionary
    cdef Vector buffer
    cdef DataIndex by_key
    cdef bint is_whole_in_row
    cdef readonly object time
    cdef Size released
    cdef readonly dict stated
    cdef Long undo_level
    cdef readonly dict on_next_change

    cdef Words encode(self, object fact) except NULL
    cdef Words look_up(self, object fact) except NULL
    cpdef Size row_of(self, object fact, Table table) except -2
    cdef bint is_last(self, object fact) except -1
    cdef Size row_with_key_of(self, Words words) except -2
    cdef Status reclaim(self) except -1
    cdef Status compact(self, bint is_urgent) except -1
    cpdef object fact_at(self, Table table, Size row)
