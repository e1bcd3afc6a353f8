cimport cython
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Activations:
    cdef Vector records
    cdef Size depth
    cdef Size size
    cdef Long sign

    cdef Longs record(self, Size place) noexcept
    cdef Longs next_times(self) except NULL
    cdef void push(self, Size row) noexcept
    cdef Size first_row(self) noexcept
    cdef Status pop(self) except -1
    cdef bint precedes(self, Longs left, Longs right) noexcept
    cdef Status clear(self) except -1
