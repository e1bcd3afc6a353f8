cimport cython
from yieldindex.indexes.meter cimport Meter
from yieldindex.joins.steps cimport Check, Computation, Sink
from yieldindex.native cimport *
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class LateEncoding(Check):
    cdef Computation computation
    cdef Dictionary dictionary
    cdef Size width
    cdef Vector matches
    cdef Vector values
    cdef Vector codes
    cdef Size count

    cdef Status _enter_all(self) except -1 with gil
