"""Transactions that belong to an async task, and so may be open while other tasks run.

The tasks of an event loop share one thread, so a lock cannot make them wait for each other: the
owner could never go on. Instead, when another task calls the engine, the open transaction is *set
aside*. Its changes are undone, and a list of them is kept. When its owner calls again, they are
*replayed* on top of whatever has been committed meanwhile.

So the store only ever holds committed changes and those of the task that is calling. Only a replay
can fail, and only the transaction's owner is told. `EngineLock` decides when to switch.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any
from weakref import ref

import cython

from rete.errors import FactError
from rete.runtime.store import Store

if not cython.compiled:
    from yieldindex.native import Long, Size, Status, pop_item, push_item


def current_task() -> object:
    """A weak reference to the running task of asyncio or Trio, or None outside their loops.

    The loop itself stands for its plain callbacks. The reference is weak so that an abandoned task
    is still collected, which ends its transaction.
    """
    asyncio: Any = sys.modules.get("asyncio")
    trio: Any = sys.modules.get("trio")
    # Another thread may be half way through importing either.
    if hasattr(trio, "lowlevel") and _may_be_in_trio(trio.lowlevel):
        try:
            return ref(trio.lowlevel.current_task())
        except RuntimeError:
            pass
    if hasattr(asyncio, "current_task") and (loop := asyncio._get_running_loop()) is not None:
        return ref(asyncio.current_task(loop) or loop)
    return None


def _may_be_in_trio(lowlevel: Any) -> bool:
    """Trio 0.29 and later can tell us, which spares each transaction an exception."""
    return not hasattr(lowlevel, "in_trio_task") or bool(lowlevel.in_trio_task())


class TaskTransaction:
    """The nested `transaction()` blocks that one task has open.

    `redo` has a function for each change that they have made. For each block, `starts` has the
    length that `redo` had when the block began, and `marks` the store's mark for rolling it back.
    `marks` is empty while the transaction is set aside.
    """

    def __init__(self, task: object, store: Store) -> None:
        self.task = task
        self.store = store
        self.redo: list[Callable[[], object]] = []
        self.starts: list[int] = []
        self.marks: list[int] = []
        # The lock's depth without the holds of these blocks.
        self.lock_depth: Size = 0
        # The memory in use when the changes began, by which `set_aside` judges their garbage.
        self.memory_before: Long = store.budget.account.used

    def begin(self) -> Status:
        """Open one more block."""
        push_item(self.marks, len(self.store.undo_log))
        try:
            push_item(self.starts, len(self.redo))
        except MemoryError:
            pop_item(self.marks)
            raise
        self.store.begin()
        self.store.redo = self.redo
        return 0

    def end(self, is_kept: cython.bint) -> Status:
        """Close the innermost block. `is_kept` must be False while the blocks are set aside."""
        start: Size = pop_item(self.starts)
        while not is_kept and len(self.redo) > start:
            pop_item(self.redo)
        if self.marks:
            if not self.starts:
                self.store.redo = None
            self.store.end(pop_item(self.marks), is_kept)
        return 0

    def set_aside(self) -> Status:
        """Undo the changes of all the blocks."""
        self.store.redo = None
        while len(self.marks) > 1:
            pop_item(self.marks)
            self.store.depth -= 1
        if self.marks:
            used: Long = self.store.budget.account.used
            self.store.roll_back(pop_item(self.marks))
            # Garbage is normally freed later, but a large amount must not make another task fail.
            if 16 * (used - self.memory_before) > self.store.budget.account.limit - used:
                self.store.give_back_room()
        return 0

    def replay(self) -> Status:
        """Reopen the blocks and redo their changes. On failure the transaction stays set aside."""
        self.memory_before = self.store.budget.account.used
        try:
            for start, stop in zip(self.starts, [*self.starts[1:], len(self.redo)], strict=True):
                push_item(self.marks, len(self.store.undo_log))
                self.store.begin()
                for change in self.redo[start:stop]:
                    change()
        except FactError as error:
            self.set_aside()
            raise FactError(
                "this transaction cannot go on: while it was awaiting, others changed a fact that "
                "it had modified, took that fact's new key, or moved time past its event. None of "
                "its changes have been kept. "
                f"Leave the block, and try it again. The conflict: {error}",
                fact=error.fact,
                field=error.field,
            ) from None
        except BaseException:
            self.set_aside()
            raise
        self.store.redo = self.redo
        return 0
