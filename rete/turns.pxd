cimport cython
from rete.network.nodes cimport Network
from yieldindex.budget cimport Budget, pay_from
from yieldindex.native cimport *

@cython.final
cdef class Turns:
    cdef Network network
    cdef object keeper
    cdef Budget budget
    cdef Account outer_account
    cdef object lock
    cdef bint is_locked
    cdef Size waiting
    cdef public object waker
    cdef Word owner
    cdef Size depth
    cdef bint is_busy
    cdef bint has_refused

    cdef Status enter(self) except -1
    cdef Status leave(self) except -1
    cdef void step_in(self) noexcept
    cdef void step_out(self) noexcept
    cdef Status rest(self) except -1
    cdef Status fail(self, object error, object reader) except -1
    cdef Status _wait(self) except -1
