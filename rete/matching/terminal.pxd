cimport cython
from rete.matching.agenda cimport Agenda, Watcher
from rete.matching.faults cimport FaultLog
from rete.matching.frontier cimport Frontier
from rete.matching.review cimport Review
from rete.planning.assumptions cimport all_hold
from rete.matching.layout cimport Layout
from rete.network.nodes cimport Node
from rete.network.operators cimport Literal, Value
from rete.matching.pending cimport PendingMatches
from rete.network.tokens cimport Mentions
from yieldindex.native cimport *
from yieldindex.rows cimport HashedRows
from yieldindex.table cimport Cursor, Table
from yieldindex.vector cimport Vector

@cython.final
cdef class Terminal(Watcher):
    cdef readonly object name
    cdef readonly object rule
    cdef readonly object mini_rete
    cdef readonly Long firings
    cdef Long run
    cdef Long run_firings
    cdef object catalog
    cdef object engine
    cdef object callback
    cdef tuple keywords
    cdef bint is_async
    cdef readonly object tracker
    cdef dict rule_state
    cdef tuple arguments
    cdef readonly Mentions mentions
    cdef FaultLog faults
    cdef bint is_stale
    cdef bint reads_derived
    cdef bint can_fault
    cdef list assumptions
    cdef Review review
    cdef Frontier frontier
    cdef Node node
    cdef Table table
    cdef Layout layout
    cdef Cursor cursor
    cdef Size table_layout
    cdef Table fired
    cdef Long latest_fired
    cdef list former
    cdef list recalled

    cdef bint _needs_tracker(self) except -1
    cdef Status _catch_up(self) except -1
    cdef Status _take_changes(self) except -1
    cdef bint _may_have_fired(self, Words words) except -1
    cdef Status _end_fired(self) except -1
    cdef Status _queue_from(self, Size start) except -1
    cdef Status _skip_ended(self) except -1
    cdef Size take_first(self) except -1
    cdef Status _track(self) except -1
    cdef tuple arguments_at(self, Size row)
    cdef object call(self, tuple arguments)
    cpdef revise(self)
