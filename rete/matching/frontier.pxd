cimport cython
from rete.matching.layout cimport Layout
from rete.matching.pending cimport PendingMatches
from rete.network.nodes cimport Node
from rete.network.tokens cimport Mentions
from yieldindex.native cimport *
from yieldindex.table cimport Cursor, Table
from yieldindex.vector cimport Vector

@cython.final
cdef class Frontier(Node):
    cdef Node core
    cdef Cursor cursor
    cdef Node gate_node
    cdef Table gate
    cdef Layout layout
    cdef Mentions mentions
    cdef PendingMatches held
    cdef Size core_layout
    cdef Size sentinel
    cdef Vector places
    cdef Vector sentinel_record
    cdef Long fired_until

    cdef bint takes_sentinel(self, Table matches, Size row) except -1
    cdef bint is_open(self) except -1
    cdef bint is_bloated(self) except -1
    cdef Status _hold_from(self, Size start, Long released_until) except -1
    cdef Status _release_next(self) except -1
