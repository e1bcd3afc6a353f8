cimport cython
from yieldindex.adoption cimport Adoption
from yieldindex.arrangement cimport Arrangement
from yieldindex.crew cimport Crew, Job
from yieldindex.feeder cimport Feeder
from yieldindex.index cimport Meter
from yieldindex.native cimport *
from yieldindex.steps cimport Sink
from yieldindex.table cimport Table
from yieldindex.tallies cimport recount
from yieldindex.vector cimport Vector

@cython.final
cdef class Bulk(Job):
    cdef Arrangement rows
    cdef Table target
    cdef Sink sink
    cdef Meter meter
    cdef object new_feeder
    cdef list feeders
    cdef list meters
    cdef Meter first_meter
    cdef Vector outputs
    cdef bint is_shared
    cdef bint is_full

    cdef Status run(self) except -1
    cdef Status _join(self, Feeder feeder, Size task) except -1 nogil
    cdef Status _merge(self, Size first) except -1
    cdef Status _count(self, Keys tallies, Size count) except -1 nogil
