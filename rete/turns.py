"""Lets threads, and calls made from callbacks, take turns at one engine."""

from __future__ import annotations

from typing import Any

import cython

from rete.errors import RuleError
from rete.network.nodes import Network

if not cython.compiled:
    from yieldindex.native import PyThread_get_thread_ident, Size, Status, Word


class Turns:
    """A re-entrant lock. The network rests at the end of each turn.

    Three calls to `threading.RLock` were a tenth of an event's time.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.mutex: Any
        self.owner: Word = 0
        self.depth: Size = 0

    def enter(self) -> Status:
        thread: Word = PyThread_get_thread_ident()
        if not self.depth or self.owner != thread:
            self.mutex.acquire()
            self.owner = thread
        elif self.network.busy:
            raise RuleError(
                "a condition, or a value's __eq__ or __hash__, called the engine while it was "
                "matching. Ask for what it needs with a pattern, and change facts in a callback."
            )
        self.depth += 1
        return 0

    def leave(self) -> Status:
        try:
            self.network.busy = False
            self.network.rest()
        finally:
            self.depth -= 1
            if not self.depth:
                self.mutex.release()
        return 0

    def __enter__(self) -> None:
        self.enter()

    def __exit__(self, *exception: object) -> None:
        self.leave()
