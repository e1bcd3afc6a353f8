cimport cython
from rete.network.instants cimport Present, instant_in
from rete.network.nodes cimport Network, Node
from rete.network.synapse cimport Synapse
from rete.network.time_order cimport TimeOrder
from rete.network.time_tags cimport FactVersion
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Window(Node):
    cdef Synapse facts
    cdef Present present
    cdef Size cell
    cdef Long span
    cdef TimeOrder order
    cdef list ahead
    cdef set moved
    cdef bint can_go_back
    cdef Long rewinds
    cdef Long leaving
    cdef Long steady_until
    cdef Vector words

    cdef bint has_just_emptied(self) except -1
    cdef Long next_entry(self) except? -1
    cdef bint _has_left(self, Long instant, Table table, Size row) except -1
    cdef Status _place(self, Size row, bint is_new) except -1
    cdef Status _note_move(self, Long instant, Table table, Size row) except -1
