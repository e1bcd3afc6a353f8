cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.joins.kernel cimport Kernel
from yieldindex.native cimport *
from yieldindex.storage.rows cimport Rows
from yieldindex.joins.steps cimport Check, Computation, Input, RetractByKey, Sink, Unnest, Generator, Step
from yieldindex.storage.table cimport Cursor, Reader, Table
from yieldindex.storage.vector cimport Vector
from yieldindex.thresholds cimport Thresholds

@cython.final
cdef class Join:
    cdef readonly list inputs
    cdef readonly object spec
    cdef Meter meter
    cdef Thresholds thresholds
    cdef readonly Sink sink
    cdef Step ending
    cdef Rows constants
    cdef Vector registers
    cdef Vector is_used
    cdef dict searches
    cdef Input lead
    cdef bint started
    cdef Long matches
    cdef Long limit
    cdef object prover

    cpdef bint pending(self) except -1
    cpdef bint lost(self) except -1
    cpdef Size backlog(self) except -1
    cdef double loss_share(self) except -1
    cpdef restart(self)
    cpdef skip(self)
    cpdef detach(self)
    cpdef lose(self)
    cdef Status _skip_replaced(self, Input input) except -1
    cdef inline Status _lose_rows(self, Input driver) except -1
    cpdef withdraw(self)
    cpdef gain(self)
    cdef inline Status _gain(self) except -1
    cdef Status _evaluate(self) except -1
    cdef inline bint _has_nothing_to_lose(self) noexcept
    cdef inline bint _can_match(self, Input driver) except -1
    cdef Kernel _kernel(self, Input driver, Input first)
    cdef inline Status _drive(self, Input driver, Keys listed, Size start, Size stop) except -1
