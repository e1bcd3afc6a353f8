cimport cython
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class FactVersion:
    cdef readonly object fact
    cdef readonly Long born
    cdef readonly dict changed

@cython.final
cdef class FactRef:
    cdef readonly object schema
    cdef readonly tuple values
    cdef readonly object tag

@cython.final
cdef class MentionedFields:
    cdef list atoms
    cdef dict by_class
    cpdef Long time_of(self, object tag) except -1

@cython.final
cdef class FactDictionary(Dictionary):
    cdef dict facts
    cdef Vector buffer
    cdef list ring
    cdef Long[BATCH] ring_times
    cdef Status keep(self, Long time, object fact) except -1
    cdef Status let_go(self, Long time) except -1
    cpdef object kept_fact(self, object tag)
