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

    cdef bint _pending(self) except -1
    cdef Status _refresh_inner_nodes(self) except -1
    cdef bint _overdelete(self) except -1
    cdef bint _is_cheaper_afresh(self) except -1
    cdef Status _restart(self) except -1
    cdef Status _insert(self) except -1
