cimport cython
from yieldindex.crew cimport Crew, Job
from yieldindex.native cimport *
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

@cython.final
cdef class _Pointing(Job):
    cdef Table table
    cdef Size start
    cdef Size stretch
    cdef Vector filled
    cdef bint is_shared

cpdef Status adopt(Table table, Size start, Crew crew) except -1
cpdef Status finish_hash(Table table, Crew crew) except -1
cdef Status _point(Table table, Size start, Crew crew) except -1
