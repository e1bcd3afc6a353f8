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

@cython.final
cdef class _Clearing(Job):
    cdef Vector slots
    cdef Size stretch

@cython.final
cdef class Adoption(Job):
    cdef Table table
    cdef Size which
    cdef Vector lists
    cdef Vector starts
    cdef Vector bits

    cdef Status add(self, Keys tallies, Size count) except -1
    cdef Keys _tallies(self, Size task) noexcept nogil
    cdef Status run(self, Crew crew) except -1

cdef Status _rehash(Table table, Size keys, Crew crew) except -1
cpdef Status finish_hash(Table table, Crew crew) except -1
cdef Status _point(Table table, Size start, Crew crew) except -1
