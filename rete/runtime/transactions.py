# cython: nonecheck=True
"""The context managers that open and close transactions.

`Store` does the logging and the undoing, and `tasks` handles the transactions of async tasks.
This module is compiled so that no signal handler runs between the steps of `__enter__` or
`__exit__`. Ctrl-C therefore cannot leave a transaction open.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cython

from rete.errors import RuleError
from rete.matching.hypotheses import Hypothesis
from rete.runtime.lock import EngineLock
from rete.runtime.store import Store
from rete.runtime.tasks import TaskTransaction

if not cython.compiled:
    from rete.runtime.tasks import current_task
    from yieldindex.native import Size, Status, pop_item, push_item


class Change:
    """A transaction for code that already holds the engine's lock. `start` is its first action."""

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

    A block that is opened in an async task belongs to that task, if `may_await` is set. The
    engine's own blocks never await, and do not set it. Any other block belongs to its thread,
    unless it is nested in a task's block.

    The object can be entered more than once. For each open block, `_open` has the task's
    transaction, or else the store's mark to roll back to.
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
                push_item(self._open, len(self._store.undo_log))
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
        self.end(error is None)

    def end(self, is_kept: cython.bint) -> Status:
        if not self._open:
            raise _misplaced()
        place: Size = self._own_place()
        if type(self._open[place]) is TaskTransaction:
            return self._end_for_task(place, is_kept)
        if not self._lock.is_between_own_calls():
            raise _misplaced()
        mark: Size = pop_item(self._open)
        self._lock.step_in()
        try:
            try:
                # An event loop may have run inside this block, and left a task's transaction open.
                self._lock.set_aside()
            finally:
                self._store.end(mark, is_kept)
        finally:
            self._lock.leave()
        return 0

    def _own_place(self) -> Size:
        """The index in `_open` of the block that is ending: the last, unless tasks share `self`."""
        place: Size
        if len(self._open) > 1 and type(self._open[-1]) is TaskTransaction:
            task = current_task()
            for place in range(len(self._open) - 1, -1, -1):
                if type(self._open[place]) is TaskTransaction:
                    if cython.cast(TaskTransaction, self._open[place]).task is task:
                        return place
        return len(self._open) - 1

    def _end_for_task(self, place: Size, is_kept: cython.bint) -> Status:
        """End a task's block. If it has been set aside and is to be kept, replay it first.

        The caller need not be the task, since the garbage collector ends an abandoned task's
        blocks.
        """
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
            # The replayed block has its own hold on the lock, so give up that of `enter_for`.
            self._lock.depth -= 1
        try:
            del self._open[place]
            if len(owned.starts) == 1:
                self._lock.applied = None
            owned.end(is_kept)
        finally:
            self._lock.leave()
        return 0


class Assuming:
    """The context manager of `assuming()`: a transaction that is always rolled back.

    `insert` is the engine's method.
    """

    def __init__(self, lock: EngineLock, insert: Any, facts: Any) -> None:
        self._lock = lock
        self._transaction = Transaction(lock, lock.store, True)
        self._insert = insert
        self._facts = facts

    def __enter__(self) -> None:
        self._transaction.__enter__()
        try:
            self._lock.enter()
            try:
                self._lock.store.assume(Hypothesis(self._lock.network))
            finally:
                self._lock.leave()
            self._insert(*self._facts)
        except BaseException:
            self._transaction.end(False)
            raise

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._transaction.end(False)


def _misplaced() -> RuleError:
    return RuleError("a transaction must end in the thread and the call that began it.")
