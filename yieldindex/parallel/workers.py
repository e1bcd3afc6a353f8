"""Fork and join: threads that share the tasks of one job, without the GIL.

A `Job` is a number of independent tasks. `WorkerPool.run` begins them on the calling thread, and
calls in helpers only when the job stops reporting that it `is_small`. Each thread claims its next
task from a shared counter.

Helpers belong to the process, and outlive their jobs. A recursion runs hundreds of short jobs in a
row, so a helper watches for the next one for a moment before it goes to sleep. If none comes for
some seconds, or if the process is about to fork, its thread ends.

Invariant: when `run` returns or raises, no thread is working on the job, even after Ctrl-C. The
first failure cancels the other threads at their next `check`, and is raised in the caller.
"""

from __future__ import annotations

import atexit
import os
from _thread import allocate_lock, start_new_thread
from typing import Any

import cython

from yieldindex.storage.budget import Budget
from yieldindex.thresholds import Thresholds

if not cython.compiled:
    from yieldindex.native import (
        Key,
        Keys,
        PyErr_CheckSignals,
        Size,
        Status,
        load_shared,
        relax,
        swap_if,
        take_a_nap,
    )
    from yieldindex.storage.budget import pay_from

    # A helper's states. Only the helper leaves WORKING, and only a pool leaves ASLEEP.
    WATCHING, ASLEEP, CALLED, WORKING = range(4)

_SPINS = cython.declare(Size, 10_000)  # Some tenths of a millisecond.
_IDLE_SECONDS = 2.0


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
        self.error: BaseException | None = None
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

    def fail(self, error: Any) -> None:
        """Record the first cause of a failure, and cancel every job that the pool is running."""
        self.is_stopped = self.workers.is_cancelled = True
        if self.error is None or isinstance(self.error, _Cancelled):
            self.error = error


class _Helper:
    """A thread that works for one job at a time. While it has none, it is in `_idle`."""

    def __init__(self) -> None:
        self.state: Key = WATCHING
        self.job: Job
        self.worker: Size = 0
        self.is_dismissed: cython.bint = False
        self.alarm, self.running = allocate_lock(), allocate_lock()
        self.alarm.acquire()
        self.running.acquire()
        # This uses `_thread`, because Ctrl-C inside `threading.Thread.start` would leave it unknown
        # whether the thread is running.
        start_new_thread(self.serve, ())

    def _move(self, old: Key, new: Key) -> cython.bint:
        """Go from one state to another, unless the other thread has moved first."""
        state: Keys = cython.cast(Keys, cython.address(self.state))
        return load_shared(state) == old and swap_if(state, old, new)

    def serve(self) -> None:
        """The body of the thread."""
        while not self.is_dismissed:
            try:
                with cython.nogil:
                    self._work_until_idle()
            except BaseException as error:
                self.job.fail(error)
                self._move(WORKING, WATCHING)
                continue
            while not (self.is_dismissed or self.alarm.acquire(True, _IDLE_SECONDS)):
                if self.state == ASLEEP and self in _idle:
                    _idle.remove(self)
                    self.is_dismissed = True
        self.running.release()

    def _work_until_idle(self) -> Status:
        spins: Size = 0
        while spins < _SPINS or not self._move(WATCHING, ASLEEP):
            spins += 1
            relax()
            if self._move(CALLED, WORKING):
                pay_from(self.job.workers.budget.account)
                self.job._work(self.worker, False)
                self._move(WORKING, WATCHING)
                spins = 0
        return 0

    def call(self, job: Job, worker: Size) -> Status:
        self.job, self.worker = job, worker
        if not self._move(WATCHING, CALLED):
            self._move(ASLEEP, CALLED)
            self.alarm.release()
        return 0

    def _is_done(self, naps: Size) -> cython.bint:
        """Wait a little for the helper to leave its job. If it has not begun, it never will."""
        step: Size
        for step in range(_SPINS + naps):
            if self._move(CALLED, WATCHING) or not self._move(WORKING, WORKING):
                return True
            if step < _SPINS:
                relax()
            else:
                take_a_nap()
        return False

    def finish(self) -> None:
        """Wait for the helper even through Ctrl-C, because it may be writing to tables."""
        is_done: cython.bint = False
        while not is_done:
            with cython.nogil:
                is_done = self._is_done(200)
            try:
                PyErr_CheckSignals()
            except BaseException as error:
                self.job.fail(error)
        self.job = None  # type: ignore[assignment]


_idle: list[_Helper] = []


def _dismiss_helpers() -> None:
    """End the idle helpers. A child would not inherit their threads, and Python warns of that."""
    helper: _Helper
    while _idle:
        helper = _idle.pop()
        helper.is_dismissed = True
        if helper.alarm.locked():
            helper.alarm.release()
        helper.running.acquire()


atexit.register(_dismiss_helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_dismiss_helpers, after_in_child=_idle.clear)


class WorkerPool:
    """Runs jobs on up to `threads` threads, by default one for each available CPU.

    The allocations of those threads are charged to `budget`.
    """

    def __init__(self, threads: Size = -1, budget: Budget | None = None) -> None:
        self.budget: Budget = budget or Budget()
        if threads < 1:
            affinity = getattr(os, "sched_getaffinity", None)
            threads = len(affinity(0)) if affinity else os.cpu_count() or 1
        self.threads = min(threads, 256)
        self.thresholds = Thresholds()
        self.jobs: Size = 0  # The number of jobs in progress. A task may run a job of its own.
        self.helping: Size = 0  # The number of helpers that those jobs have.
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
        helper: _Helper
        self.jobs += 1
        try:
            job.work(0, True)
            # A job within another's task gets only the threads that the other leaves free.
            free: Size = self.threads - self.helping
            workers: Size = 1 if job.is_stopped else max(1, min(free, job.tasks - job.taken))
            job.prepare_workers(workers)
            for number in range(1, workers):
                try:
                    helper = _idle.pop() if _idle else _Helper()
                except RuntimeError:  # No more threads can be started, so the others do the work.
                    break
                helpers.append(helper)
                self.helping += 1
                helper.call(job, number)
            job.work(0)
        except BaseException as error:
            job.fail(error)
        finally:
            job.is_stopped = True
            for helper in helpers:
                helper.finish()
            self.helping -= len(helpers)
            self.jobs -= 1
            self.is_cancelled = self.is_cancelled and self.jobs > 0
        _idle.extend(helpers)
        if job.error is not None:
            raise job.error
