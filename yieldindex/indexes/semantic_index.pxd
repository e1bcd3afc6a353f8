cimport cython
from yieldindex.indexes.data_index cimport DataIndex
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class SemanticIndex:
    cdef DataIndex own
    cdef DataIndex other
    cdef Vector forward
    cdef Vector backward

    cdef bint is_useful(self) except -1
    cdef Status sync(self) except -1
    cpdef Size count_waiting(self) except -1
    cdef Size partner(self, Size group) except -1 nogil
