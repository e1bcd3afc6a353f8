cimport cython
from yieldindex.native cimport *
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

@cython.final
cdef class Arrangement:
    cdef Table table
    cdef Vector carried
    cdef Keys listed
    cdef bint is_sorted
    cdef bint is_exact
    cdef bint is_partitioned
    cdef int shift
    cdef Vector order
    cdef Vector bounds

    cdef Status arrange(self, Keys listed, Size start, Size stop, Size morsel) except -1 nogil
    cdef inline Size bucket(self, Size row) noexcept nogil
    cdef Status _sort(self, Size start, Size stop, Size morsel) except -1 nogil
    cdef Vector starts
