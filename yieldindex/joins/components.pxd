cimport cython
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Adjacency:
    cdef Vector starts
    cdef Vector ends

    cdef Status index(self, Vector pairs, Size count, Size end) except -1 nogil

@cython.final
cdef class Components:
    cdef Vector of
    cdef Vector members
    cdef Vector starts
    cdef Vector order
    cdef Vector low
    cdef Vector cursor
    cdef Vector path
    cdef Vector stack

    cdef Status find(self, Adjacency edges, Size count) except -1 nogil
    cdef Status _pop_component(self, Key root) except -1 nogil

@cython.final
cdef class Reach:
    cdef Adjacency edges
    cdef Size width
    cdef Components components
    cdef Vector bits

    cdef Words of(self, Size node) noexcept nogil
    cdef void set(self, Size node, Size bit) noexcept nogil
    cdef Status spread(self) except -1 nogil
