# cython: nonecheck=True
"""The blocks of transactions. They are compiled, so that Ctrl-C cannot leave one open."""

from __future__ import annotations

from collections.abc import Callable

import cython

from rete.errors import RuleError
from rete.store import Store
from rete.turns import Turns

if not cython.compiled:
    from yieldindex.native import PyThread_get_thread_ident, Size, pop_item, push_item


class Change:
    """A transaction within the engine's own turn, which begins with `start`."""

    def __init__(self, store: Store, start: Callable[[], object]) -> None:
        self._store = store
        self._start = start

    def __enter__(self) -> None:
        self._mark: Size = self._store.begin()
        try:
            self._start()
        except BaseException:
            self._store.roll_back(self._mark)
            raise

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._store.end(self._mark, error is None)


class Transaction:
    """A user's, which is a turn of its own."""

    def __init__(self, turns: Turns, store: Store) -> None:
        self._turns = turns
        self._store = store
        self._marks: list[int] = []

    def __enter__(self) -> None:
        self._turns.enter()
        try:
            push_item(self._marks, len(self._store.journal))
        except MemoryError:
            self._turns.leave()
            raise
        self._store.begin()
        self._turns.step_out()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if not self._marks or self._turns.is_busy or not self._is_own_thread():
            raise RuleError("a transaction must end in the thread and the call that began it.")
        mark: Size = pop_item(self._marks)
        self._turns.step_in()
        try:
            self._store.end(mark, error is None)
        finally:
            self._turns.leave()

    def _is_own_thread(self) -> bool:
        return self._turns.owner == PyThread_get_thread_ident()
