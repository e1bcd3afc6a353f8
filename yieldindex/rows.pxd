from yieldindex.dictionary cimport Dictionary, Holder
from yieldindex.native cimport *
from yieldindex.vector cimport Vector

cdef class Rows(Holder):
    cdef readonly Dictionary dictionary
    cdef readonly Size width
    cdef readonly Size size
    cdef Size stride
    cdef Vector cells
    cdef Vector variants
    cdef Word bits

    cdef Size append(self, Words words) except -1 nogil
    cdef void read(self, Size row, Words words) noexcept nogil
    cdef bint is_exactly(self, Size row, Words words) noexcept nogil
    cpdef Word word(self, Size row, Size column) except? 0
    cpdef object value(self, Size row, Size column)
    cpdef tuple values(self, Size row)
    cpdef append_values(self, object values)
    cdef Size mark(self, Keys marks) except -1
    cpdef Size nbytes(self) except -1

cdef class HashedRows(Rows):
    cdef readonly Size key_width
    cdef Vector slots
    cdef Size filled
    cdef Size mask
    cdef int shift

    cdef Key hash(self, Words key) noexcept nogil
    cdef Words slot(self, Words key, Key code) noexcept nogil
    cdef Size locate(self, Words key) noexcept nogil
    cdef Size claim(self, Words slot, Words words, Key code) except -1 nogil
    cdef Status make_room(self, Size more) except -1 nogil
    cdef Status _rehash(self, Size rows) except -1 nogil
    cdef Status forget(self, Size expected) except -1 nogil
    cdef void point(self, Words key, Size row) noexcept nogil
    cdef Size number(self, Words key) except -1 nogil
    cdef void anticipate(self, Words key, bint is_soon) noexcept nogil
