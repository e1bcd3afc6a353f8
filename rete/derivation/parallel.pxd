cimport cython
from rete.derivation.modules cimport Seminaive
from rete.derivation.stratum cimport Stratum
from rete.network.nodes cimport Network, Node
from yieldindex.parallel.workers cimport Job
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *

@cython.final
cdef class _PullStrata(Job):
    cdef list strata
    cdef Status _pull(self, Size task) except -1 with gil
