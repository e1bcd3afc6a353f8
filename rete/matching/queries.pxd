cimport cython
from rete.matching.faults cimport FaultLog
from rete.matching.layout cimport Layout
from rete.network.nodes cimport Network, Node
from rete.planning.assumptions cimport all_hold
from yieldindex.native cimport *
from yieldindex.table cimport Table
from yieldindex.vector cimport Vector

@cython.final
cdef class Attachment:
    cdef object catalog
    cdef Network network
    cdef readonly object analysis
    cdef tuple names
    cdef Node seed
    cdef Vector words
    cdef readonly object mini_rete
    cdef Node node
    cdef Long resets
    cdef list assumptions
    cdef Table table
    cdef Layout layout
    cdef FaultLog faults

    cdef Status _give(self, object values) except -1
    cpdef object answer(self, object values, object on_error)

@cython.final
cdef class Shape:
    cdef object constants
    cdef Attachment exact
    cdef Attachment general
    cdef readonly Size last_use
    cdef bint has(self, object constants) except -1

@cython.final
cdef class MatchCache:
    cdef object catalog
    cdef dict shapes
    cdef Size uses
    cpdef object answer(self, object conditions, object given, object on_error)

cdef tuple shape_of(object term, object constants, Size depth)
