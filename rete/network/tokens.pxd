cimport cython
from yieldindex.dictionary cimport Dictionary
from yieldindex.native cimport *
from yieldindex.vector cimport Vector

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

@cython.final
cdef class FactDictionary(Dictionary):
    cdef dict facts
    cdef Vector buffer
    cdef list ring
    cdef Long[BATCH] ring_times
    cdef Status keep(self, Long time, object fact) except -1
    cdef Status let_go(self, Long time) except -1
    cdef object kept_fact(self, object token)
