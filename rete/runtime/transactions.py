# cython: nonecheck=True
"""The blocks of transactions. They are compiled, so that Ctrl-C cannot leave one open."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cython

from rete.errors import RuleError
from rete.runtime.lock import EngineLock
from rete.runtime.store import Store
from rete.runtime.tasks import TaskTransaction

if not cython.compiled:
    from rete.runtime.tasks import current_task
    from yieldindex.native import Size, Status, pop_item, push_item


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
    """The context manager of `transaction()`. It holds the engine's lock until the block ends.

    A block that is opened in an async task belongs to that task, unless it is one of the engine's
    own, which never await. Any other belongs to its thread. For each time that this object has
    been entered, `_open` has the task's transaction, or else the store's mark to roll back to.
    """

    def __init__(self, lock: EngineLock, store: Store, may_await: cython.bint) -> None:
        self._lock = lock
        self._store = store
        self._may_await = may_await
        self._open: list[Any] = []

    def __enter__(self) -> None:
        self._lock.enter()
        try:
            self._begin()
        except BaseException:
            self._lock.leave()
            raise
        self._lock.step_out()

    def _begin(self) -> Status:
        owned: TaskTransaction | None = self._lock.applied
        if owned is None:
            task = current_task() if self._may_await else None
            if task is None:
                push_item(self._open, len(self._store.journal))
                self._store.begin()
                return 0
            owned = TaskTransaction(task, self._store)
            owned.lock_depth = self._lock.depth - 1
        push_item(self._open, owned)
        try:
            owned.begin()
        except MemoryError:
            pop_item(self._open)
            raise
        self._lock.applied = owned
        return 0

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if not self._open:
            raise _misplaced()
        place: Size = self._own_place()
        if type(self._open[place]) is TaskTransaction:
            self._end_for_task(place, error is None)
            return
        if not self._lock.is_between_own_calls():
            raise _misplaced()
        mark: Size = pop_item(self._open)
        self._lock.step_in()
        try:
            try:
                self._lock.set_aside()  # of a task whose loop has stopped inside this block
            finally:
                self._store.end(mark, error is None)
        finally:
            self._lock.leave()

    def _own_place(self) -> Size:
        """Which of `_open` is ending. It is the last, unless several tasks share this object."""
        place: Size
        if len(self._open) > 1 and type(self._open[-1]) is TaskTransaction:
            task = current_task()
            for place in range(len(self._open) - 1, -1, -1):
                if type(self._open[place]) is TaskTransaction:
                    if cython.cast(TaskTransaction, self._open[place]).task is task:
                        return place
        return len(self._open) - 1

    def _end_for_task(self, place: Size, is_kept: cython.bint) -> Status:
        """This need not be called by the owner: the collector ends an abandoned task's blocks."""
        owned: TaskTransaction = self._open[place]
        if owned is self._lock.applied:
            if not self._lock.is_between_own_calls():
                raise _misplaced()
            self._lock.step_in()
        elif not is_kept:
            del self._open[place]
            return self._lock.drop_block(owned)
        else:
            try:
                self._lock.enter_for(owned)
            except BaseException:
                del self._open[place]
                self._lock.drop_block(owned)
                raise
            self._lock.depth -= 1  # the replayed block holds the lock itself
        try:
            del self._open[place]
            if len(owned.starts) == 1:
                self._lock.applied = None
            owned.end(is_kept)
        finally:
            self._lock.leave()
        return 0


def _misplaced() -> RuleError:
    return RuleError("a transaction must end in the thread and the call that began it.")
