cimport cython
from rete.runtime.store cimport Store
from yieldindex.native cimport *

@cython.final
cdef class TaskTransaction:
    cdef object task
    cdef Store store
    cdef list redo
    cdef list starts
    cdef list marks
    cdef Size lock_depth
    cdef Long memory_before

    cdef Status begin(self) except -1
    cdef Status end(self, bint is_kept) except -1
    cdef Status set_aside(self) except -1
    cdef Status replay(self) except -1

cpdef object current_task()
