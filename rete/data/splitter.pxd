from yieldindex.native cimport *
from yieldindex.storage.vector cimport Vector

cdef enum:
    SKIPPED
    TEXT
    INTEGER
    FLOAT

cdef object _column(Bytes text, Longs spans, Size rows, int kind)
cdef object _decoded(Bytes text, Size start, Size end)
cdef Size _read_digits(Bytes text, Size start, Size end, Longs target) noexcept
cdef object _read_float(Bytes text, Size start, Size end)
