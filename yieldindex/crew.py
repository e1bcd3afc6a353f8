"""Fork and join: threads that share the tasks of one job, without the GIL."""

from __future__ import annotations

import os
from threading import Thread

import cython

if not cython.compiled:
    from yieldindex.native import Key, Keys, PyErr_CheckSignals, Size, Status, load_shared, swap_if


class _Cancelled(BaseException):
    """Another thread has failed."""


class Job:
    """Tasks are begun in the order of their numbers. No result may depend on who does which."""

    def __init__(self, tasks: Size) -> None:
        self.tasks = tasks
        self.taken: Key = 0
        self.is_stopped: cython.bint = False  # no further task is to be begun
        self.errors: list[BaseException] = []
        self.crew: Crew

    def perform(self, worker: Size, task: Size) -> Status:
        return 0

    def enlist(self, workers: Size) -> Status:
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
                if not worker and task % 64 == 63:
                    self.crew.check()
        return 0

    def work(self, worker: Size, is_trial: cython.bint = False) -> None:
        try:
            with cython.nogil:
                self._work(worker, is_trial)
        except BaseException as error:
            self.fail(error)

    def fail(self, error: BaseException) -> None:
        self.is_stopped = self.crew.is_cancelled = True
        self.errors.append(error)


class Crew:
    """Threads last for one job, so there are none to keep, or to lose in a fork of the process.

    `batch` is the number of results from which a change is worth taking in bulk.
    """

    def __init__(self, threads: Size = -1) -> None:
        if threads < 1:
            affinity = getattr(os, "sched_getaffinity", None)
            threads = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.threads = min(threads, 256)
        self.batch: Size = 4096
        self.jobs: Size = 0
        self.is_cancelled: cython.bint = False

    def check(self) -> Status:
        """Long work calls this now and then, so that Ctrl-C or a failure stops every thread."""
        PyErr_CheckSignals()
        if self.is_cancelled:
            raise _Cancelled
        return 0

    def run(self, job: Job) -> None:
        job.crew = self
        helpers = []
        self.jobs += 1
        try:
            job.work(0, True)
            workers: Size = (
                1 if job.is_stopped else max(1, min(self.threads, job.tasks - job.taken))
            )
            job.enlist(workers)
            for number in range(1, workers):
                helpers.append(Thread(target=job.work, args=(number,), name="rete"))
                try:
                    helpers[-1].start()
                except RuntimeError:  # no thread is to be had, so the others do its share
                    break
            job.work(0)
        finally:
            job.is_stopped = True
            _join_all(helpers, job)
            self.jobs -= 1
            self.is_cancelled = self.is_cancelled and self.jobs > 0
        causes = [error for error in job.errors if not isinstance(error, _Cancelled)]
        for error in causes + job.errors:
            raise error


def _join_all(threads: list[Thread], job: Job) -> None:
    """Even Ctrl-C must wait for them, as they are writing to the tables."""
    for thread in threads:
        while thread.is_alive():
            try:
                thread.join()
            except BaseException as error:
                job.fail(error)
