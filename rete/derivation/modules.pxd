cimport cython
from yieldindex.joins.join cimport Join
from yieldindex.joins.prover cimport Prover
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
    cpdef prove(self)
    cpdef rederive(self)
    cpdef bint add(self) except -1
    cpdef bint has_withdrawals(self) except -1
    cpdef finish(self)

cdef class Seminaive(Module):
    cdef readonly list joins
    cdef readonly list tables
    cdef Vector marks
    cdef Vector words
    cdef public list own
    cdef readonly list joining
    cdef readonly list leading
    cdef Long effort
    cdef Vector is_suspect
    cdef bint has_given_up
    cdef public bint is_one_shot
    cdef bint is_patient
    cdef Long pause_at
    cpdef start_joining(self)
    cdef Long build_effort(self) except? -1
    cdef Long _allowance(self) except? -1
    cdef bint _is_over_budget(self) except -1
    cdef Status _kill_underived(self, Table table) except -1
    cdef Status _prove_rows(self, Table table) except -1

@cython.final
cdef class InsertedFacts(Module):
    cdef Cursor inserted
    cdef Table table
    cdef Vector killed
    cdef Vector words
