cimport cython
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector

cdef class Module:
    cpdef restart(self)
    cpdef detach(self)
    cpdef bint pending(self) except -1
    cpdef bint lost(self) except -1
    cpdef bint is_cheaper_afresh(self) except -1
    cpdef diff(self)
    cpdef delete(self)
    cpdef rederive(self)
    cpdef bint add(self) except -1
    cpdef finish(self)

cdef class Seminaive(Module):
    cdef readonly list joins
    cdef readonly list tables
    cdef Vector marks
    cdef Vector words
    cdef Size budget_share
    cdef bint has_given_up
    cdef public bint is_one_shot
    cdef bint _is_over_budget(self) except -1

@cython.final
cdef class InsertedFacts(Module):
    cdef Cursor inserted
    cdef Table table
    cdef Vector killed
    cdef Vector words
