cimport cython
from yieldindex.native cimport *

@cython.final
cdef class Entry:
    cdef readonly object fact
    cdef readonly Long born
    cdef readonly dict changed

@cython.final
cdef class FactRef:
    cdef readonly object schema
    cdef readonly tuple values
    cdef readonly object token

@cython.final
cdef class Mentions:
    cdef list atoms
    cdef dict by_class
    cpdef Long stamp(self, object token) except -1

cpdef object fact_of(object token, object schema, object values)
