cimport cython
from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Integers:
    cdef Vector keys

cpdef Word mixed(Word code) noexcept
cpdef Size shard_of_code(Word code, Word shards) noexcept
