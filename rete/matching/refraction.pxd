cimport cython
from rete.matching.match_layout cimport MatchLayout
from rete.network.time_tags cimport MentionedFields
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Refraction:
    cdef Table matches
    cdef Table fired
    cdef MatchLayout layout
    cdef Long latest
    cdef bint reads_derived
    cdef MentionedFields mentions
    cdef list former
    cdef Vector times

    cpdef follow(self, Table matches, MatchLayout layout)
    cpdef set_aside(self)
    cpdef find_again(self)
    cdef bint has_fired(self, Words words) noexcept
    cdef Size remember(self, Size row, Long latest_time) except -1
    cdef Long fired_until(self) except -2
    cdef Status take_changes(self, Cursor cursor) except -1
    cdef Status _find_former(self) except -1
    cdef Long _latest_time(self, Words words) except -1
    cdef bint _may_have_fired(self, Words words) except -1
    cdef Long _count_as_fired(self, Size row) except -1
    cdef Status _carry_over(self, object ended, object candidates) except -1
