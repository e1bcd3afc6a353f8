cimport cython
from rete.network.nodes cimport Network
from rete.runtime.store cimport Store
from rete.runtime.tasks cimport TaskTransaction, current_task
from yieldindex.storage.budget cimport Budget, pay_from
from yieldindex.native cimport *

@cython.final
cdef class EngineLock:
    cdef Network network
    cdef object engine
    cdef Budget budget
    cdef Account outer_account
    cdef object mutex
    cdef bint is_locked
    cdef Size waiting
    cdef public object waker
    cdef Word owner
    cdef Size depth
    cdef bint is_busy
    cdef bint has_refused
    cdef Store store
    cdef TaskTransaction applied
    cdef dict waiting_transactions
    cdef bint is_orphaned
    cdef object __weakref__

    cdef Status enter(self) except -1
    cdef Status enter_for(self, TaskTransaction own) except -1
    cdef Status _acquire(self) except -1
    cdef Status _start(self, TaskTransaction own) except -1
    cdef TaskTransaction _callers_transaction(self)
    cdef bint is_between_own_calls(self) noexcept
    cdef Status set_aside(self) except -1
    cdef Status make_way(self) except -1
    cdef Status drop_block(self, TaskTransaction owned) except -1
    cdef Status leave(self) except -1
    cdef void step_in(self) noexcept
    cdef void step_out(self) noexcept
    cdef Status tidy_up(self) except -1
    cdef Status fail(self, object error, object reader) except -1
    cdef Status _wait(self) except -1
    cdef bint _lets_time_pass(self) noexcept
