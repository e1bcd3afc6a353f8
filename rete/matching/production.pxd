cimport cython
from rete.matching.action cimport Action
from rete.matching.activations cimport Activations
from rete.matching.agenda cimport Agenda, Watcher
from rete.matching.control_gate cimport ControlGate
from rete.matching.faults cimport FaultLog
from rete.matching.lazy_gate cimport LazyGate
from rete.network.nodes cimport Network, Node
from rete.matching.match_layout cimport MatchLayout
from rete.matching.refraction cimport Refraction
from rete.matching.replanning cimport Replanner
from rete.network.synapse cimport Synapse
from rete.network.time_tags cimport MentionedFields
from rete.network.windows cimport Window
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Production(Watcher):
    cdef readonly object name
    cdef readonly object rule
    cdef dict rule_state
    cdef readonly MentionedFields mentions
    cdef Replanner replanner
    cdef readonly Refraction refraction
    cdef readonly object tracker
    cdef Action action
    cdef FaultLog faults
    cdef bint can_fault
    cdef bint is_rewired
    cdef readonly Long firings
    cdef Long last_run
    cdef Long last_run_firings
    cdef readonly object merged
    cdef readonly Synapse synapse
    cdef MatchLayout layout
    cdef ControlGate gate
    cdef LazyGate lazy
    cdef Window trigger
    cdef Long queued_then
    cdef Size generation
    cdef list hypotheses
    cdef object hypothesis
    cdef list unfired
    cdef bint is_rewound
    cdef bint is_closed
    cdef readonly object doubter
    cdef bint has_doubts
    cdef bint has_had_doubts
    cdef list doubt_nodes
    cdef list held

    cpdef revise(self)
    cdef bint _needs_tracker(self) except -1
    cdef Status _catch_up(self) except -1
    cdef Status _catch_up_lazily(self, LazyGate lazy) except -1
    cdef bint _is_renumbered(self) except -1
    cdef Status _queue_new(self) except -1
    cdef Status _queue_tracked(self) except -1
    cdef Status _skip_ended(self) except -1
    cdef Size take_first(self) except -1
    cdef Status enter(self, object hypothesis) except -1
    cpdef cover(self, object hypothesis, object layer)
    cdef Status _rewind(self) except -1
    cdef Status _requeue(self) except -1
    cdef Status _queue(self, Size row) except -1
    cdef Status _release_held(self) except -1
    cdef bint _hold_doubted(self) except -1
    cdef Size first_ending(self) except -2
    cdef bint _update(self) except -1
    cdef bint _can_wait(self) except -1
