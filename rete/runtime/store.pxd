cimport cython
from rete.network.nodes cimport Network
from rete.network.class_node cimport ClassNode
from rete.network.time_tags cimport FactVersion
from yieldindex.storage.budget cimport Budget
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class Store:
    cdef Network network
    cdef object catalog
    cdef dict relations
    cdef object last_class
    cdef ClassNode last_relation
    cdef Budget budget
    cdef readonly Long clock
    cdef Size undo_mark
    cdef readonly Size depth
    cdef readonly Size assumed_depth
    cdef Long level
    cdef readonly list undo_log
    cdef readonly list redo
    cdef public object journal

    cdef ClassNode relation_of(self, object fact)
    cdef Status will_change(self, ClassNode relation) except -1
    cpdef change(self, tuple facts, bint inserting, object due)
    cpdef insert(self, object fact)
    cpdef put(self, ClassNode relation, object fact)
    cpdef retract(self, object fact)
    cdef Status retract_row(self, ClassNode relation, Size row) except -1
    cdef Status _replace(self, ClassNode relation, Size row, object old, object new) except -1
    cdef Status _set_timer(self, object born, object timer) except -1
    cdef Status make_own(self, ClassNode relation, object rows) except -1
    cpdef Size begin(self) except -1
    cpdef end(self, Size mark, bint is_kept)
    cpdef commit(self, bint is_urgent=*)
    cpdef roll_back(self, Size mark)
