cimport cython
from rete.network.alpha cimport RoutedMemory, Router
from rete.network.nodes cimport Network, Node
from rete.network.synapse cimport Synapse
from yieldindex.indexes.data_index cimport DataIndex, data_index
from yieldindex.joins.join cimport Join
from yieldindex.native cimport *
from yieldindex.storage.rows cimport Rows
from yieldindex.storage.table cimport Cursor, Table
from yieldindex.storage.vector cimport Vector

cdef class Waiter

@cython.final
cdef class SemanticRouter(Router):
    cdef readonly Table source
    cdef readonly Table dummies
    cdef DataIndex by_waiter
    cdef Table woken
    cdef Cursor cursor
    cdef Join join
    cdef dict waiters
    cdef list changed
    cdef Vector words

    cdef Status catch_up(self, Waiter asking) except -1
    cdef Status _send(self, Size row, bint losing) except -1
    cdef Words dummy(self, Waiter waiter, Rows rows, Size row, Vector cells) except NULL
    cdef Vector dummies_of(self, Waiter waiter)
    cdef Status dismiss(self, Waiter waiter) except -1

cdef class Waiter(RoutedMemory):
    pass

@cython.final
cdef class FilterMemory(Waiter):
    cdef list entries

@cython.final
cdef class PartnerMemory(Waiter):
    cdef SemanticRouter router
    cdef Synapse asking
    cdef Vector cells

    cdef Words _dummy(self, Size row) except NULL
