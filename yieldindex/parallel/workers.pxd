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
    cdef object error

    cdef Status perform(self, Size worker, Size task) except -1 nogil
    cdef Status prepare_workers(self, Size workers) except -1
    cdef bint is_small(self) noexcept nogil
    cdef void fail(self, object error) noexcept
    cdef Status _work(self, Size worker, bint is_trial) except -1 nogil

cdef enum:
    WATCHING
    ASLEEP
    CALLED
    WORKING

@cython.final
cdef class _Helper:
    cdef Key state
    cdef Job job
    cdef Size worker
    cdef bint is_dismissed
    cdef object alarm
    cdef object running

    cdef inline bint _move(self, Key old, Key new) noexcept nogil
    cdef Status _work_until_idle(self) except -1 nogil
    cdef Status call(self, Job job, Size worker) except -1
    cdef bint _is_done(self, Size naps) noexcept nogil
    cdef void finish(self) noexcept

@cython.final
cdef class WorkerPool:
    cdef readonly Size threads
    cdef readonly Budget budget
    cdef readonly Thresholds thresholds
    cdef Size jobs
    cdef Size helping
    cdef bint is_cancelled

    cdef Status check(self) except -1 with gil
    cpdef run(self, Job job)
