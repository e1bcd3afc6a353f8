"""Lets threads, and calls made from callbacks, take turns at one engine."""

from __future__ import annotations

import os
from collections.abc import Callable
from threading import Lock, local
from typing import Protocol

import cython

from rete.errors import LimitError, ReteError, RuleError
from rete.network.nodes import Network
from rete.runtime.store import Store
from rete.runtime.tasks import TaskTransaction
from yieldindex.storage.budget import Budget, OverBudget
from yieldindex.storage.weak import WeakValues

if not cython.compiled:
    from rete.runtime.tasks import current_task
    from yieldindex.native import Account, PyThread_get_thread_ident, Size, Status, Word
    from yieldindex.storage.budget import pay_from


class Recoverable(Protocol):
    """What the lock needs of its engine."""

    def _abandon_run(self) -> None:
        """The thread that was running the rules has been lost in a fork."""

    def _recover(self) -> None:
        """Throw away all that can be worked out again. It may be stopped, and called once more."""

    def _over_limit(self, reader: object) -> LimitError: ...

    def _refusal(self) -> LimitError: ...


class EngineLock:
    """A re-entrant lock. Timers go off at the start of a turn, and the network rests at its end.

    During a turn the engine is busy, and refuses calls from any code that it happens to run. It
    steps out only for callbacks, `on_error` and the blocks of transactions.

    The GIL guards these fields, so `mutex` is only used once a second thread comes: that one locks
    it on the owner's behalf, and then waits for it.
    """

    def __init__(self, network: Network, store: Store, engine: Recoverable) -> None:
        self.store = store
        self.network = network
        self.engine = engine
        self.budget: Budget = network.budget
        self.outer_account: Account  # of another engine, whose condition has called this one
        self.mutex = Lock()
        self.is_locked: cython.bint = False
        self.waiting: Size = 0
        self.waker: Callable[[], object] | None = None  # to be called once, after the next turn
        self.owner: Word = 0
        self.depth: Size = 0
        self.is_busy: cython.bint = False
        self.has_refused: cython.bint = False
        self.applied: TaskTransaction | None = None  # the one whose changes are in the store
        self.waiting_transactions: dict[object, TaskTransaction] = {}  # those set aside, by task
        self.is_orphaned: cython.bint = False  # the thread that holds it was lost in a fork
        _all_locks.put(id(self), self)

    def enter(self) -> Status:
        self._acquire()
        if (
            self.network.needs_reset
            or self.applied is not None
            or self.waiting_transactions
            or (self.depth == 1 and self.network.timed)
        ):
            try:
                self._start(self._callers_transaction())
            except BaseException:
                self.leave()
                raise
        return 0

    def enter_for(self, own: TaskTransaction) -> Status:
        """Enter on behalf of a transaction that has been set aside, whoever is calling."""
        self._acquire()
        try:
            self.set_aside()
            self._start(own)
        except BaseException:
            self.leave()
            raise
        return 0

    def _acquire(self) -> Status:
        thread: Word = PyThread_get_thread_ident()
        if not self.depth or self.owner != thread:
            if self.depth or self.waiting:
                self._wait()
            self.owner = thread
        elif self.is_busy:
            self.has_refused = True
            raise RuleError(
                "a condition, or a value's __eq__ or __hash__, called the engine while it was "
                "matching. Ask for what it needs with a pattern, and change facts in a callback."
            )
        self.depth += 1
        self.step_in()
        return 0

    def _callers_transaction(self) -> TaskTransaction | None:
        """Set another task's transaction aside, and return the caller's if it needs a replay."""
        if self.applied is None and not self.waiting_transactions:
            return None
        task = current_task()
        if self.applied is not None:
            # If the owner is in the middle of a call, then this caller runs as part of that call.
            is_awaiting = self.depth == self.applied.lock_depth + len(self.applied.marks) + 1
            if self.applied.task is task or not is_awaiting:
                return None
            self.set_aside()
        return self.waiting_transactions.get(task)

    def _start(self, own: TaskTransaction | None) -> Status:
        """Recover from any failure. Then replay the caller's transaction, or let timers go off."""
        self.tidy_up()
        if own is not None:
            try:
                own.replay()
            except OverBudget:
                raise self.engine._refusal() from None
            del self.waiting_transactions[own.task]
            self.applied, own.lock_depth = own, self.depth - 1
            self.depth += len(own.marks)
        elif self.depth == 1 and self.network.timed:
            self.network.timers.tick()
        return 0

    def set_aside(self) -> Status:
        """Undo the applied transaction, if there is one, and release its holds on the lock."""
        owned: TaskTransaction | None = self.applied
        if owned is not None:
            self.waiting_transactions[owned.task] = owned
            self.applied = None
            self.depth -= len(owned.marks)
            owned.set_aside()
        return 0

    def make_way(self) -> Status:
        """After a callback: it may have started a task, which now awaits inside a transaction."""
        if self.applied is not None and self.applied.task is not current_task():
            self.set_aside()
        return 0

    def drop_block(self, owned: TaskTransaction) -> Status:
        """Roll back the innermost block of a transaction that is set aside. It needs no lock."""
        owned.end(False)
        if not owned.starts:
            self.waiting_transactions.pop(owned.task, None)
        return 0

    def is_between_own_calls(self) -> cython.bint:
        return not self.is_busy and self.owner == PyThread_get_thread_ident()

    def after_fork(self, forking_task: object) -> None:
        """In a child process, only the thread that forked is left, so no other will ever leave."""
        self.mutex, self.is_locked, self.waiting = Lock(), False, 0
        if self.applied is not None and self.applied.task is forking_task:
            self.applied.task = current_task()  # a child is outside its parent's event loop
        if not self.depth or self.owner == PyThread_get_thread_ident():
            return
        self.owner = 0
        if self.is_busy:
            self.is_orphaned = True
        else:  # it was in a transaction or a callback, which the next call will undo
            self.depth, self.applied = 0, None
            self.store.abandon()
            self.engine._abandon_run()

    def step_in(self) -> None:
        self.is_busy = True
        self.has_refused = False
        self.outer_account = pay_from(self.budget.account)

    def step_out(self) -> None:
        self.is_busy = False
        pay_from(self.outer_account)

    def call_out(self, function: Callable[[Exception], object], error: Exception) -> None:
        """Call `on_error`, which may use the engine."""
        if not self.is_busy or self.owner != PyThread_get_thread_ident():
            function(error)
            return
        self.step_out()
        try:
            function(error)
        finally:
            self.step_in()
        self.tidy_up()

    def fail(self, error: object, reader: object) -> Status:
        """Work on the network has ended in an exception, so it may be half done."""
        if self.has_refused or not isinstance(error, ReteError):
            self.network.needs_reset = True
        if isinstance(error, OverBudget):
            raise self.engine._over_limit(reader) from None
        return 0

    def tidy_up(self) -> Status:
        if self.network.needs_reset or self.network.has_cleanup():
            self.budget.waive(1)
            try:
                if self.network.needs_reset:
                    self.engine._recover()
                self.network.needs_reset = True  # unless all goes well
                try:
                    self.network.clean_up()
                except MemoryError:  # the call itself has done its work
                    self.engine._recover()
                self.network.needs_reset = False
            finally:
                self.budget.waive(-1)
        return 0

    def wake(self) -> None:
        waker, self.waker = self.waker, None
        if waker is not None:
            waker()

    def _wait(self) -> Status:
        if self.is_orphaned:
            raise RuleError(
                "this process was forked while another thread was in the middle of a call to the "
                "engine, so its copy cannot be used. Fork inside `with engine.transaction():`, "
                "which waits for such calls, or start processes with the method 'spawn'."
            )
        if not self.is_locked and not self.waiting:
            self.is_locked = self.mutex.acquire(False)
        self.waiting += 1
        try:
            self.mutex.acquire()
        finally:
            self.waiting -= 1
        self.is_locked = True
        return 0

    def leave(self) -> Status:
        try:
            self.tidy_up()
        finally:
            self.step_out()
            self.depth -= 1
            if self.is_locked and not self.depth:
                self.is_locked = False
                self.mutex.release()
            if self.waker is not None and not self.depth:
                self.wake()
        return 0

    def __enter__(self) -> None:
        self.enter()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        try:
            if error is not None:
                self.fail(error, None)
        finally:
            self.leave()


_all_locks = WeakValues()
_forking = local()


def _before_fork() -> None:
    _forking.task = current_task()


def _after_fork() -> None:
    for lock in _all_locks.values():
        lock.after_fork(_forking.task)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
