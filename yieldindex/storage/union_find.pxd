cimport cython
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.vector cimport Vector

cdef enum:
    KEY, VARIANT, PARENT, NEXT, PREVIOUS, SIZE

@cython.final
cdef class UnionFind:
    cdef HashedRows densifier
    cdef Vector changed
    cdef readonly Long pairs

    cdef Keys cells(self, Size element) noexcept nogil
    cdef Word word(self, Size element) noexcept nogil
    cdef Size enter(self, Word word) except -1 nogil
    cdef bint has(self, Size element) noexcept nogil
    cdef Size element(self, Word word) noexcept nogil
    cdef Size root(self, Size element) noexcept nogil
    cdef Status _note(self, Size element) except -1 nogil
    cdef Status unite(self, Word left, Word right) except -1 nogil
    cdef Status dissolve(self, Size root, Vector members) except -1 nogil
    cdef Size size_of(self, Size root) noexcept nogil
    cdef Status remove(self, Size element) except -1 nogil
    cdef void promote(self, Size element) noexcept nogil
    cdef Status settle(self) except -1 nogil
