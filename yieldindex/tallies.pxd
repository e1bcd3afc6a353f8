cimport cython
from yieldindex.crew cimport Crew
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows
from yieldindex.steps cimport Step
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

cdef class Tally(Step):
    cdef Vector outputs
    cdef Vector written
    cdef Long results
    cdef Long[8] padding
    cdef Status end_bucket(self, Words registers) except -1 nogil
    cdef Status flush(self, Words registers) except -1 nogil

@cython.final
cdef class HashTally(Tally):
    cdef HashedRows seen
    cdef Vector key

@cython.final
cdef class DenseTally(Tally):
    cdef Size free
    cdef Size place
    cdef Vector counts
    cdef Vector touched

cdef Size recount(Table table, Keys tallies, Size count, Size which, bint is_shared, Crew crew) except? -1 nogil
cdef bint _bump(Keys cell, Long more, int unit, Long most, bint is_shared) noexcept nogil
