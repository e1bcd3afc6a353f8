from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

cdef bint _read_integer(Bytes text, Size start, Size end, Longs target) noexcept
