cimport cython
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.vector cimport Vector

cdef extern from "unboxing.h":
    Scalar of_integer "yi_of_integer"(object value) noexcept
    Scalar of_decimal_text "yi_of_decimal_text"(object spelled) noexcept
    Scalar of_duration "yi_of_duration"(object value) noexcept
    Long midnight "yi_midnight"(object value) noexcept
    Long wall_clock "yi_wall_clock"(object value) noexcept
    Long time_of_day "yi_time_of_day"(object value) noexcept

@cython.final
cdef class Unboxer:
    cdef Vector cells
    cdef dict zones
    cdef list pages
    cdef Size page_used
    cdef Size text_bytes
    cdef bint has_decimals
    cdef bint with_decimals

    cdef Scalar unbox(self, object value) except *
    cdef Scalar _moment(self, object value) except *
    cdef Status note(self, Size number, object value) except -1
    cdef object box(self, Scalar value)
    cdef Status keep(self, Size number, Scalar value) except -1
    cdef Scalar _copied(self, Scalar text) except *
    cdef Status pack_texts(self) except -1
    cdef Status check_context(self) except -1

    cdef inline Scalars stored(self) noexcept nogil:
        return cython.cast(Scalars, self.cells.data)
