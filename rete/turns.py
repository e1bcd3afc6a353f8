"""Lets threads, and calls made from callbacks, take turns at one engine."""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from typing import Protocol

import cython

from rete.errors import LimitError, ReteError, RuleError
from rete.network.nodes import Network
from yieldindex.budget import Budget, OverBudget

if not cython.compiled:
    from yieldindex.budget import pay_from
    from yieldindex.native import Account, PyThread_get_thread_ident, Size, Status, Word


class Keeper(Protocol):
    def _recover(self) -> None:
        """Throw away all that can be worked out again. It may be stopped, and called once more."""

    def _over_limit(self, reader: object) -> LimitError: ...


class Turns:
    """A re-entrant lock. Timers go off at the start of a turn, and the network rests at its end.

    During a turn the engine is busy, and refuses calls from any code that it happens to run. It
    steps out only for callbacks, `on_error` and the blocks of transactions.

    The GIL guards these fields, so `lock` is only used once a second thread comes: that one locks
    it on the owner's behalf, and then waits for it.
    """

    def __init__(self, network: Network, keeper: Keeper) -> None:
        self.network = network
        self.keeper = keeper
        self.budget: Budget = network.meter.crew.budget
        self.outer_account: Account  # of another engine, whose condition has called this one
        self.lock = Lock()
        self.is_locked: cython.bint = False
        self.waiting: Size = 0
        self.waker: Callable[[], object] | None = None  # to be called once, after the next turn
        self.owner: Word = 0
        self.depth: Size = 0
        self.is_busy: cython.bint = False
        self.has_refused: cython.bint = False

    def enter(self) -> Status:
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
        if self.network.is_suspect or (self.depth == 1 and self.network.timed):
            try:
                self.rest()
                if self.depth == 1 and self.network.timed:
                    self.network.timers.tick()
            except BaseException:
                self.leave()
                raise
        return 0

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
        self.rest()

    def fail(self, error: object, reader: object) -> Status:
        """Work on the network has ended in an exception, so it may be half done."""
        if self.has_refused or not isinstance(error, ReteError):
            self.network.is_suspect = True
        if isinstance(error, OverBudget):
            raise self.keeper._over_limit(reader) from None
        return 0

    def rest(self) -> Status:
        if self.network.is_suspect or self.network.has_chores():
            self.budget.waive(1)
            try:
                if self.network.is_suspect:
                    self.keeper._recover()
                self.network.is_suspect = True  # unless all goes well
                try:
                    self.network.do_chores()
                except MemoryError:  # the call itself has done its work
                    self.keeper._recover()
                self.network.is_suspect = False
            finally:
                self.budget.waive(-1)
        return 0

    def wake(self) -> None:
        waker, self.waker = self.waker, None
        if waker is not None:
            waker()

    def _wait(self) -> Status:
        if not self.is_locked and not self.waiting:
            self.is_locked = self.lock.acquire(False)
        self.waiting += 1
        try:
            self.lock.acquire()
        finally:
            self.waiting -= 1
        self.is_locked = True
        return 0

    def leave(self) -> Status:
        try:
            self.rest()
        finally:
            self.step_out()
            self.depth -= 1
            if self.is_locked and not self.depth:
                self.is_locked = False
                self.lock.release()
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
