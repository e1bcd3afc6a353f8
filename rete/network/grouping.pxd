cimport cython
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport Job, WorkerPool
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

# What a grouping keeps for each group.
cdef enum:
    COUNT
    TOTAL
    LEAST
    GREATEST
    NOTHING_NATIVE

# The flags of a group.
cdef enum:
    IS_CHANGED = 1
    IS_STALE = 2
    IS_IN_PYTHON = 4

@cython.final
cdef class Grouping:
    cdef Table table
    cdef Dictionary dictionary
    cdef Vector key_cells
    cdef Size value_cell
    cdef int keeps
    cdef HashedRows keys
    cdef Vector states
    cdef Vector changed
    cdef Vector odd
    cdef Vector buffer
    cdef Vector heads
    cdef Vector found
    cdef Keys listed
    cdef Size start
    cdef Size size
    cdef int step
    cdef Size occupied
    cdef Scalar unit

    cdef Status clear(self) except -1
    cdef Size enter(self, Words key) except -1
    cdef Status try_heads(self, Size rows) except -1
    cdef inline Status mark(self, Size group) except -1 nogil
    cdef Status take(self, Keys listed, Size start, Size stop, int step, WorkerPool workers) except -1
    cdef inline Size _row(self, Size place) noexcept nogil
    cdef inline Words _key_of(self, Size place, Words key) noexcept nogil
    cdef void find_groups(self, Size start, Size stop, Words keys) noexcept nogil
    cdef void count_values(self, Size part, Size parts) noexcept nogil
    cdef Status _follow_up(self, Size place, Words key) except -1
    cdef inline Word _word(self, Size row, Size cell) noexcept nogil
    cdef inline bint _count(self, GroupState state, Word word, int step) noexcept nogil
    cdef inline void _compete(self, GroupState state, Scalar value, Word word) noexcept nogil
    cdef bint rescan(self, Size group, Vector rows) except -1
    cdef Vector compact(self)

    cdef inline GroupState state(self, Size group) noexcept nogil:
        return cython.cast(GroupState, self.states.data) + group

@cython.final
cdef class _Stage(Job):
    cdef Grouping grouping
    cdef bint finds

cdef object exact_total(GroupState state, Scalar unit)
