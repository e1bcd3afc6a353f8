cimport cython
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary

cdef extern from "math.h":
    double floor(double number)
    double rint(double number)

@cython.final
cdef class Present:
    cdef public Long now
    cdef public Long ripe_through
    cdef public Long left_through
    cdef public Long left_clock
    cdef Long settled
    cdef bint is_assumed
    cdef Long rewinds
    cdef readonly list windows
    cdef readonly dict on_start

cpdef Long instant_of(object value) except? -1
cdef Long instant_in(Dictionary dictionary, Word word) except? -1
cpdef Long instant_at(double seconds) noexcept
