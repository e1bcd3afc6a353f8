cimport cython
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Ranks:
    cdef Vector stamps
    cdef Size count

    cdef inline Words _stamp(self, Size number) noexcept
    cdef Status stamp(self, Size rows) except -1
    cdef Size _first_above(self, Size field, Word value) noexcept
    cdef Word epoch_of(self, Size row) noexcept
    cdef Size rows_before(self, Word epoch) noexcept
    cdef void renumber(self, Keys renumbered) noexcept
