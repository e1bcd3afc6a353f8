cimport cython
from rete.network.timers cimport Timers
from rete.network.tokens cimport FactDictionary
from yieldindex.index cimport Meter
from yieldindex.native cimport *
from yieldindex.table cimport Reader, Table

cdef class Node

@cython.final
cdef class Network:
    cdef readonly FactDictionary dictionary
    cdef readonly Meter meter
    cdef readonly Timers timers
    cdef dict timed
    cdef readonly dict nodes
    cdef public Long version
    cdef readonly Node in_hand
    cdef public bint is_suspect
    cdef readonly Long resets
    cdef list touched
    cdef list lapsed
    cdef list unclaimed
    cdef readonly list abandoned
    cdef Long serials

    cpdef pull(self, Node node)
    cdef bint has_chores(self) except -1
    cdef Status do_chores(self) except -1

cdef class Node(Reader):
    cdef readonly Network network
    cdef readonly Long serial
    cdef public object key
    cdef public object origin
    cdef public Table table
    cdef public list inputs
    cdef readonly list faults
    cdef readonly dict consumers
    cdef readonly dict watchers
    cdef object only_watcher
    cdef readonly bint retired
    cdef public bint whole
    cdef public Node host
    cdef bint is_touched
    cdef Long checked
    cdef readonly Size height

    cdef Status pull(self) except -1
    cdef Status _pull_from_below(self) except -1
    cpdef refresh(self)
    cpdef touch(self)
    cpdef Size fault_changes(self) except -1
    cpdef report_faults(self, Size before)
