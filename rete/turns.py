"""Lets threads, and calls made from callbacks, take turns at one engine."""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock

import cython

from rete.errors import RuleError
from rete.network.nodes import Network

if not cython.compiled:
    from yieldindex.native import PyThread_get_thread_ident, Size, Status, Word


class Turns:
    """A re-entrant lock. Timers go off at the start of a turn, and the network rests at its end.

    The GIL guards these fields, so `lock` is only used once a second thread comes: that one locks
    it on the owner's behalf, and then waits for it.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.lock = Lock()
        self.is_locked: cython.bint = False
        self.waiting: Size = 0
        self.waker: Callable[[], object] | None = None  # to be called once, after the next turn
        self.owner: Word = 0
        self.depth: Size = 0

    def enter(self) -> Status:
        thread: Word = PyThread_get_thread_ident()
        if not self.depth or self.owner != thread:
            if self.depth or self.waiting:
                self._wait()
            self.owner = thread
        elif self.network.busy:
            raise RuleError(
                "a condition, or a value's __eq__ or __hash__, called the engine while it was "
                "matching. Ask for what it needs with a pattern, and change facts in a callback."
            )
        self.depth += 1
        if self.depth == 1 and self.network.timed:
            try:
                self.tick()
            except BaseException:
                self.leave()
                raise
        return 0

    def tick(self) -> Status:
        self.network.busy = True
        try:
            self.network.timers.tick()
        finally:
            self.network.busy = False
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
            self.network.busy = False
            self.network.rest()
        finally:
            self.depth -= 1
            if self.is_locked and not self.depth:
                self.is_locked = False
                self.lock.release()
            if self.waker is not None and not self.depth:
                self.wake()
        return 0

    def __enter__(self) -> None:
        self.enter()

    def __exit__(self, *exception: object) -> None:
        self.leave()
