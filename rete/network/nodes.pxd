cimport cython
from yieldindex.storage.budget cimport Budget
from yieldindex.parallel.workers cimport WorkerPool
from rete.network.timers cimport Timers
from rete.network.time_tags cimport FactDictionary
from yieldindex.indexes.meter cimport Meter
from yieldindex.native cimport *
from yieldindex.storage.table cimport Reader, Table

cdef class Node

@cython.final
cdef class Network:
    cdef public bint is_one_shot
    cdef readonly FactDictionary dictionary
    cdef readonly WorkerPool workers
    cdef readonly Budget budget
    cdef readonly Meter meter
    cdef public object thresholds
    cdef readonly Timers timers
    cdef dict timed
    cdef readonly dict nodes
    cdef public Long version
    cdef readonly Node refreshing
    cdef public bint needs_reset
    cdef readonly Long resets
    cdef public Long rewirings
    cdef Long fault_reports
    cdef readonly Long builds
    cdef readonly Long max_memory
    cdef readonly Long byte_ceiling
    cdef Long work_ceiling
    cdef bint is_abandoning
    cdef Long abandonments
    cdef public object catalog
    cdef public object hypothesis
    cdef list touched
    cdef list lagging
    cdef list unclaimed
    cdef readonly list deferred
    cdef Long serials

    cpdef pull(self, Node node)
    cdef bint has_abandoned(self) except -1
    cdef bint has_cleanup(self) except -1
    cdef Status clean_up(self) except -1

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
    cdef public bint is_valid
    cdef public Node stratum
    cdef bint is_touched
    cdef readonly Long checked
    cdef Long pulls
    cdef readonly Long nanoseconds
    cdef readonly Size height
    cdef bint multiplies
    cdef readonly object spec
    cdef readonly tuple reads

    cdef Status pull(self) except -1
    cdef Status _refresh_below_ceiling(self) except -1
    cdef Status _pull_from_below(self) except -1
    cpdef refresh(self)
    cpdef touch(self)
    cpdef Size fault_changes(self) except -1
    cpdef report_faults(self, Size before)
