cimport cython
from rete.derivation.stratum cimport Stratum
from rete.network.nodes cimport Network, Node
from rete.planning.assumptions cimport Assumption
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class OnDemand(Assumption):
    cdef Stratum stratum
    cdef Long builds
    cdef Long next_review

@cython.final
cdef class ByChoice(Assumption):
    cdef list inputs
    cdef Size slack
    cdef Size last

    cdef Size _input_rows(self) except -1

@cython.final
cdef class BelowCeiling(Assumption):
    cdef Assumption inner
    cdef Long floor

@cython.final
cdef class _Pull(Assumption):
    pass
