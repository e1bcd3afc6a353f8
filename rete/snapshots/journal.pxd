cimport cython
from rete.network.class_node cimport ClassNode
from rete.network.nodes cimport Network
from rete.network.time_tags cimport FactVersion
from rete.runtime.store cimport Store
from rete.runtime.timeline cimport Timeline
from rete.runtime.waiting_events cimport Event
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table

@cython.final
cdef class Journal:
    cdef object engine
    cdef Store store
    cdef Network network
    cdef Timeline timeline
    cdef readonly object ledger
    cdef object writer
    cdef object codecs
    cdef object serials
    cdef dict staged
    cdef dict facts
    cdef readonly dict events
    cdef readonly dict rules
    cdef dict followers
    cdef public object in_hand
    cdef object ending
    cdef public set forgotten
    cdef Size classes_written
    cdef object progress
    cdef dict digests
    cdef bint is_redefined

    cdef Status _stage_fact(self, ClassNode relation, Size row) except -1
    cdef Status _stage_rest(self) except -1
    cdef Status _stage_event(self, Event event) except -1
    cdef Status _stage_progress(self, Timeline timeline) except -1
    cdef str _spelled(self, object schema, list values)
    cdef str _text(self, object value)
    cpdef flush(self, bint is_urgent)
