"""The engine's lock, which lets one caller at a time into an engine.

Every call that reads or changes the engine lies between `enter` and `leave`, so the work that must
happen between calls is done here too. On entering, the lock recovers from an earlier failure,
switches between the transactions of async tasks (see `tasks`), and runs the timers that are due. On
leaving, it has the network free what is unused.

The thread that holds the lock is in one of two states:

- *Busy*: the engine's own code is running, and its structures may be half changed. User code that
  runs now, such as a condition or a value's `__eq__`, is refused if it calls the engine.
- *Stepped out*: a callback, `on_error` or the block of a transaction is running. That code may call
  the engine, and so enter the lock again. Other threads still wait.

Invariant: a half-changed network is never read. Work that is cut short sets `Network.needs_reset`,
and `tidy_up` resets the network before the next call goes ahead.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from threading import Lock, local
from typing import Any, Protocol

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
        """Mark the run as over, because its thread does not exist in this forked process."""

    def _recover(self) -> None:
        """Discard all that can be computed again. This is safe to repeat after an interruption."""

    def _over_limit(self, reader: object, cause: object) -> LimitError: ...

    def _refusal(self) -> LimitError: ...


class EngineLock:
    """A re-entrant lock that costs no system call while only one thread uses the engine.

    The GIL guards the fields, so `owner` and `depth` are enough to take a free lock. `mutex` comes
    into use only when a second thread arrives. That thread locks the mutex on the owner's behalf
    and then waits on it, until the owner's last `leave` releases it.

    Attributes:
        depth: How many holds the owner has: one for each call in progress and each open block.
        is_locked: `mutex` is locked, and the owner must release it.
        waiting: How many threads are waiting for `mutex`.
        outer_account: The memory account to charge again after stepping out. It is another engine's
            if a condition of that engine has called this one.
        waker: A function to call once, when the lock is next released. `serve` sleeps until then.
        has_refused: A call has been refused since the last `step_in`.
        applied: The async task's transaction whose changes are in the store, if there is one.
        waiting_transactions: The transactions that have been set aside, by task.
        is_orphaned: The process was forked while another thread was busy, so this copy of the
            engine cannot be used.
    """

    def __init__(self, network: Network, store: Store, engine: Recoverable) -> None:
        self.store = store
        self.network = network
        self.engine = engine
        self.budget: Budget = network.budget
        self.outer_account: Account
        self.mutex = Lock()
        self.is_locked: cython.bint = False
        self.waiting: Size = 0
        self.waker: Callable[[], object] | None = None
        self.owner: Word = 0
        self.depth: Size = 0
        self.is_busy: cython.bint = False
        self.has_refused: cython.bint = False
        self.applied: TaskTransaction | None = None
        self.waiting_transactions: dict[object, TaskTransaction] = {}
        self.is_orphaned: cython.bint = False
        _all_locks.put(id(self), self)

    def enter(self) -> Status:
        """Take the lock, and get the engine ready for a call. Pair this with `leave`."""
        self._acquire()
        if (
            self.network.needs_reset
            or self.applied is not None
            or self.waiting_transactions
            or (self.network.timed and self._lets_time_pass())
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
            # If the only holds are the transaction's and this call's, its task is awaiting. Any
            # further hold is a call of that task in progress, and this caller runs as part of it.
            is_awaiting = self.depth == self.applied.lock_depth + len(self.applied.marks) + 1
            if self.applied.task is task or not is_awaiting:
                return None
            self.set_aside()
        return self.waiting_transactions.get(task)

    def _start(self, own: TaskTransaction | None) -> Status:
        """Recover from any failure. Then replay `own`, and run the timers that are due."""
        self.tidy_up()
        if own is not None:
            try:
                own.replay()
            except OverBudget:
                raise self.engine._refusal() from None
            del self.waiting_transactions[own.task]
            self.applied, own.lock_depth = own, self.depth - 1
            self.depth += len(own.marks)
        if self.network.timed and self._lets_time_pass():
            self.network.timers.tick()
        return 0

    def _lets_time_pass(self) -> cython.bint:
        """Timers stand still in a transaction or a callback, but not in an `assuming` block."""
        return self.depth == 1 or 0 < self.store.depth == self.store.assumed_depth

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
        """After a callback, set aside the open transaction of any task that it has started."""
        if self.applied is not None and self.applied.task is not current_task():
            self.set_aside()
        return 0

    def drop_block(self, owned: TaskTransaction) -> Status:
        """Discard the innermost block of a transaction that is set aside. No lock is needed."""
        owned.end(False)
        if not owned.starts:
            self.waiting_transactions.pop(owned.task, None)
        return 0

    def is_between_own_calls(self) -> cython.bint:
        """True if this thread owns the lock and has stepped out, so that it may end a block."""
        return not self.is_busy and self.owner == PyThread_get_thread_ident()

    def after_fork(self, forking_task: object) -> None:
        """Repair the lock in a child process, where only the thread that forked exists.

        If another thread held the lock, that thread will never release it.
        """
        self.mutex, self.is_locked, self.waiting = Lock(), False, 0
        if self.applied is not None and self.applied.task is forking_task:
            # The child is outside its parent's event loop, so its current task differs.
            self.applied.task = current_task()
        if not self.depth or self.owner == PyThread_get_thread_ident():
            return
        self.owner = 0
        if self.is_busy:
            self.is_orphaned = True
        else:
            # The lost thread was in a transaction or a callback, which the next call will undo.
            self.depth, self.applied = 0, None
            self.store.abandon()
            self.engine._abandon_run()

    def step_in(self) -> None:
        """Become busy, and charge this thread's allocations to this engine's budget."""
        self.is_busy = True
        self.has_refused = False
        self.outer_account = pay_from(self.budget.account)

    def step_out(self) -> None:
        """Stop being busy, so that user code may call the engine. The lock stays held."""
        self.is_busy = False
        pay_from(self.outer_account)

    def call_out(self, function: Callable[[Any], object], argument: object) -> None:
        """Call a hook such as `on_error`, which may use the engine."""
        if not self.is_busy or self.owner != PyThread_get_thread_ident():
            function(argument)
            return
        self.step_out()
        try:
            function(argument)
        finally:
            self.step_in()
        self.tidy_up()

    def fail(self, error: object, reader: object) -> Status:
        """Note that work on the network has ended in an exception. `reader` is the rule at work.

        The engine raises its own errors only where the network is consistent, except when it
        refuses a call. Any other exception calls for a reset. `OverBudget` is raised again as a
        `LimitError`.
        """
        if self.has_refused or not isinstance(error, ReteError):
            self.network.needs_reset = True
        if isinstance(error, OverBudget):
            raise self.engine._over_limit(reader, error) from None
        return 0

    def tidy_up(self) -> Status:
        """Reset the network if it needs that, and free what is unused, with no memory limit."""
        if self.network.needs_reset or self.network.has_cleanup():
            self.budget.waive(1)
            try:
                if self.network.needs_reset:
                    self.engine._recover()
                self.network.needs_reset = True  # This stays set if the clean-up is interrupted.
                try:
                    self.network.clean_up()
                except MemoryError:  # The caller's work has succeeded, so do not fail it.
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
        """Block until the lock is free. The first thread to wait locks `mutex` for the owner."""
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
        """Tidy up, and give up one hold on the lock."""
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
