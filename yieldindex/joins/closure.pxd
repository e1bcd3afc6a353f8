cimport cython
from yieldindex.joins.components cimport Adjacency, Components, Reach
from yieldindex.parallel.workers cimport WorkerPool
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

# A node's cells in the tree, and then their number.
cdef enum:
    _MARK, _PARENT, _DEPTH, _NUMBER, _SIZE, _TREE

@cython.final
cdef class ClosureKernel:
    cdef Table target
    cdef WorkerPool workers
    cdef Size near
    cdef Size base_counter
    cdef Size hashed
    cdef HashedRows nodes
    cdef HashedRows goals
    cdef Vector step_pairs
    cdef Vector base_pairs
    cdef Adjacency steps
    cdef Adjacency arrivals
    cdef Adjacency base
    cdef Vector tree
    cdef Vector exits
    cdef Long derivations
    cdef Vector component
    cdef Vector reach
    cdef Vector reach_starts
    cdef Vector counts
    cdef Vector words
    cdef Size work

    cdef bint can_prune(self, Table steps, Size source, Size destination, Table base, Long allowance) except -1
    cdef Status prune(self) except -1
    cdef Size _prune_run(self, Size row, Reach reach, Keys goal_of) except -1 nogil
    cdef inline Status _count_work(self, Size steps) except -1 nogil
    cdef Status _read(self, Table table, Size first, Size second, HashedRows seconds, Vector pairs) except -1 nogil
    cdef Status _close(self, Keys members, Size count) except -1 nogil
    cdef Status _search(self, Keys members, Adjacency edges, Size own) except -1 nogil
    cdef inline Keys _node(self, Size node) noexcept nogil
    cdef void _number_subtrees(self, Keys members, Size count) noexcept nogil
    cdef Status _reserve_path(self, Size exit, Key goal) except -1 nogil
    cdef Size _count_paths(self, Size node, Size own) except -1 nogil
    cdef Status _emit(self, Size node, Size own, Size inside, bint has_paths) except -1 nogil
