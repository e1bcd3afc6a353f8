cimport cython
from yieldindex.storage.budget cimport Budget, pay_from
from yieldindex.native cimport *
from yieldindex.thresholds cimport Thresholds

cdef class WorkerPool

cdef class Job:
    cdef WorkerPool workers
    cdef Size tasks
    cdef Key taken
    cdef bint is_stopped
    cdef list errors

    cdef Status perform(self, Size worker, Size task) except -1 nogil
    cdef Status prepare_workers(self, Size workers) except -1
    cdef bint is_small(self) noexcept nogil
    cdef Status _work(self, Size worker, bint is_trial) except -1 nogil

@cython.final
cdef class WorkerPool:
    cdef readonly Size threads
    cdef readonly Budget budget
    cdef readonly Thresholds thresholds
    cdef Size jobs
    cdef bint is_cancelled

    cdef Status check(self) except -1 with gil
    cpdef run(self, Job job)
