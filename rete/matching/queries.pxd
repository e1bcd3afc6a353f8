cimport cython
from rete.matching.faults cimport FaultLog
from rete.matching.match_layout cimport MatchLayout
from rete.network.nodes cimport Network, Node
from rete.planning.assumptions cimport all_hold
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class AttachedQuery:
    cdef object doubter
    cdef object on_retire
    cdef object catalog
    cdef Network network
    cdef readonly object analysis
    cdef tuple names
    cdef Node seed
    cdef Vector words
    cdef readonly object merged
    cdef Node node
    cdef Long resets
    cdef bint is_rewired
    cdef list assumptions
    cdef Table table
    cdef MatchLayout layout
    cdef readonly FaultLog faults

    cpdef matches(self, object values)
    cdef Status _give(self, object values) except -1
    cpdef object answer(self, object values, object on_error)
    cpdef catch_up(self)

@cython.final
cdef class QueryTemplate:
    cdef object constants
    cdef AttachedQuery exact
    cdef AttachedQuery general
    cdef readonly Size last_use
    cdef bint has(self, object constants) except -1

@cython.final
cdef class MatchCache:
    cdef object catalog
    cdef dict templates
    cdef Size uses
    cpdef object answer(self, object conditions, object given, object on_error)

cdef tuple template_of(object term, object constants, Size depth)
