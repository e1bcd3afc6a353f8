cimport cython
from rete.network.class_node cimport ClassNode
from rete.network.time_tags cimport FactVersion
from rete.runtime.store cimport Store
from yieldindex.native cimport *
from yieldindex.parallel.workers cimport Job, WorkerPool
from yieldindex.scalars cimport *
from yieldindex.storage.dictionary cimport Dictionary
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

cdef Status _encode(ClassNode relation, Size column, object values, Size start, Size count, Words words) except -1
cdef object _look_up(ClassNode relation, object column, Size total)

@cython.final
cdef class _PackedColumn(Job):
    cdef object column
    cdef Dictionary dictionary
    cdef Size size
    cdef Size stretch
    cdef int kind
    cdef Longs numbers
    cdef Longs ends
    cdef Bytes text
    cdef Vector keys
    cdef Vector codes

    cdef inline Scalar _cell(self, Size row) noexcept nogil
    cdef Status encode(self, Size start, Size count, Words words, Size width) except -1
