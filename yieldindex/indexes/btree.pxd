cimport cython
from yieldindex.native cimport *
from yieldindex.scalars cimport GroupState
from yieldindex.storage.vector cimport Vector

# The words of an inner node's slot, after its entry.
cdef enum:
    CHILD = 2
    COUNT = 3

cdef class Target:
    cdef bint is_after(self, Words entry) except -1 nogil

cdef class Summand:
    cdef void add(self, Words entry, GroupState total) noexcept
    cdef void merge(self, GroupState other, GroupState total) noexcept

cdef class Sieve:
    cdef bint may_pass(self, GroupState total) noexcept nogil

@cython.final
cdef class BTree:
    cdef Vector nodes
    cdef Vector sizes
    cdef Vector totals
    cdef Size height
    cdef Size root

    cdef inline Words _slots(self, Size node) noexcept nogil
    cdef Size _new_node(self) except -1
    cdef Size _count(self, Size node, Size level) noexcept
    cdef void _describe(self, Words slot, Size child, Size level) noexcept
    cdef Status fill(self, Words entries, Size count) except -1
    cdef Size _passed(self, Size node, Size level, Target target) except -1 nogil
    cdef Size rank(self, Target target) except -1 nogil
    cdef Words entries_at(self, Size position, Longs count) noexcept nogil
    cdef inline bint _is_full(self, Size node, Size level) noexcept
    cdef Status _split(self, Size parent, Size place, Size level) except -1
    cdef Size _descend(self, Target target, Size step) except -1
    cdef Status insert(self, Words entry, Target target) except -1
    cdef bint remove(self, Words entry, Target target) except -1
    cdef inline GroupState _total(self, Size node) noexcept nogil
    cdef inline void _forget_total(self, Size node) noexcept
    cdef Status add_up(self, Size start, Size stop, Summand summand, GroupState total) except -1
    cdef void _add_up(self, Size node, Size level, Size start, Size stop, Summand summand, GroupState total) noexcept
    cdef Size size(self) noexcept
    cdef Size seek(self, Size position, Sieve sieve) noexcept nogil
    cdef Size _seek(self, Size node, Size level, Size position, Sieve sieve) noexcept nogil
    cdef Size nbytes(self) noexcept
