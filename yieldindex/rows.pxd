from yieldindex.dictionary cimport Dictionary, Holder
from yieldindex.native cimport *
from yieldindex.vector cimport Vector

cdef class Rows(Holder):
    cdef readonly Dictionary dictionary
    cdef readonly Size width
    cdef readonly Size size
    cdef Size stored
    cdef Size stride
    cdef Vector cells
    cdef Vector variants
    cdef Word bits

    cdef Status reshape(self, Size stored, Size spare) except -1 nogil
    cdef Status store_all(self) except -1 nogil
    cdef Status reserve(self, Size rows) except -1 nogil
    cdef inline Word _word(self, Size row, Size column) noexcept nogil
    cdef Size append(self, Words words) except -1 nogil
    cdef inline void read(self, Size row, Words words) noexcept nogil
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
    cdef int row_bits
    cdef Key row_mask

    cdef inline Key hash(self, Words key) noexcept nogil
    cdef inline Key hash_cells(self, Keys cells) noexcept nogil
    cdef inline bint has_cells(self, Size row, Keys key) noexcept nogil
    cdef inline Key tag(self, Key code) noexcept nogil
    cdef inline Size row_in(self, Key entry) noexcept nogil
    cdef inline Size candidate(self, Key code, Size place) noexcept nogil
    cdef inline Keys slot(self, Words key, Key code) noexcept nogil
    cdef inline Size likely_row(self, Key code) noexcept nogil
    cdef void anticipate(self, Words key, bint is_soon) noexcept nogil
    cdef Size locate(self, Words key) noexcept nogil
    cdef inline Size claim(self, Keys slot, Words words, Key code) except -1 nogil
    cdef Size number(self, Words key) except -1 nogil
    cdef bint supersedes(self, Size row, Size other) noexcept nogil
    cdef Size point(self, Size start, Size stop, bint is_shared) noexcept nogil
    cdef inline bint _point(self, Size row, Key code, bint is_shared) noexcept nogil
    cdef inline bint is_crowded(self, Size keys, Size rows) noexcept nogil
    cdef inline Status make_room(self, Size more) except -1 nogil
    cdef Status forget(self, Size expected) except -1 nogil
