cimport cython
from rete.store cimport Store
from rete.tasks cimport TaskTransaction, current_task
from rete.turns cimport Turns
from yieldindex.native cimport *

@cython.final
cdef class Change:
    cdef Store _store
    cdef object _start
    cdef Size _mark

@cython.final
cdef class Transaction:
    cdef Turns _turns
    cdef Store _store
    cdef bint _may_await
    cdef list _open

    cdef Status _begin(self) except -1
    cdef Size _own_place(self) except -1
    cdef Status _end_for_task(self, Size place, bint is_kept) except -1
