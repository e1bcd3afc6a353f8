"""Fork and join: threads that share the tasks of one job, without the GIL.

A `Job` is a number of independent tasks. `WorkerPool.run` begins them on the calling thread, and
starts other threads only when the job stops reporting that it `is_small`. Each thread claims its
next task from a shared counter.

Invariant: when `run` returns or raises, no thread is working on the job, even after Ctrl-C. The
first failure cancels the other threads at their next `check`, and is raised in the caller.
"""

from __future__ import annotations

import os
from _thread import LockType, allocate_lock, start_new_thread

import cython

from yieldindex.storage.budget import Budget
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import Key, Keys, PyErr_CheckSignals, Size, Status, load_shared, swap_if
    from yieldindex.storage.budget import pay_from


class _Cancelled(BaseException):
    """Raised in a worker to stop it, because another thread has failed."""


class Job:
    """Work that is divided into numbered tasks. Subclasses implement `perform`.

    Tasks are begun in the order of their numbers. No result may depend on which worker performs
    which task.
    """

    def __init__(self, tasks: Size) -> None:
        self.tasks = tasks
        self.taken: Key = 0  # The number of tasks that have been begun.
        self.is_stopped: cython.bint = False  # Once this is set, no further task is begun.
        self.errors: list[BaseException] = []
        self.workers: WorkerPool

    def perform(self, worker: Size, task: Size) -> Status:
        """Do one task. This is called without the GIL."""
        return 0

    def prepare_workers(self, workers: Size) -> Status:
        """Get ready for this many workers, with the GIL held. The calling thread is worker 0."""
        return 0

    def is_small(self) -> cython.bint:
        """True if the job looks too small, so far, for starting threads to pay."""
        return False

    def _work(self, worker: Size, is_trial: cython.bint) -> Status:
        """Claim and perform tasks until none is left or, if `is_trial`, the job proves large."""
        taken: Keys = cython.cast(Keys, cython.address(self.taken))
        while not self.is_stopped and (self.is_small() or not is_trial):
            task: Key = load_shared(taken)
            if task == self.tasks:
                break
            if swap_if(taken, task, task + 1):
                self.perform(worker, task)
                if not worker and task % 8 == 7:
                    self.workers.check()
        return 0

    def work(self, worker: Size, is_trial: cython.bint = False) -> None:
        """Perform tasks without the GIL, and record any exception instead of raising it."""
        try:
            with cython.nogil:
                self._work(worker, is_trial)
        except BaseException as error:
            self.fail(error)

    def help(self, worker: Size, running: LockType) -> None:
        """The body of a helper thread, which releases `running` when it is done."""
        pay_from(self.workers.budget.account)
        try:
            self.work(worker)
        finally:
            running.release()

    def fail(self, error: BaseException) -> None:
        """Record an error, and cancel every job that the pool is running."""
        self.is_stopped = self.workers.is_cancelled = True
        self.errors.append(error)


class WorkerPool:
    """Runs jobs on up to `threads` threads, by default one for each available CPU.

    Threads last for only one job, so there are none to shut down, or to lose when the process
    forks. Their allocations are charged to `budget`.
    """

    def __init__(self, threads: Size = -1, budget: Budget | None = None) -> None:
        self.budget: Budget = budget or Budget()
        if threads < 1:
            affinity = getattr(os, "sched_getaffinity", None)
            threads = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.threads = min(threads, 256)
        self.thresholds = Thresholds()
        self.jobs: Size = 0  # The number of jobs in progress. A task may run a job of its own.
        self.is_cancelled: cython.bint = False

    def check(self) -> Status:
        """Raise after Ctrl-C or another thread's failure. Long work must call this now and then."""
        PyErr_CheckSignals()
        if self.is_cancelled:
            raise _Cancelled
        return 0

    def run(self, job: Job) -> None:
        """Perform the job's tasks until all are done or the job is stopped."""
        job.workers = self
        helpers = []
        self.jobs += 1
        try:
            job.work(0, True)
            workers: Size = (
                1 if job.is_stopped else max(1, min(self.threads, job.tasks - job.taken))
            )
            job.prepare_workers(workers)
            for number in range(1, workers):
                # This uses `_thread`, because Ctrl-C inside `threading.Thread.start` would leave it
                # unknown whether the thread is running.
                running = allocate_lock()
                running.acquire()
                try:
                    start_new_thread(job.help, (number, running))
                except RuntimeError:  # No more threads can be started, so the others do the work.
                    break
                helpers.append(running)
            job.work(0)
        except BaseException as error:
            job.fail(error)
        finally:
            job.is_stopped = True
            _wait_for(helpers, job)
            self.jobs -= 1
            self.is_cancelled = self.is_cancelled and self.jobs > 0
        causes = [each for each in job.errors if not isinstance(each, _Cancelled)]
        if job.errors:
            raise (causes or job.errors)[0]


def _wait_for(helpers: list[LockType], job: Job) -> None:
    """Wait for every helper thread, even through Ctrl-C, because they may be writing to tables."""
    for running in helpers:
        while True:
            try:
                running.acquire()
                break
            except BaseException as error:
                job.fail(error)
