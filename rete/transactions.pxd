cimport cython
from rete.store cimport Store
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
    cdef list _marks
