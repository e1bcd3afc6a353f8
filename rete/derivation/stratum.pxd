cimport cython
from rete.derivation.modules cimport Module, Seminaive
from rete.derivation.sleepers cimport Sleepers
from rete.network.nodes cimport Network, Node
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class Stratum(Node):
    cdef readonly list own_tables
    cdef readonly list inner_nodes
    cdef readonly list inserted_facts
    cdef readonly Seminaive nonrecursive
    cdef readonly Seminaive recursive
    cdef readonly list special_modules
    cdef readonly Sleepers sleepers
    cdef readonly dict parts
    cdef readonly dict clauses
    cdef object pulled
    cdef object holds
    cdef bint is_edited
    cdef readonly Long rank
    cdef list modules
    cdef bint is_refreshing
    cdef readonly Long work
    cdef Long pause_at
    cdef readonly bint is_paused
    cdef Size faults_before

    cdef bint _pending(self) except -1
    cdef Status _refresh_inner_nodes(self) except -1
    cdef bint _overdelete(self) except -1
    cdef bint _is_cheaper_afresh(self) except -1
    cdef Status _restart(self) except -1
    cdef bint _insert(self, Long pause_at) except -1
    cdef Status _take_losses(self) except -1
    cdef bint _delete_and_rederive(self, bint is_patient) except -1
    cdef bint _reach_fixpoint(self, Long pause_at) except -1
    cdef Status _finish(self) except -1
    cpdef Size rows(self) except -1
    cpdef Size backlog(self) except -1
