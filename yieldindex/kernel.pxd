cimport cython
from yieldindex.adoption cimport finish_hash
from yieldindex.arrangement cimport Arrangement
from yieldindex.bulk cimport Bulk
from yieldindex.feeder cimport Feeder
from yieldindex.index cimport Meter
from yieldindex.native cimport *
from yieldindex.ranges cimport RangeProbe
from yieldindex.rows cimport Rows
from yieldindex.steps cimport Filter, Input, Sink, Step
from yieldindex.tallies cimport DenseTally, HashTally, Tally
from yieldindex.vector cimport Vector

@cython.final
cdef class Kernel:
    cdef Step steps
    cdef object shape
    cdef list inputs
    cdef Input driver
    cdef Step ending
    cdef Sink sink
    cdef Rows constants
    cdef Meter meter
    cdef list order
    cdef Vector sizes
    cdef double fanout

    cdef bint is_outgrown(self) except -1
    cdef Status prepare(self) except -1
    cdef Status drive(self, Keys listed, Size start, Size stop, Vector registers) except -1
    cdef Status _drive_many(self, Keys listed, Size start, Size stop, Vector registers) except -1
    cdef Word _bits(self) except? 0
    cdef bint _is_native(self) except -1

cdef Status _prepare(Step step, Step ending) except -1
