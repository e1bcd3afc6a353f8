cimport cython
from yieldindex.parallel.workers cimport WorkerPool, Job
from yieldindex.native cimport *
from yieldindex.storage.table cimport Table
from yieldindex.storage.vector cimport Vector

@cython.final
cdef class Partitioning(Job):
    cdef Table table
    cdef Vector carried
    cdef Keys listed
    cdef bint is_sorted
    cdef bint is_exact
    cdef bint is_whole_key
    cdef bint is_partitioned
    cdef int shift
    cdef Vector order
    cdef Vector bounds
    cdef Size start
    cdef Size stop
    cdef Size buckets
    cdef Vector starts
    cdef bint is_placing

    cdef Status partition(self, Keys listed, Size start, Size stop, Size morsel, WorkerPool workers) except -1
    cdef Status _sort(self, Size morsel, WorkerPool workers) except -1

    cdef inline Size bucket(self, Size row) noexcept nogil:
        cells: Keys = self.table.cells.data + row * self.table.stride
        if self.is_exact:
            return cells[self.carried.data[0]]
        mixed: Word = 0
        index: Size
        for index in range(self.carried.size):
            mixed = mix(mixed, cells[self.carried.data[index]])
        return mixed >> self.shift
