cimport cython
from rete.matching.agenda cimport Agenda, Watcher
from rete.matching.faults cimport FaultLog
from rete.matching.control_gate cimport ControlGate
from rete.matching.replanning cimport Review
from rete.planning.assumptions cimport all_hold
from rete.matching.match_layout cimport MatchLayout
from rete.network.nodes cimport Node
from rete.network.expressions cimport Literal, Value
from rete.matching.activations cimport Activations
from rete.network.time_tags cimport MentionedFields
from yieldindex.native cimport *
from yieldindex.storage.rows cimport HashedRows
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Production(Watcher):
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
    cdef readonly MentionedFields mentions
    cdef FaultLog faults
    cdef bint is_stale
    cdef bint reads_derived
    cdef bint can_fault
    cdef list assumptions
    cdef Review review
    cdef ControlGate frontier
    cdef Node node
    cdef Table table
    cdef MatchLayout layout
    cdef Cursor cursor
    cdef Size generation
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
