"""Actions that are due at a time on the engine's clock.

The store sets a timer for each fact with a `ttl`, and a `Tracker` for each match that waits for its
rule's `after`. No thread watches the clock. `EngineLock` calls `tick` as an outermost call to the
engine begins, and the run loop calls it after each firing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from heapq import heappop, heappush
from typing import Any

import cython

from rete.errors import RuleError, show

if not cython.compiled:
    from yieldindex.native import Long, Size, poll_signals


class Timer:
    """An action and its deadline. Timers that are due together run in the order of `number`."""

    def __init__(
        self, due: cython.double, number: Long, key: Hashable, action: Callable[[], object]
    ) -> None:
        self.due = due
        self.number = number
        self.key = key
        self.action = action

    def __lt__(self, other: Timer) -> bool:
        return self.number < other.number if self.due == other.due else self.due < other.due


class Timers:
    """The timers of one engine, at most one for each key.

    `by_key` has the timers that count. A cancelled or replaced timer stays in the heap until it
    reaches the top, or until such timers outnumber the others and the heap is rebuilt.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.by_key: dict[Hashable, Timer] = {}
        self._heap: list[Timer] = []
        self._made: Long = 0

    def now(self) -> Any:
        now: Any = self._clock()
        if not isinstance(now, (int, float)) or not math.isfinite(now):
            raise RuleError(f"the clock must give a number of seconds, not {show(now)}.")
        return now

    def new(self, key: Hashable, due: cython.double, action: Callable[[], object]) -> Timer:
        """Make a timer. It is not set until it is given to `put`."""
        self._made += 1
        return Timer(due, self._made, key, action)

    def put(self, key: Hashable, timer: Timer | None) -> None:
        """Set or replace a key's timer, or cancel it if `timer` is None."""
        if len(self._heap) > 2 * len(self.by_key) + 16:
            self._heap = sorted(self.by_key.values())
        if timer is None:
            self.by_key.pop(key, None)
        else:
            heappush(self._heap, timer)
            self.by_key[key] = timer

    def next_due(self) -> cython.double:
        """The earliest deadline, or infinity. This leaves that timer at the top of the heap."""
        while self._heap:
            first: Timer = self._heap[0]
            if self.by_key.get(first.key) is first:
                return first.due
            heappop(self._heap)
        return math.inf

    def tick(self) -> None:
        """Run the timers that are due. A timer whose action raises stays set for the next tick."""
        now: cython.double = self.now()
        done: Size = 0
        while self.next_due() <= now:
            timer: Timer = self._heap[0]
            timer.action()
            if self.by_key.get(timer.key) is timer:
                self.put(timer.key, None)
            done += 1
            poll_signals(done, 12)
