cimport cython
from rete.matching.match_layout cimport MatchLayout
from rete.network.expressions cimport Literal, Value
from yieldindex.native cimport *

@cython.final
cdef class Action:
    cdef object callback
    cdef tuple keywords
    cdef tuple readers
    cdef bint is_async
    cdef tuple parameters
    cdef readonly object engine

    cdef tuple arguments(self, Words words)
    cdef object call(self, tuple arguments)
