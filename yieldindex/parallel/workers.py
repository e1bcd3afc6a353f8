"""Fork and join: threads that share the tasks of one job, without the GIL."""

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
    """Another thread has failed."""


class Job:
    """Tasks are begun in the order of their numbers. No result may depend on who does which."""

    def __init__(self, tasks: Size) -> None:
        self.tasks = tasks
        self.taken: Key = 0
        self.is_stopped: cython.bint = False  # no further task is to be begun
        self.errors: list[BaseException] = []
        self.workers: WorkerPool

    def perform(self, worker: Size, task: Size) -> Status:
        return 0

    def prepare_workers(self, workers: Size) -> Status:
        """Get ready for this many workers. The caller is worker 0."""
        return 0

    def is_small(self) -> cython.bint:
        """Has it taken so little work so far that starting threads would not pay?"""
        return False

    def _work(self, worker: Size, is_trial: cython.bint) -> Status:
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
        try:
            with cython.nogil:
                self._work(worker, is_trial)
        except BaseException as error:
            self.fail(error)

    def help(self, worker: Size, running: LockType) -> None:
        pay_from(self.workers.budget.account)
        try:
            self.work(worker)
        finally:
            running.release()

    def fail(self, error: BaseException) -> None:
        self.is_stopped = self.workers.is_cancelled = True
        self.errors.append(error)


class WorkerPool:
    """Threads last for one job, so there are none to keep, or to lose in a fork of the process."""

    def __init__(self, threads: Size = -1, budget: Budget | None = None) -> None:
        self.budget: Budget = budget or Budget()
        if threads < 1:
            affinity = getattr(os, "sched_getaffinity", None)
            threads = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.threads = min(threads, 256)
        self.thresholds = Thresholds()
        self.jobs: Size = 0
        self.is_cancelled: cython.bint = False

    def check(self) -> Status:
        """Long work calls this now and then, so that Ctrl-C or a failure stops every thread."""
        PyErr_CheckSignals()
        if self.is_cancelled:
            raise _Cancelled
        return 0

    def run(self, job: Job) -> None:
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
                # Ctrl-C inside Thread.start() would leave it unknown whether one runs.
                running = allocate_lock()
                running.acquire()
                try:
                    start_new_thread(job.help, (number, running))
                except RuntimeError:  # no thread is to be had, so the others do its share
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
    """Even Ctrl-C must wait for them, as they are writing to the tables."""
    for running in helpers:
        while True:
            try:
                running.acquire()
                break
            except BaseException as error:
                job.fail(error)
