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
    cdef readonly bint reads_derived
    cdef MentionedFields mentions
    cdef list former
    cdef Vector times
    cdef Long latest_found
    cdef Refraction outer
    cdef list borrowed

    cpdef follow(self, Table matches, MatchLayout layout)
    cpdef set_aside(self)
    cpdef find_again(self)
    cdef bint has_fired(self, Words words) noexcept
    cdef Size remember(self, Size row, Long latest_time) except -1
    cdef Long fired_until(self) except -2
    cdef Status take_changes(self, Cursor cursor) except -1
    cdef _renew(self, Table matches, MatchLayout layout)
    cdef _set_own_aside(self)
    cdef Status cover(self, Refraction outer) except -1
    cdef Status uncover(self) except -1
    cdef Table _borrow(self, Refraction owner, Table source, MatchLayout layout, object rows)
    cdef Status _borrow_gone(self, Vector gone) except -1
    cdef Size standing(self) noexcept
    cdef bint has_former(self) noexcept
    cdef Long find_among(self, Vector rows) except -1
    cdef list _find_exactly(self, Vector rows, Vector others)
    cdef Long _latest_time(self, Words words) except -1
    cdef bint _may_have_fired(self, Words words) except -1
    cdef Status _count_as_fired(self, Size row) except -1
    cdef Status _carry_over(self, object ended, object candidates) except -1
