cimport cython
from yieldindex.native cimport *

@cython.final
@cython.no_gc
cdef class Vector:
    cdef Keys data
    cdef Size size
    cdef Size capacity
    cdef Word[4] inside
    cdef object __weakref__

    cdef Status _reallocate(self, Size capacity) except -1 nogil
    cdef Status reserve(self, Size capacity) except -1 nogil
    cdef Status push(self, Key item) except -1 nogil
    cdef Status pad(self, Size size, int byte) except -1 nogil
    cdef Words words(self, Size count) except NULL nogil
    cdef Status truncate(self, Size size) except -1 nogil
    cdef Status shrink(self) except -1 nogil
