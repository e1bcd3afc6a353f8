cimport cython
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Heap:
    cdef Vector entries
    cdef Size size

    cdef Status clear(self) except -1
    cdef Word least(self) noexcept
    cdef Status push(self, Word rank, Word word) except -1
    cdef Word pop(self) noexcept
