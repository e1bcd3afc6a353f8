cimport cython
from yieldindex.native cimport *

@cython.final
cdef class Budget:
    cdef Account account

    cpdef waive(self, Long step)

cdef Account pay_from(Account account) noexcept nogil
cdef Account pay(Account account, Long size) except? NULL nogil

@cython.final
cdef class Charge:
    cdef Account account
    cdef Long size

    cdef Status set(self, Long size) except -1
