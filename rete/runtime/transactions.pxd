cimport cython
from rete.runtime.store cimport Store
from rete.runtime.tasks cimport TaskTransaction, current_task
from rete.runtime.lock cimport EngineLock
from yieldindex.native cimport *

@cython.final
cdef class Change:
    cdef Store _store
    cdef object _start
    cdef Size _mark

@cython.final
cdef class Transaction:
    cdef EngineLock _lock
    cdef Store _store
    cdef bint _may_await
    cdef list _open

    cdef Status _begin(self) except -1
    cdef Size _own_place(self) except -1
    cdef Status _end_for_task(self, Size place, bint is_kept) except -1
    cdef Status end(self, bint is_kept) except -1

@cython.final
cdef class Assuming:
    cdef EngineLock _lock
    cdef Transaction _transaction
    cdef object _insert
    cdef tuple _facts
