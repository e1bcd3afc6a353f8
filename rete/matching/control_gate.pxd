cimport cython
from rete.network.synapse cimport Synapse
from rete.matching.match_layout cimport MatchLayout
from rete.matching.activations cimport Activations
from rete.network.nodes cimport Node
from rete.network.time_tags cimport MentionedFields
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class ControlGate(Node):
    cdef Synapse core
    cdef Node controls_node
    cdef Table controls
    cdef Size slack
    cdef MatchLayout layout
    cdef MentionedFields mentions
    cdef Activations held
    cdef Size core_generation
    cdef Size sentinel
    cdef Vector places
    cdef Vector sentinel_record
    cdef Long fired_until

    cdef bint takes_sentinel(self, Table matches, Size row) except -1
    cdef bint is_open(self) except -1
    cdef bint is_bloated(self) except -1
    cdef Status _hold_from(self, Size start, Long released_until) except -1
    cdef Status _release_next(self) except -1
